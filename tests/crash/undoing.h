/* What `pactfs undo` and `pactfs run` do to the history, without a daemon. All need the mutex. */
#pragma once

#include "fs/state.h"

/* Redoes the entry instead if it is undone. */
int undoing_toggle(struct fs *fs, const struct history_entry *entry);

/* Aborts if it cannot commit, and releases the view. */
int undoing_commit(struct view *view);
