/*
 * Permissions that are taken away from a transaction under way.
 *
 * The kernel checks an operation against what its view shows, which may be an old version, and it
 * checks a descriptor or a working directory only once. So:
 *
 * 1. A commit that narrows a user's permissions notes the loss in that user's open transactions,
 *    but for those that lock what they read, and in their plain changes that are waiting.
 * 2. So does such a change that has to wait, for as long as somebody is waiting. Otherwise the user
 *    could still put in place the bytes that root is about to make set-uid.
 * 3. A transaction that has changed an inode cannot commit after a loss on it that bears on the
 *    change, or the loss of the way to it.
 *
 * A user's groups are not known here, so a loss in any group counts. Root loses nothing, unless
 * other users work in its transaction. An operation costs nothing, and nor does a commit with no
 * losses beside transactions that lock.
 */
#pragma once

#include "fs/records/place.h"
#include "fs/views/op.h"

/* The txn layer's hook. */
int revoke_vet(struct txn *txn, bool waits);

/* For an operation that waits to make `before` into `after`. With no `acl`, that is unchanged. */
void revoke_announce(struct op *op, const struct inode *before, const struct inode *after,
                     const struct acl *acl, bool adds_capability);

/* Whether the change lets the file run with privileges that it did not have. */
bool revoke_adds_setid(const struct inode *before, const struct inode *after);

/*
 * For operations that change something, once they have their claims. A plain one may have waited
 * since the kernel checked it: -EACCES if it has lost `wanted`, or with none, -EPERM if the caller
 * is no longer the owner.
 */
int revoke_admit(struct op *op, const struct inode *inode, unsigned wanted);
int revoke_admit_name(struct op *op, const struct place *place);
