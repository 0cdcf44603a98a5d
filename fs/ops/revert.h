/*
 * `snapshot restore`: a transaction that locks the whole tree and undoes every difference.
 *
 * It leaves out the files that plain work has open, if they and their places are as in the
 * snapshot; what is appended to those, or written later, comes after it. For any other open file it
 * waits, holding nothing.
 *
 * Data is shared with the snapshot. An inode that the snapshot lacks becomes an orphan, so those
 * who have it open keep it.
 */
#pragma once

#include "fs/views/op.h"

struct revert {
    struct view *view; /* commit or abort it as any other */
    struct pin snapshot;
    struct key next;
    bool has_tree;
    ARRAY(uint64_t) spared; /* the open files */
};

int revert_begin(struct fs *fs, const char *name, const struct caller *caller,
                 struct revert **begun);

/* Does a part of the work, as an operation in its view. -EAGAIN while more is left. */
int revert_step(struct op *op, struct revert *revert);

/* Aborts the transaction unless it has committed. */
void revert_free(struct revert *revert);
