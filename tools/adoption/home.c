#include "tools/adoption/home.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "pager/device.h"
#include "tools/mounts/stub.h"

#define OPEN_DIRECTORY (O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)
/* For the longest name in a home, and for what eject adds to the home's. */
#define NAME_ROOM 32

static bool ends_with(const char *text, const char *end)
{
    return strlen(text) >= strlen(end) && !strcmp(text + strlen(text) - strlen(end), end);
}

/* The table has the image's path as it was at the mount, and a parent may have moved since. */
static enum dir_state state_of(const struct home *home)
{
    if (!home->mount.is_pactfs)
        return stub_is_at(home->mount.path) ? DIR_UNMOUNTED : DIR_ORDINARY;
    char *image = home_path_of(home, HOME_IMAGE);
    bool is_own = ends_with(home->mount.source, image + (strrchr(home->path, '/') - home->path));
    free(image);
    return is_own && mount_entry_is_point(&home->mount) ? DIR_MOUNTED : DIR_OTHER_MOUNT;
}

int home_find(const char *dir, struct home *home)
{
    home->typed = dir;
    home->fd = -1;
    int err = mount_table_find(dir, &home->mount);
    const char *path = home->mount.path;
    const char *slash = err ? NULL : strrchr(path, '/');
    if (!slash)
        return err ? err : -ENOENT;
    if (strlen(slash) + NAME_ROOM > NAME_MAX ||
        snprintf(home->path, PATH_MAX, "%.*s/.%s" HOME_SUFFIX, (int)(slash - path), path,
                 slash + 1) >= PATH_MAX - NAME_ROOM)
        return -ENAMETOOLONG;
    home->state = state_of(home);
    return 0;
}

int home_open(struct home *home, bool to_change)
{
    struct stat st;
    bool is_there = !lstat(home->path, &st);
    if (is_there && st.st_uid != geteuid())
        return cli_error("%s: belongs to user %u; run the command as that user", home->path,
                         st.st_uid);
    home->fd = open(home->path, OPEN_DIRECTORY);
    if (home->fd < 0 || fstat(home->fd, &st))
        return cli_error("%s: %s%s", home->path, strerror(errno),
                         is_there ? ""
                                  : "; the image should be there. If the directory has been moved "
                                    "or renamed, that must be too");
    if (st.st_uid != geteuid() || (st.st_mode & (S_IWGRP | S_IWOTH)))
        return cli_error("%s: others may write to it, so it is not trusted; 'chmod 700' it",
                         home->path);
    if (to_change && flock(home->fd, LOCK_EX | LOCK_NB))
        return cli_error("%s: another 'pactfs adopt' or 'pactfs eject' is at work on it",
                         home->typed);
    return EXIT_SUCCESS;
}

void home_close(struct home *home)
{
    if (home->fd >= 0)
        close(home->fd);
    home->fd = -1;
}

char *home_path_of(const struct home *home, const char *name)
{
    return cli_format("%s/%s", home->path, name);
}

bool home_has(const struct home *home, const char *name)
{
    struct stat st;
    return !fstatat(home->fd, name, &st, AT_SYMLINK_NOFOLLOW);
}

int home_write(const struct home *home, const char *name, const char *text)
{
    int fd = openat(home->fd, name, O_WRONLY | O_CREAT | O_TRUNC | O_NOFOLLOW | O_CLOEXEC, 0600);
    bool failed = fd < 0 || dprintf(fd, "%s", text) < 0 || fsync(fd) || fsync(home->fd);
    if (failed)
        cli_error("%s/%s: cannot be written: %s", home->path, name, strerror(errno));
    if (fd >= 0)
        close(fd);
    return failed;
}

int home_remove(const struct home *home, const char *name)
{
    if ((unlinkat(home->fd, name, 0) && errno != ENOENT) || fsync(home->fd))
        return cli_error("%s/%s: cannot be removed: %s", home->path, name, strerror(errno));
    return EXIT_SUCCESS;
}

char *home_read_options(const struct home *home)
{
    char text[PATH_MAX];
    int fd = openat(home->fd, HOME_OPTIONS, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    ssize_t size = fd < 0 ? -1 : read(fd, text, sizeof(text));
    if (size < 0 || size == sizeof(text))
        cli_error("%s/" HOME_OPTIONS ": %s; it should hold one line of mount options", home->path,
                  strerror(size < 0 ? errno : EFBIG));
    if (fd >= 0)
        close(fd);
    if (size < 0 || size == sizeof(text))
        return NULL;
    text[size] = '\0';
    for (char *end; (end = strchr(text, '\n'));)
        *end = end[1] ? ',' : '\0';
    return cli_format("%s", text);
}

static int set_stub_closed(const struct home *home, bool closed)
{
    int fd = open(home->mount.path, OPEN_DIRECTORY);
    int err = fd < 0 ? -errno : stub_set_closed(fd, closed);
    if (fd >= 0)
        close(fd);
    return err;
}

int home_exchange(struct home *home, const char *name)
{
    int err = home->state == DIR_UNMOUNTED ? set_stub_closed(home, false) : 0;
    if (!err && renameat2(AT_FDCWD, home->mount.path, home->fd, name, RENAME_EXCHANGE))
        err = -errno;
    if (!err)
        home->state = home->state == DIR_UNMOUNTED ? DIR_ORDINARY : DIR_UNMOUNTED;
    if (home->state == DIR_UNMOUNTED)
        set_stub_closed(home, true); /* or else the next mount does */
    if (!err)
        err = fsync(home->fd) ? -errno : device_sync_name(home->path);
    if (err)
        return cli_error("%s: cannot be exchanged with %s/%s: %s", home->typed, home->path, name,
                         strerror(-err));
    return EXIT_SUCCESS;
}

int home_check_finished(const struct home *home)
{
    if (home_has(home, HOME_ADOPTING))
        return cli_error("%s: its adoption is not finished; run 'pactfs adopt' on it again",
                         home->typed);
    return EXIT_SUCCESS;
}

int home_check_stub(const struct home *home)
{
    if (!stub_is_at(home->mount.path))
        return cli_error("%s: beneath its mount is not what 'pactfs adopt' left there",
                         home->typed);
    return EXIT_SUCCESS;
}

int home_check_room(const struct home *home, uint64_t bytes)
{
    struct statvfs host;
    if (fstatvfs(home->fd, &host) || (uint64_t)host.f_bavail * host.f_frsize >= bytes)
        return EXIT_SUCCESS;
    return cli_error("%s: a copy takes about %s, and its disk has %s free; make room first",
                     home->typed, cli_format_size(bytes).text,
                     cli_format_size((uint64_t)host.f_bavail * host.f_frsize).text);
}

/* Two names of the home's will do, whatever they are of. */
int home_check_exchange(const struct home *home)
{
    if (access(home->mount.path, W_OK))
        return cli_error("%s: cannot be moved aside without permission to write to it",
                         home->typed);
    for (int i = 0; i < 2; i++)
        if (renameat2(home->fd, HOME_ADOPTING, home->fd, HOME_OPTIONS, RENAME_EXCHANGE))
            return cli_error("%s: its filesystem cannot exchange two names (%s), so there is no "
                             "safe way to switch; use 'pactfs mkfs --from' and 'pactfs mount'",
                             home->typed, strerror(errno));
    return EXIT_SUCCESS;
}
