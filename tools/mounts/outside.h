/* What a run's command sees as it is outside: the mounts inside the tree, and paths left out. */
#pragma once

#include "tools/mounts/transaction.h"

struct outside_path {
    char *below;   /* the mount point: "/..." */
    bool is_mount; /* or else it was asked for, and must not be missed */
};

struct outside {
    ARRAY(struct outside_path) paths;
};

/* Returns false after saying why. */
bool outside_prepare(const struct mount_entry *mount, const struct cli_strings *typed,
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
