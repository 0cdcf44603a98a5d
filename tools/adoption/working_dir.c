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

/* Of PARENT/.NAME.pactfs/original/REST, PARENT/NAME/REST; or NULL. */
static char *twin_of_original(const char *here)
{
    const char *mark = HOME_SUFFIX "/" HOME_ORIGINAL;
    const char *found = strstr(here, mark);
    const char *rest = found ? path_below(mark, found) : NULL;
    const char *slash = rest ? memrchr(here, '/', (size_t)(found - here)) : NULL;
    if (!slash || slash[1] != '.' || slash + 2 >= found)
        return NULL;
    return cli_format("%.*s/%.*s%s", (int)(slash - here), here, (int)(found - slash - 2), slash + 2,
                      rest);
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

void working_dir_catch_up(void)
{
    const char *meant = getenv("PWD");
    meant = meant && *meant == '/' ? meant : NULL;
    char here[PATH_MAX];
    if (!getcwd(here, sizeof(here))) {
        if (meant && statfs(".", &(struct statfs){0}) && errno == ENOTCONN && !access(meant, F_OK))
            go_to(meant, is_in_adopted(meant));
        return;
    }
    char *twin = twin_of_original(here);
    if (twin && !(meant && is_same_place(meant, ".")))
        go_to(twin, meant && is_same_place(meant, twin));
    else if (is_in_covered_stub(here))
        go_to(here, true);
    free(twin);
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
