/*
 * One attempt at a landing. It makes the result in an optimistic transaction on the present tree:
 *
 *   compare   the paths that each side has changed since the base                   contest.c
 *   plan git  what becomes of the commits, references and index of each repository  repository.c
 *   contest   the paths that both have changed, and those that renames tie to them  contest.c
 *   carry     the daemon replays all the transaction's other changes                landing.c
 *   resolve   merge the contested paths one by one, by the rules of git's merge     resolve.c
 *   date      keep make(1) from trusting what one side built alone                  times.c
 *
 * 1. Nobody else sees the result before its commit, so a failure or a kill leaves nothing to undo.
 * 2. A failure is said once and noted in `has_failed`. Later calls then do no harm.
 */
#pragma once

#include <sys/stat.h>

#include "tools/landing/landing.h"
#include "tools/landing/path_set.h"

struct tree_root {
    char *path;
    int fd;
};

struct side {
    struct tree_root root;
    json_t *report;
    json_t *paths;   /* that it has changed, each with whether it has something there now */
    json_t *parents; /* of those */
    json_t *renames; /* of the files that the other side has changed: from the old path, */
    json_t *origins; /* and from the new */
    json_t *ignored; /* those of its paths that git ignores; NULL until that is asked */
};

struct landing {
    const struct named_place *named;
    enum landing_way way;
    struct pactfs_txn *carrier, *beneath;
    struct tree_root base, result, scratch;
    struct side mine, theirs;
    ARRAY(struct repository *) repositories;

    json_t *contested; /* these two are not the daemon's to carry, with all below them */
    json_t *spared;    /* and these are not to be resolved either */
    json_t *refused;   /* by the daemon in an earlier attempt, each with whether it was in use */
    json_t *landed;    /* what has been written in the result, each with whether by merging lines */
    json_t *clashes, *kept;
    json_t *reads; /* as in fs/private_ioctl.h */
    struct cli_strings notes;
    unsigned scratch_files;
    char *obstacle; /* a lock of git's, which may soon be gone */
    bool has_failed;
    bool cannot_mark; /* a clash is of a kind that an update cannot leave to the user */
};

/* What a tree has at a path. With nothing there, `st_mode` is 0. */
struct file {
    const struct tree_root *root;
    const char *path;
    struct stat st;
};

/* files.c. None of these follows a symbolic link. */

/* Explains errno, and returns false. */
bool landing_fail(struct landing *l, const char *path);

struct file file_look(struct landing *l, const struct tree_root *root, const char *path);
int file_open(const struct tree_root *root, const char *path, int flags);

/* In kind and contents. */
bool file_is_like(struct landing *l, const struct file *a, const struct file *b);

/* Adds the paths below a directory to a map like a side's `paths`. False if some are unread. */
bool file_list_below(const struct tree_root *root, const char *dir, json_t *paths, bool exist);

/* Makes the directories that are missing. False, with nothing said, if something is in the way. */
bool file_make_dirs(struct landing *l, const struct tree_root *root, const char *dir);

/* Likewise for a copy of `source`, with its mode and extended attributes. */
bool file_place(struct landing *l, const struct tree_root *root, const char *path,
                const struct file *source);

/* A file, or an empty directory; with `whole`, any. */
void file_remove(struct landing *l, const struct tree_root *root, const char *path, bool whole);

/* A directory for temporary files, which is made when first asked for. */
const struct tree_root *landing_scratch(struct landing *l);

/* A path in that which is not in use, to free. */
char *landing_scratch_name(struct landing *l);

/* contest.c */

void side_read_report(struct landing *l, struct side *side);

/* Whether it has changed another of the files that SQLite keeps together with this one. */
bool side_has_changed_database(const struct side *side, const char *path);

void landing_contest(struct landing *l);

/* Adds what the daemon has left out along with a contested path, as another name of its file. */
void landing_contest_the_missing(struct landing *l);

/* renames.c: fills in the two sides' `renames` and `origins`. */
void landing_find_renames(struct landing *l);

/* ignored.c: whether git ignores the path on each side that has changed it and still has it. */
bool landing_ignores(struct landing *l, const char *path);

static inline bool path_is_in_git(const char *path)
{
    return !strncmp(path, ".git/", strlen(".git/")) || strstr(path, "/.git/");
}

/* settings.c: the name of a scratch file with the merged settings, to free; NULL if keys clash. */
char *settings_merge(struct landing *l, const struct file *base, const struct file *mine,
                     const struct file *theirs);

/* repository.c */

json_t *landing_find_git_files(struct landing *l);
void landing_plan_git(struct landing *l);
void landing_apply_git(struct landing *l);
void landing_free_git(struct landing *l);

/* resolve.c and times.c */

void landing_resolve(struct landing *l);
void landing_date(struct landing *l);
