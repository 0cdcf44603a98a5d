/* Storing, describing and deleting the entries of the history. */
#pragma once

#include "fs/history/excerpts.h"

/*
 * Makes the excerpts the entry's versions, in place of any that it had, and gives it a number if
 * it has none. With `is_complete` it also describes them, and if they do not differ, deletes the
 * entry and empties them. After -ENOSPC nothing has changed.
 */
int entries_save(struct fs *fs, struct history_entry *entry, struct excerpts *sides,
                 bool is_complete);

/* After an undo or a redo: stores the entry, whose other side may now be the one that costs. */
int entries_note_state(struct fs *fs, const struct history_entry *entry);

/* One commit. -EBUSY while it is being undone. Its deferred orphans wait for orphan_reap_all(). */
int entries_forget(struct fs *fs, const struct history_entry *entry);

bool entries_is_in_use(const struct fs *fs, uint64_t number);
