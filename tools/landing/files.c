/* Looking at, comparing and copying the files of a landing's trees. */
#include <dirent.h>
#include <fcntl.h>
#include <linux/openat2.h>
#include <sys/sendfile.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/landing/state.h"

#define PIECE_BYTES (64 * KIB)

bool landing_fail(struct landing *l, const char *path)
{
    if (!l->has_failed)
        cli_error("%s: cannot be merged: %s; nothing was changed", path, strerror(errno));
    l->has_failed = true;
    return false;
}

int file_open(const struct tree_root *root, const char *path, int flags)
{
    struct open_how how = {(uint64_t)(flags | O_CLOEXEC | O_NOFOLLOW), flags & O_CREAT ? 0600 : 0,
                           RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS};
    return (int)syscall(SYS_openat2, root->fd, *path ? path : ".", &how, sizeof(how));
}

static void shut(int fd)
{
    if (fd >= 0)
        close(fd);
}

struct file file_look(struct landing *l, const struct tree_root *root, const char *path)
{
    struct file file = {root, path};
    int fd = file_open(root, path, O_PATH);
    if ((fd < 0 || fstat(fd, &file.st)) && errno != ENOENT && errno != ENOTDIR && errno != ELOOP)
        landing_fail(l, path);
    shut(fd);
    return file;
}

static int open_contents(const struct file *file)
{
    return file_open(file->root, file->path, S_ISREG(file->st.st_mode) ? O_RDONLY : O_PATH);
}

static ssize_t read_piece(const struct file *file, int fd, off_t offset, char *bytes)
{
    if (S_ISREG(file->st.st_mode))
        return pread(fd, bytes, PIECE_BYTES, offset);
    return offset ? 0 : readlinkat(fd, "", bytes, PIECE_BYTES - 1);
}

bool file_is_like(struct landing *l, const struct file *a, const struct file *b)
{
    mode_t type = a->st.st_mode & S_IFMT;
    if (type != (b->st.st_mode & S_IFMT) || (type != S_IFREG && type != S_IFLNK))
        return type == (b->st.st_mode & S_IFMT) && (!type || a->st.st_rdev == b->st.st_rdev);
    if (a->st.st_size != b->st.st_size)
        return false;
    const int fds[] = {open_contents(a), open_contents(b)};
    char *bytes = cli_must(malloc(2 * PIECE_BYTES));
    bool is_like = (fds[0] >= 0 && fds[1] >= 0) || landing_fail(l, a->path);
    for (off_t offset = 0; is_like && offset < a->st.st_size; offset += PIECE_BYTES) {
        ssize_t size = read_piece(a, fds[0], offset, bytes);
        ssize_t other = size < 0 ? size : read_piece(b, fds[1], offset, bytes + PIECE_BYTES);
        is_like = other < 0 ? landing_fail(l, a->path)
                            : size == other && !memcmp(bytes, bytes + PIECE_BYTES, (size_t)size);
    }
    free(bytes);
    shut(fds[0]);
    shut(fds[1]);
    return is_like;
}

bool file_list_below(const struct tree_root *root, const char *dir, json_t *paths, bool exist)
{
    json_t *dirs = cli_must(json_object());
    bool is_whole = true;
    path_set_add(dirs, dir);
    path_set_each (each, dirs) {
        int fd = file_open(root, each, O_RDONLY | O_DIRECTORY);
        is_whole &= fd >= 0 || errno == ENOTDIR;
        DIR *listing = fd < 0 ? NULL : cli_must(fdopendir(fd));
        for (const struct dirent *entry; listing && (entry = readdir(listing));) {
            if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, ".."))
                continue;
            char *path = path_join(each, entry->d_name);
            if (exist || !path_set_has(paths, path))
                path_set_put(paths, path, json_boolean(exist));
            if (entry->d_type == DT_DIR || entry->d_type == DT_UNKNOWN)
                path_set_add(dirs, path);
            free(path);
        }
        if (listing)
            closedir(listing);
    }
    json_decref(dirs);
    return is_whole;
}

static int open_parent(const struct tree_root *root, const char *path)
{
    char *dir = cli_format("%s", path);
    int fd = file_open(root, path_go_up(dir) ? dir : "", O_PATH | O_DIRECTORY);
    free(dir);
    return fd;
}

/* Root's copies belong to whoever has the original. Others can give away only the group. */
static bool take_owner(int dir, const char *name, const struct stat *st)
{
    return !fchownat(dir, name, st->st_uid, st->st_gid, AT_SYMLINK_NOFOLLOW) ||
           !fchownat(dir, name, (uid_t)-1, st->st_gid, AT_SYMLINK_NOFOLLOW) || errno == EPERM;
}

/* It is like the transaction's own, if that has one there. */
static bool make_dir(struct landing *l, const struct tree_root *root, const char *path)
{
    mode_t mode = file_look(l, root, path).st.st_mode;
    if (mode)
        return S_ISDIR(mode);
    struct stat model = file_look(l, &l->mine.root, path).st;
    int parent = open_parent(root, path);
    const char *name = basename(path);
    bool is_made = !mkdirat(parent, name, ACCESSPERMS) &&
                   (!S_ISDIR(model.st_mode) ||
                    (take_owner(parent, name, &model) &&
                     !fchmodat(parent, name, (model.st_mode & ALLPERMS) | S_IRWXU, 0)));
    if (!is_made)
        landing_fail(l, path);
    shut(parent);
    return is_made;
}

bool file_make_dirs(struct landing *l, const struct tree_root *root, const char *dir)
{
    bool is_made = true;
    for (const char *end = dir; is_made && *end;) {
        end = strchrnul(end + 1, '/');
        char *path = cli_format("%.*s", (int)(end - dir), dir);
        is_made = make_dir(l, root, path);
        free(path);
    }
    return is_made;
}

/* Those that the caller may not set are left out, as cp(1) leaves them. */
static void copy_attributes(int from, int to)
{
    char *names = cli_must(malloc(XATTR_LIST_MAX + XATTR_SIZE_MAX));
    char *value = names + XATTR_LIST_MAX;
    ssize_t length = flistxattr(from, names, XATTR_LIST_MAX);
    for (ssize_t at = 0; at < length; at += (ssize_t)strlen(names + at) + 1) {
        ssize_t size = fgetxattr(from, names + at, value, XATTR_SIZE_MAX);
        if (size >= 0)
            fsetxattr(to, names + at, value, (size_t)size, 0);
    }
    free(names);
}

/* Closes `to`. */
static bool copy_contents(int from, int to)
{
    ssize_t sent = to < 0 ? -1 : 1;
    while (sent > 0)
        sent = copy_file_range(from, NULL, to, NULL, 1024 * MIB, 0);
    for (sent = sent < 0 && to >= 0 ? 1 : sent; sent > 0;) /* from another filesystem */
        sent = sendfile(to, from, NULL, MIB);
    if (!sent)
        copy_attributes(from, to);
    return to >= 0 && !close(to) && !sent;
}

static bool make_copy(int dir, const char *name, const struct file *source, int from)
{
    if (S_ISREG(source->st.st_mode))
        return copy_contents(from,
                             openat(dir, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (!S_ISLNK(source->st.st_mode))
        return !mknodat(dir, name, source->st.st_mode, source->st.st_rdev);
    char target[PATH_MAX] = "";
    return readlinkat(from, "", target, sizeof(target) - 1) > 0 && !symlinkat(target, dir, name);
}

/* A file that is rewritten in place stays the same file to those who have it open. */
static bool overwrite(const struct file *old, const struct file *source, int from)
{
    int parent = open_parent(old->root, old->path);
    const char *name = basename(old->path);
    bool is_in_place = S_ISREG(old->st.st_mode) && S_ISREG(source->st.st_mode) &&
                       old->st.st_nlink == 1 && !faccessat(parent, name, W_OK, AT_EACCESS);
    bool is_done = is_in_place
                       ? copy_contents(from, file_open(old->root, old->path, O_WRONLY | O_TRUNC))
                       : (!old->st.st_mode || !unlinkat(parent, name, 0)) &&
                             make_copy(parent, name, source, from);
    struct stat st;
    is_done = is_done && take_owner(parent, name, &source->st) &&
              !fstatat(parent, name, &st, AT_SYMLINK_NOFOLLOW);
    mode_t mode = source->st.st_mode;
    if (is_done && (st.st_uid != source->st.st_uid || st.st_gid != source->st.st_gid))
        mode &= ~(mode_t)(S_ISUID | S_ISGID);
    is_done = is_done && (st.st_mode == mode || !fchmodat(parent, name, mode & ALLPERMS, 0));
    shut(parent);
    return is_done;
}

bool file_place(struct landing *l, const struct tree_root *root, const char *path,
                const struct file *source)
{
    char *dir = cli_format("%s", path);
    bool has_dir = !path_go_up(dir) || file_make_dirs(l, root, dir);
    free(dir);
    struct file old = file_look(l, root, path);
    if (!has_dir || S_ISDIR(old.st.st_mode))
        return false;
    int from = open_contents(source);
    bool is_placed = (from >= 0 && overwrite(&old, source, from)) || landing_fail(l, path);
    shut(from);
    return is_placed;
}

static void remove_one(struct landing *l, const struct tree_root *root, const char *path)
{
    mode_t mode = file_look(l, root, path).st.st_mode;
    int parent = mode ? open_parent(root, path) : -1;
    if (mode && unlinkat(parent, basename(path), S_ISDIR(mode) ? AT_REMOVEDIR : 0) &&
        errno != ENOTEMPTY)
        landing_fail(l, path);
    shut(parent);
}

void file_remove(struct landing *l, const struct tree_root *root, const char *path, bool whole)
{
    json_t *below = cli_must(json_object());
    if (whole)
        file_list_below(root, path, below, true);
    struct cli_strings paths = path_set_list(below);
    while (paths.list.count)
        remove_one(l, root, paths.list.at[--paths.list.count]);
    array_free(&paths.list);
    json_decref(below);
    if (*path)
        remove_one(l, root, path);
}

const struct tree_root *landing_scratch(struct landing *l)
{
    const char *top = getenv("TMPDIR");
    if (l->scratch.path)
        return &l->scratch;
    l->scratch.path = cli_format("%s/pactfs-XXXXXX", top && *top == '/' ? top : "/tmp");
    if (!mkdtemp(l->scratch.path) ||
        (l->scratch.fd = open(l->scratch.path, O_PATH | O_DIRECTORY | O_CLOEXEC)) < 0)
        landing_fail(l, l->scratch.path);
    return &l->scratch;
}

char *landing_scratch_name(struct landing *l)
{
    landing_scratch(l);
    return cli_format("%u", ++l->scratch_files);
}
