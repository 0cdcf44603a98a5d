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

bool orphan_any(struct fs *fs);

/* Does nothing unless the inode is an orphan that is not in use. */
void orphan_reap(struct fs *fs, uint64_t ino);
void orphan_reap_all(struct fs *fs);

/* Nothing refers to the inode through this view any more. */
void orphan_forget(struct view *view, uint64_t ino);

/* Straight after the transaction's commit, which undoing or redoing this entry would reverse. */
void orphan_defer(const struct txn *txn, uint64_t entry);

/* Returns whether any were deferred. Those are left for orphan_reap_all(). */
bool orphan_end_deferral(struct fs *fs);

/* Reaps those that are deferred. No new version should have to keep them. */
void orphan_reap_deferred(struct fs *fs);
