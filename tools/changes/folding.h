/*
 * Keeping what git ignores, and .git itself, out of a reader's way. The rules are those of the
 * mount as it is now, so a transaction cannot hide its work by editing .gitignore.
 */
#pragma once

#include "tools/changes/changes.h"

enum fold {
    FOLD_NONE,
    FOLD_IGNORED,
    FOLD_GIT,
    FOLDS,
};

/* All zeros folds nothing. */
struct folding {
    json_t *ignored; /* a set of paths */
};

/* Asks git about an array of changes, if the output is a terminal. `root` is the mount point. */
struct folding folding_begin(const char *root, const json_t *changes);
void folding_end(struct folding *folding);

enum fold folding_of(const struct folding *folding, const json_t *change);

/* A new report, of those changes in `report` that belong to the fold. */
json_t *folding_select(const struct folding *folding, const json_t *report, enum fold fold);

/* Prints a line for each fold that has some of the report's changes. */
void folding_print(const struct folding *folding, const json_t *report);
