/*
 * What keeps a locking transaction serializable once it has yielded (lock.h).
 *
 * It goes on reading the newest version until a commit is about to change something that it has
 * read. That commit overtakes it: it pins the version just before, and takes its place in the
 * serial order there. So, to commit:
 *
 * 1. It must write nothing that has been changed since.
 * 2. Nobody who is ordered after it may have read the old value of what it writes.
 * 3. Those who are ordered after it, and have versions of their own, inherit its changes.
 *
 * docs/internals/serializability.md has the argument.
 */
#pragma once

#include "txn/claims.h"

static inline bool txn_is_overtaken(const struct txn *txn)
{
    return txn->locker.yielded && txn->pin;
}

/* Before any commit: pins those whom it overtakes. */
void overtaking_prepare(struct txn *committing);

/* Rule 1, before a claim. Returns as txn_access(). */
int overtaking_admit(struct txn *txn, struct resource resource, enum lock_mode mode);

/* Rule 2. 0, or -EDEADLK. */
int overtaking_validate(struct txn *txn);

/* Rule 3, after any commit. */
void overtaking_bequeath(struct txn *committed);

/* For rule 2: the transaction is ending, and what it has read stands. */
void overtaking_note_reads(struct txn *txn);

/* The oldest version that an overtaken transaction has, or STAMP_LATEST. */
uint64_t overtaking_horizon(struct txn_manager *manager);
