/*
 * Inodes with no name left. Removing a name only lists the inode as an orphan, whatever its size;
 * it is deleted, a batch at a time, once nobody can reach it. A crash leaves the list for the next
 * mount. Reaping may let go of the mutex, and what it cannot delete now it leaves for later.
 *
 * The large files that the last recorded commit removed are deferred. The history keeps their pages
 * in any case, and this way an undo has only to give them their names back.
 */
#pragma once

#include "fs/state.h"

int orphan_add(struct txn *txn, uint64_t ino);
int orphan_remove(struct txn *txn, uint64_t ino);

bool orphan_is_listed(const struct overlay *sees, uint64_t ino);
bool orphan_any(struct fs *fs);

/* Deletes the orphan in the transaction. -EAGAIN if only a part of it. */
int orphan_purge(struct txn *txn, uint64_t ino);

/* Does nothing unless the inode is an orphan that is not in use. */
void orphan_reap(struct fs *fs, uint64_t ino);
void orphan_reap_all(struct fs *fs);

/* Straight after the transaction's commit, which undoing or redoing this entry would reverse. */
void orphan_defer(const struct txn *txn, uint64_t entry);

/* Returns whether any were deferred. Those are left for orphan_reap_all(). */
bool orphan_end_deferral(struct fs *fs);

/* Reaps those that are deferred. No new version should have to keep them. */
void orphan_reap_deferred(struct fs *fs);
