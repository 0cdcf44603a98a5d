/*
 * When plain work is filed, and what a crash leaves of it.
 *
 * While the journal has records there is an *open* entry, whose one version is the whole tree from
 * before them. Filing deletes that entry. After a crash, or if filing fails, it is closed instead,
 * and so the work is in an entry all the same, without its commands.
 *
 * A recorded transaction's entry is opened and closed in the same way, around its commit.
 */
#pragma once

#include "fs/state.h"

/* To open an entry, to close it, and to forget it. */
#define RECORDER_ENTRY_PAGES (2 * MARK_PAGES)

/* Marks the tree as the entry's `before`, and makes it the open one. */
int recorder_open(struct fs *fs, struct history_entry *entry);

/* Marks the tree again, or forgets the entry if its counts are none. Failing leaves it open. */
void recorder_close(struct fs *fs);

/* Before a commit of plain work, which goes ahead even if there is no room to record it. */
void recorder_note(struct fs *fs, const struct txn *txn);

/* Files a part, or all. What there is no room for stays. */
void recorder_file_some(struct fs *fs);
void recorder_file_all(struct fs *fs);

/* Files what is due. Returns when to call it again, or NEVER. */
uint64_t recorder_tend(struct fs *fs);

/* Gives up all that is not filed. Returns whether there was any. */
bool recorder_drop_all(struct fs *fs);

/* Frees what is in memory, as a crash would. */
void recorder_unload(struct fs *fs);
