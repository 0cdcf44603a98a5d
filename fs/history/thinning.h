/* Making an entry take less space, while most of it can still be undone. Each is some commits. */
#pragma once

#include "fs/state.h"

/* Keeps only what the entry changed, in place of the two whole trees. */
int thinning_to_excerpts(struct fs *fs, struct history_entry *entry);

/* Leaves its largest files out of an entry of excerpts. With nothing left, that is forgotten. */
int thinning_drop_largest(struct fs *fs, struct history_entry *entry);
