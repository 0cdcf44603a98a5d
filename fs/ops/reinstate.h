/*
 * Putting a rescued file in its place, within a transaction that locks. The workspace borrows the
 * pages that the session wrote, so the commit moves them and deletes the rescued file. Pages that
 * the file still has stay; those that it has lost since are shared.
 *
 * The caller needs today's permissions, which are checked here. Only root and the file's owner
 * bring back its attributes too, as far as they could set them.
 */
#pragma once

#include "fs/ops/rescued.h"
#include "fs/views/op.h"

struct reinstatement {
    struct rescued rescued; /* the caller's to fill in, and to free */
    uint64_t ino;           /* of the file */
    uint64_t next;          /* the first map that may differ */
};

/*
 * Finds or creates the file, and locks it; an operation in the transaction's view. Without `force`
 * it fails as rescued_check() does. -EISDIR or -ENOTDIR if something of another kind is in the way.
 */
int reinstate_begin(struct op *op, struct reinstatement *work, bool force);

/* Does a part of the work; -EAGAIN while more is left. A failure dooms the transaction. */
int reinstate_step(struct op *op, struct reinstatement *work);
