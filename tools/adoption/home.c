#include "tools/adoption/home.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/transfer/host.h"
#include "pager/device.h"
#include "tools/mounts/daemon.h"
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

static bool is_empty(const char *path)
{
    int fd = open(path, OPEN_DIRECTORY);
    host_names names = {0};
    bool empty = fd >= 0 && !host_list(fd, &names) && !names.count;
    host_names_free(&names);
    if (fd >= 0)
        close(fd);
    return empty;
}

static bool exists(const char *dir, const char *name)
{
    char *path = cli_format("%s/%s", dir, name);
    bool found = !access(path, F_OK);
    free(path);
    return found;
}

int home_reclaim(struct home *home)
{
    const char *dir = home->mount.path;
    if (home->state != DIR_ORDINARY || !exists(home->path, HOME_IMAGE) ||
        exists(home->path, HOME_ADOPTING) || exists(home->path, HOME_EJECTING) ||
        !strcmp(dir, home->mount.point) || !is_empty(dir))
        return EXIT_SUCCESS;
    int parent = -1;
    int status = home_open(home, false);
    if (!status && (parent = openat(home->fd, "..", OPEN_DIRECTORY)) >= 0)
        chmod(dir, S_IRWXU);
    int err = status ? 0 : stub_make(parent, strrchr(dir, '/') + 1);
    if (parent >= 0)
        close(parent);
    home_close(home);
    if (err)
        return cli_error("%s: cannot be written: %s", home->typed, strerror(-err));
    home->state = status ? home->state : DIR_UNMOUNTED;
    return status;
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
        cli_error("%s/" HOME_OPTIONS ": %s; it should hold the mount options", home->path,
                  strerror(size < 0 ? errno : EFBIG));
    if (fd >= 0)
        close(fd);
    if (size < 0 || size == sizeof(text))
        return NULL;
    text[size] = '\0';
    return cli_format("%s", text);
}

char *home_join_options(const struct home *home, const struct cli_syntax *syntax, const char *text)
{
    static const char byte_order_mark[] = "\xef\xbb\xbf";
    size_t skipped = strlen(byte_order_mark);
    char *lines = cli_format("%s", text + (strncmp(text, byte_order_mark, skipped) ? 0 : skipped));
    char *joined = cli_format("%s", "");
    unsigned number = 0;
    for (char *rest = lines, *line; (line = strsep(&rest, "\n"));) {
        line[strcspn(line, "#")] = '\0';
        char origin[PATH_MAX + 32];
        snprintf(origin, sizeof(origin), "%s/" HOME_OPTIONS ":%u", home->path, ++number);
        struct cli_syntax in_file = *syntax;
        in_file.origin = origin;
        struct cli_strings lists = {0};
        struct daemon_options options = {0};
        cli_strings_add(&lists, line);
        daemon_parse_options(&in_file, &lists, false, &options);
        array_free(&lists.list);
        if (options.remount)
            cli_usage(&in_file, "remount cannot be kept for every mount");
        char *longer = cli_format("%s%s%s", joined, *joined && *line ? "," : "", line);
        free(joined);
        joined = longer;
    }
    free(lines);
    return joined;
}

/* In a linked work tree or a submodule, .git is a file. */
int home_check_outside_git(const struct home *home)
{
    char top[PATH_MAX];
    memcpy(top, home->mount.path, sizeof(top));
    for (char *slash; (slash = strrchr(top, '/'));) {
        *slash = '\0';
        char *git = cli_format("%s/.git", top);
        struct stat st;
        bool is_top = !stat(git, &st) && (S_ISREG(st.st_mode) || exists(git, "HEAD"));
        free(git);
        if (is_top)
            return cli_error(
                "%s: is inside the git work tree %s, where 'git clean' would delete its "
                "image; adopt that instead",
                home->typed, *top ? top : "/");
    }
    return EXIT_SUCCESS;
}

static int set_stub_closed(const struct home *home, bool closed)
{
    int fd = open(home->mount.path, OPEN_DIRECTORY);
    int err = fd < 0 ? -errno : stub_set_closed(fd, closed);
    if (fd >= 0)
        close(fd);
    return err;
}

static void restore_time(int dir, const char *name, const struct stat *st)
{
    utimensat(dir, name, (struct timespec[]){{.tv_nsec = UTIME_OMIT}, st->st_mtim},
              AT_SYMLINK_NOFOLLOW);
}

/* XFS takes the new ".." of each for a change of its contents. */
static int exchange(const struct home *home, const char *name)
{
    const char *path = home->mount.path;
    struct stat outer;
    struct stat inner;
    if (lstat(path, &outer) || fstatat(home->fd, name, &inner, AT_SYMLINK_NOFOLLOW) ||
        renameat2(AT_FDCWD, path, home->fd, name, RENAME_EXCHANGE))
        return -errno;
    restore_time(home->fd, name, &outer);
    restore_time(AT_FDCWD, path, &inner);
    return 0;
}

int home_exchange(struct home *home, const char *name)
{
    int err = home->state == DIR_UNMOUNTED ? set_stub_closed(home, false) : 0;
    if (!err)
        err = exchange(home, name);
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
    uint64_t room;
    if (device_host_free(home->fd, &room) || room >= bytes)
        return EXIT_SUCCESS;
    return cli_error("%s: a copy takes about %s, and its disk has %s free for you; make room first",
                     home->typed, cli_format_size(bytes).text, cli_format_size(room).text);
}

/*
 * Any two empty files tell whether the host can exchange. Renaming the directory over its home,
 * which is not empty, must fail, and tells by its reason whether the directory can be moved.
 */
int home_check_exchange(const struct home *home)
{
    if (access(home->mount.path, W_OK))
        return cli_error("%s: cannot be moved aside without permission to write to it",
                         home->typed);
    if (home_write(home, HOME_PROBE, ""))
        return EXIT_FAILURE;
    if (renameat2(home->fd, HOME_ADOPTING, home->fd, HOME_PROBE, RENAME_EXCHANGE))
        return cli_error("%s: its filesystem cannot exchange two names (%s), so there is no "
                         "safe way to switch; use 'pactfs mkfs --from' and 'pactfs mount'",
                         home->typed, strerror(errno));
    if (rename(home->mount.path, home->path) && errno == EXDEV)
        return cli_error("%s: cannot be moved aside, since it is in a lower layer of an overlay; "
                         "adopt a copy of it",
                         home->typed);
    return home_remove(home, HOME_PROBE);
}
