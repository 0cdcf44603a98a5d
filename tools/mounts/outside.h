/*
 * What a run's command sees as it is outside: the mounts inside the tree, and paths left out. And
 * what it may change there.
 */
#pragma once

#include "tools/mounts/image_place.h"
#include "tools/mounts/transaction.h"

struct outside_path {
    char *below;   /* the mount point: "/..." */
    bool is_mount; /* or else it was asked for, and must not be missed */
};

struct outside {
    ARRAY(struct outside_path) paths;
    struct cli_strings allowed; /* resolved: what stays writable for a confined command */
    struct image_place image;
};

/* The paths of --outside and --allow, as they were typed. */
struct outside_options {
    struct cli_strings left_out, allowed;
};

/* Returns false after saying why. Call outside_free() in either case. */
bool outside_prepare(const struct mount_entry *mount, const struct outside_options *options,
                     struct outside *outside);
void outside_free(struct outside *outside);

/*
 * How to leave out a path from the mount's root, in words that end a sentence, to free; or NULL if
 * it cannot be.
 */
char *outside_advise(const struct mount_entry *mount, const char *path);

/* In the command's namespace: binds each onto its place in the view. Returns a positive errno. */
int outside_bind(const struct outside *outside, const struct mount_entry *entry, const char *view,
                 const char **failed);

/* Whether a path below the mount point is one of them, or lies in one. */
bool outside_has(const struct outside *outside, const char *below);

/* Whether a resolved path is one of those allowed, or lies in one. */
bool outside_allows(const struct outside *outside, const char *path);
