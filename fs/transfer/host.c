#include "fs/transfer/host.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/xattr.h>
#include <unistd.h>

#define OPEN_DIRECTORY (O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)
#define PROC_PATH_BYTES (NAME_MAX + 32)

static ssize_t checked(ssize_t result)
{
    return result < 0 ? -errno : result;
}

static int push_level(struct host_walk *walk, int fd, size_t path_length)
{
    struct stat st;
    if (fstat(fd, &st))
        return -errno;
    /* Room for one more name, so that host_path() cannot fail. */
    walk->path.count = path_length;
    int err = array_reserve(&walk->path, NAME_MAX + 2);
    return err ? err
               : array_push(&walk->levels, (struct host_level){st.st_dev, st.st_ino, path_length});
}

int host_walk_begin(struct host_walk *walk, int dir)
{
    *walk = (struct host_walk){.fd = openat(dir, ".", OPEN_DIRECTORY), .parent = -1};
    return walk->fd < 0 ? -errno : push_level(walk, walk->fd, 0);
}

void host_walk_end(struct host_walk *walk)
{
    if (walk->fd >= 0)
        close(walk->fd);
    if (walk->parent >= 0)
        close(walk->parent);
    array_free(&walk->levels);
    array_free(&walk->path);
}

const char *host_path(struct host_walk *walk, const char *name)
{
    size_t length = walk->levels.at[walk->levels.count - 1].path_length;
    if (!name && !length)
        return ".";
    snprintf(walk->path.at + length, NAME_MAX + 2, "%s%s", name && length ? "/" : "",
             name ? name : "");
    return walk->path.at;
}

int host_enter(struct host_walk *walk, const char *name)
{
    assert(name_is_valid(name));
    int fd = openat(walk->fd, name, OPEN_DIRECTORY);
    if (fd < 0)
        return -errno;
    int err = push_level(walk, fd, strlen(host_path(walk, name)));
    if (err) {
        close(fd);
        return err;
    }
    if (walk->parent >= 0)
        close(walk->parent);
    walk->parent = walk->fd;
    walk->fd = fd;
    return 0;
}

int host_leave(struct host_walk *walk, int *left)
{
    assert(walk->levels.count > 1);
    const struct host_level *above = &walk->levels.at[walk->levels.count - 2];
    if (walk->parent < 0)
        walk->parent = openat(walk->fd, "..", OPEN_DIRECTORY);
    struct stat st;
    if (walk->parent < 0 || fstat(walk->parent, &st))
        return -errno;
    if (st.st_dev != above->dev || st.st_ino != above->ino)
        return -ESTALE;
    *left = walk->fd;
    walk->fd = walk->parent;
    walk->parent = -1;
    walk->levels.count--;
    return 0;
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static int read_names(DIR *stream, host_names *names)
{
    for (;;) {
        errno = 0;
        const struct dirent *entry = readdir(stream);
        if (!entry)
            return -errno;
        if (strlen(entry->d_name) > NAME_MAX)
            return -ENAMETOOLONG;
        if (!name_is_valid(entry->d_name))
            continue;
        char *name = strdup(entry->d_name);
        if (!name || array_push(names, name)) {
            free(name);
            return -ENOMEM;
        }
    }
}

int host_list(int dir, host_names *names)
{
    *names = (host_names){0};
    int fd = fcntl(dir, F_DUPFD_CLOEXEC, 0);
    DIR *stream = fd < 0 ? NULL : fdopendir(fd);
    if (!stream) {
        int err = -errno;
        if (fd >= 0)
            close(fd);
        return err;
    }
    rewinddir(stream);
    int err = read_names(stream, names);
    closedir(stream);
    if (err)
        host_names_free(names);
    else if (names->count)
        qsort(names->at, names->count, sizeof(char *), compare_names);
    return err;
}

void host_names_free(host_names *names)
{
    for (size_t i = 0; i < names->count; i++)
        free(names->at[i]);
    array_free(names);
}

int host_open_empty(const char *path)
{
    if (mkdir(path, S_IRWXU) && errno != EEXIST)
        return -errno;
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    host_names names;
    int err = host_list(fd, &names);
    if (names.count > 1 || (names.count == 1 && strcmp(names.at[0], HOST_LOST_AND_FOUND) != 0))
        err = -ENOTEMPTY;
    host_names_free(&names);
    if (err)
        close(fd);
    return err ? err : fd;
}

int host_create(struct host_file *file, const struct inode *inode, const char *target)
{
    assert(name_is_valid(file->name));
    mode_t private = S_IRUSR | S_IWUSR;
    file->fd = -1;
    if (S_ISDIR(inode->mode))
        return (int)checked(mkdirat(file->dir, file->name, S_IRWXU));
    if (S_ISLNK(inode->mode))
        return (int)checked(symlinkat(target, file->dir, file->name));
    if (!S_ISREG(inode->mode))
        return (int)checked(
            mknodat(file->dir, file->name, (inode->mode & S_IFMT) | private, inode->rdev));
    file->fd = openat(file->dir, file->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, private);
    return file->fd < 0 ? -errno : 0;
}

int host_open(struct host_file *file)
{
    int how = O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;
    file->fd = openat(file->dir, file->name, how | O_NOATIME);
    if (file->fd < 0 && errno == EPERM)
        file->fd = openat(file->dir, file->name, how);
    return file->fd < 0 ? -errno : 0;
}

int host_write(const struct host_file *file, const void *bytes, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t n = TEMP_FAILURE_RETRY(
            pwrite(file->fd, (const char *)bytes + done, size - done, (off_t)(offset + done)));
        if (n <= 0)
            return n ? -errno : -EIO;
        done += (size_t)n;
    }
    return 0;
}

int host_set_owner(const struct host_file *file, uid_t uid, gid_t gid)
{
    return (int)checked(file->fd >= 0
                            ? fchown(file->fd, uid, gid)
                            : fchownat(file->dir, file->name, uid, gid, AT_SYMLINK_NOFOLLOW));
}

int host_set_mode(const struct host_file *file, mode_t mode)
{
    if (S_ISLNK(mode))
        return 0;
    return (int)checked(
        file->fd >= 0 ? fchmod(file->fd, mode & ALLPERMS)
                      : fchmodat(file->dir, file->name, mode & ALLPERMS, AT_SYMLINK_NOFOLLOW));
}

int host_set_times(const struct host_file *file, const struct inode *inode)
{
    struct timespec times[2] = {inode->atime, inode->mtime};
    return (int)checked(file->fd >= 0
                            ? futimens(file->fd, times)
                            : utimensat(file->dir, file->name, times, AT_SYMLINK_NOFOLLOW));
}

/* The calls for extended attributes take no directory. */
static const char *proc_path(const struct host_file *file, char path[PROC_PATH_BYTES])
{
    snprintf(path, PROC_PATH_BYTES, "/proc/self/fd/%d/%s", file->dir, file->name);
    return path;
}

int host_set_xattr(const struct host_file *file, const char *name, const void *value, size_t size)
{
    char path[PROC_PATH_BYTES];
    return (int)checked(file->fd >= 0 ? fsetxattr(file->fd, name, value, size, 0)
                                      : lsetxattr(proc_path(file, path), name, value, size, 0));
}

/* XFS shows root each ACL a second time, and btrfs shows a flag. */
bool host_xattr_is_private(const char *name)
{
    return !strncmp(name, "trusted.SGI_ACL_", strlen("trusted.SGI_ACL_")) ||
           !strncmp(name, "btrfs.", strlen("btrfs."));
}

ssize_t host_list_xattrs(const struct host_file *file, char names[XATTR_LIST_MAX])
{
    char path[PROC_PATH_BYTES];
    ssize_t size =
        checked(file->fd >= 0 ? flistxattr(file->fd, names, XATTR_LIST_MAX)
                              : llistxattr(proc_path(file, path), names, XATTR_LIST_MAX));
    if (size < 0)
        return size == -EOPNOTSUPP ? 0 : size;
    ssize_t kept = 0;
    for (ssize_t at = 0, length; at < size; at += length) {
        length = (ssize_t)strlen(names + at) + 1;
        if (host_xattr_is_private(names + at))
            continue;
        memmove(names + kept, names + at, (size_t)length);
        kept += length;
    }
    return kept;
}

ssize_t host_get_xattr(const struct host_file *file, const char *name,
                       uint8_t value[XATTR_SIZE_MAX])
{
    char path[PROC_PATH_BYTES];
    return checked(file->fd >= 0 ? fgetxattr(file->fd, name, value, XATTR_SIZE_MAX)
                                 : lgetxattr(proc_path(file, path), name, value, XATTR_SIZE_MAX));
}
