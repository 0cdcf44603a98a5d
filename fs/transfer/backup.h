/* Backups: a snapshot, or what it changed since an earlier one, as a stream. */
#pragma once

#include "fs/state.h"
#include "pager/base/byte_source.h"

/*
 * `since` is NULL for a full backup. -ENOENT if either snapshot is unknown; -EINVAL unless `since`
 * is the older. The stream pins both versions until it is closed, so they may be deleted meanwhile.
 * No call lets go of the mutex.
 */
int backup_open(struct store *store, const char *name, const char *since,
                struct byte_source **source);

/* Before the first read: adds the rescued files and named transactions, as they are now. */
int backup_add_uncommitted(struct byte_source *source, struct fs *fs);
