/*
 * `snapshot restore`: a transaction that locks the whole tree, and replays from that to the
 * snapshot.
 *
 * It leaves out the files that plain work has open, if they and their places are as in the
 * snapshot; what is appended to those, or written later, comes after it. For any other open file it
 * waits, holding nothing.
 */
#pragma once

#include "fs/replay/replay.h"

struct revert {
    struct replay replay; /* commit or abort its view as any other */
    struct pin snapshot;
    bool has_tree;
};

/* Begins a transaction to restore in, which is recorded. */
int revert_begin_view(struct fs *fs, const char *name, const struct caller *caller,
                      struct view **view);

/* The transaction must be REPEATABLE_READ, and unused (-EINVAL). Takes the selection over. */
int revert_begin(struct view *view, const char *name, struct selection selection,
                 struct revert **begun);

/* As replay_continue() and replay_end(). */
int revert_continue(struct op *op, struct revert *revert);
void revert_free(struct revert *revert, int err);
