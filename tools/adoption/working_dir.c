#include "tools/adoption/working_dir.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include "tools/adoption/home.h"
#include "tools/mounts/stub.h"

#define REMEDY "run: cd \"$PWD\""

static bool is_same_place(const char *a, const char *b)
{
    struct stat x;
    struct stat y;
    return !stat(a, &x) && !stat(b, &y) && x.st_dev == y.st_dev && x.st_ino == y.st_ino;
}

static void go_to(const char *path, bool is_meant)
{
    if (is_meant && !chdir(path))
        cli_note("your shell is in an old copy of %s, so this acts on the new one; " REMEDY, path);
    else
        cli_note("your shell is in an old copy of %s; " REMEDY, path);
}

static bool is_in_adopted(const char *path)
{
    struct home home;
    char point[PATH_MAX];
    if (home_find(path, &home))
        return false;
    if (!home.mount.is_pactfs)
        return home.state == DIR_UNMOUNTED;
    memcpy(point, home.mount.point, sizeof(point));
    return !home_find(point, &home) && home.state == DIR_MOUNTED;
}

/* Asks no daemon, unless the mode is that of a stub. */
static bool is_in_covered_stub(const char *here)
{
    struct statx st;
    return !statx(AT_FDCWD, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_MODE, &st) &&
           st.stx_mode == (S_IFDIR | 0555) && !is_same_place(".", here) && stub_is_at(".");
}

/* In the original, whose directories have been deleted, or in a mount that has gone. */
static void leave_dead_end(const char *meant)
{
    struct stat here;
    struct stat there;
    if (stat(meant, &there))
        return;
    if (statfs(".", &(struct statfs){0}) && errno == ENOTCONN)
        go_to(meant, is_in_adopted(meant));
    else if (stub_is_at(meant) ||
             (!stat(".", &here) && here.st_dev != there.st_dev && is_in_adopted(meant)))
        go_to(meant, true);
}

void working_dir_catch_up(void)
{
    const char *meant = getenv("PWD");
    char here[PATH_MAX];
    bool has_path = getcwd(here, sizeof(here));
    if (has_path && is_in_covered_stub(here))
        go_to(here, true);
    else if (!has_path && meant && *meant == '/')
        leave_dead_end(meant);
}

bool working_dir_leave(const char *path)
{
    char here[PATH_MAX];
    bool is_inside = getcwd(here, sizeof(here)) && path_below(path, here);
    return !chdir("/") && is_inside;
}

void working_dir_hint(void)
{
    cli_note("your shell is still in the old directory; " REMEDY);
}
