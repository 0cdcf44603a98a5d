/*
 * The line of a named transaction's settled versions, which grows when a step moves the tree that
 * the transaction stands on: see replay/rebase.h.
 *
 * 1. The step and its settled version reach the disk together.
 * 2. The note of such a version is the number of the update that made it, or else 0. It stays, with
 *    the one before it, for as long as that update can be undone or redone.
 */
#pragma once

#include "fs/named/named.h"

static inline bool settled_was_updated(const struct named *named)
{
    return named->settled.note_size;
}

/* The versions on either side of an update. -ENOENT if the step is no update. */
int settled_find_update(const struct named *named, uint64_t step, struct tree *before,
                        struct tree *after);

/* As named_add_step(), with the inner transaction's `settling`. -EBUSY if an update is outdated. */
int settled_add_step(struct named *named, struct view *inner);

/* One commit, after which no update can be undone, and the line has only its last version. */
int settled_forget_updates(struct named *named);
