/*
 * Bringing back a snapshot: a transaction that locks the whole tree and undoes every difference.
 *
 * Data is copied, since a page that has died cannot be born again. An inode that the snapshot
 * lacks becomes an orphan, so those who have it open keep it.
 */
#pragma once

#include "fs/op.h"

struct restore {
    struct view *view; /* commit or abort it as any other */
    struct pin snapshot;
    struct key next;
};

int restore_begin(struct fs *fs, const char *name, const struct caller *caller,
                  struct restore **begun);

/* Does a part of the work, as an operation in the restore's view. -EAGAIN while more is left. */
int restore_step(struct op *op, struct restore *restore);

/* Aborts the transaction unless it has committed. */
void restore_free(struct restore *restore);
