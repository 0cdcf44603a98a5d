/*
 * Where an adopted directory keeps its things: for PARENT/NAME, in PARENT/.NAME.pactfs.
 *
 * Adopting and ejecting each switch by one rename, which exchanges the directory with a stub
 * (mounts/stub.h). So the path always leads to one or the other, and which it is tells how far the
 * work has come. A marker file says that it was under way.
 *
 * Functions that can fail say why, and return the exit status.
 */
#pragma once

#include "tools/cli/cli.h"
#include "tools/mounts/mount_table.h"

#define HOME_SUFFIX ".pactfs"
#define HOME_IMAGE "image"
#define HOME_OPTIONS "options"   /* lines as for -o, and comments */
#define HOME_ORIGINAL "original" /* the directory as it was adopted; before that, the stub */
#define HOME_COPY "copy"         /* the directory that is being ejected; after that, the stub */
#define HOME_ADOPTING "adopting" /* while this is there, the image is only a copy */
#define HOME_EJECTING "ejecting"
#define HOME_PROBE "probe" /* for a moment, to try the host */
#define HOME_INTRUDER "found-in-place-of-image"

enum dir_state {
    DIR_ORDINARY,
    DIR_UNMOUNTED,
    DIR_MOUNTED,     /* though the daemon may have died */
    DIR_OTHER_MOUNT, /* on some other pactfs mount, or below the top of its own */
};

struct home {
    const char *typed;
    struct mount_entry mount; /* its `path` is the directory's */
    enum dir_state state;
    char path[PATH_MAX];
    int fd; /* once it is open; or -1 */
};

/* Says nothing, and returns 0 or a negative errno. The home need not exist. */
int home_find(const char *dir, struct home *home);

/*
 * A backup that stays on one filesystem has the home, and of the directory only its mount point.
 * Makes a stub of such an empty directory, and sets the state. Does nothing to any other.
 */
int home_reclaim(struct home *home);

/* It must be the caller's own. With `to_change`, no other process may be doing so. */
int home_open(struct home *home, bool to_change);
void home_close(struct home *home);

/* A string to free. */
char *home_path_of(const struct home *home, const char *name);

bool home_has(const struct home *home, const char *name);

/* Both are durable on return. */
int home_write(const struct home *home, const char *name, const char *text);
int home_remove(const struct home *home, const char *name);

/* The file's text, to free; or NULL after saying why not. */
char *home_read_options(const struct home *home);

/* That text as one list for -o, to free. Exits at a mistake, and names its line. */
char *home_join_options(const struct home *home, const struct cli_syntax *syntax, const char *text);

/* Whether the home would be safe from `git clean`. */
int home_check_outside_git(const struct home *home);

/* Exchanges the directory with the one of that name, durably, and sets the state. */
int home_exchange(struct home *home, const char *name);

/* Whether the host has room for that many bytes beside the directory. */
int home_check_room(const struct home *home, uint64_t bytes);

/* Whether the directory can be exchanged at all, before hours are spent on a copy. */
int home_check_exchange(const struct home *home);

/* That no adoption was cut off; and, with nothing mounted, that the directory is the stub. */
int home_check_finished(const struct home *home);
int home_check_stub(const struct home *home);
