/* What a bare `undo` or `redo` takes. */
#pragma once

#include "fs/state.h"

/* Whose entries count. */
struct chooser {
    struct fs *fs;
    struct book book;
    uid_t uid;
    bool sees_all;
};

/*
 * To undo: the last part of the newest command that has finished, and is not undone. To redo: the
 * entry that was last undone, unless a recorded transaction has come since. -ENOENT if none.
 */
int next_find(const struct chooser *chooser, bool forward, struct history_entry *entry);

/* Moves on to the next part of the same command, in that direction; or -ENOENT. */
int next_find_part(const struct chooser *chooser, bool forward, struct history_entry *entry);

/* Whether the entry's command is still at work. Call actors_begin_round() first. */
bool next_is_running(struct fs *fs, const struct history_entry *entry);
