/*
 * Which entries have changed a path, or something below it. The index may name entries that have
 * not, so its user checks each. It is made in batches, and names every entry that it has not come
 * to.
 */
#pragma once

#include "fs/state.h"
#include "fs/views/path.h"

/* Lowers `*number` to that of the next entry that may bear on one of the paths, or -ENOENT. */
int index_previous(struct fs *fs, struct string_row paths, uint64_t *number);

/* Indexes some more entries, if enough are waiting. Returns whether more are. */
bool index_catch_up(struct fs *fs);

/* For an entry that has grown, and for one that has gone. Each may be a commit. */
void index_renew(struct fs *fs, const struct history_entry *entry);
void index_remove(struct store *store, uint64_t number);
