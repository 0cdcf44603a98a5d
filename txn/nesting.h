/*
 * Taking back a part of a transaction, in two ways; and transactions that outlive the process.
 *
 * A savepoint puts a new workspace on top of the transaction's own. What it has claimed stays.
 *
 * An inner transaction has a workspace of its own, over all that its outer one sees from moment to
 * moment. Its claims are the outer one's too, so others see just one transaction. Within that:
 *
 * 1. If both write one thing, the inner one loses. So does it if it writes what it read before the
 *    outer one changed that.
 * 2. Inner transactions side by side are serializable: one that has changes loses if another has
 *    committed a change to what it used.
 *
 * A transaction on a branch (pager/branch.h) only notes its claims. It never commits, waits or
 * loses: its owner moves its changes into the branch, and keeps the claims for later.
 */
#pragma once

#include "txn/claims.h"

#define TXN_DEPTH_MAX 16 /* savepoints and inner transactions together */

/* How many of those it is within. */
unsigned txn_depth(const struct txn *txn);

/* -EBUSY for all of these while it has inner transactions. Savepoints are numbered from 1. */
int txn_save(struct txn *txn);

/* Ends that savepoint and the later ones, and keeps their changes. A failure ruins it. */
int txn_release(struct txn *txn, size_t number);

/* Ends them all before a commit, and with them any inner transactions. */
int txn_flatten(struct txn *txn);

/* Forgets the changes since the last savepoint, which stays. */
void txn_roll_back(struct txn *txn);

/* It takes the outer one's way of working. -ELOOP beyond TXN_DEPTH_MAX, and as txn_begin(). */
int txn_begin_inner(struct txn *outer, const struct txn_options *options, struct txn **begun);

/* Whether it may commit: 0, or as txn_check(). Ends its savepoints. */
int txn_validate_inner(struct txn *txn);

/* After that: gives the outer one its changes, if it still has any. A failure ruins both. */
int txn_commit_inner(struct txn *txn);

/* Instead, if its changes have gone into the outer one's branch: it goes on, as one that has only
 * read all that it has used, as that is now. Its claims are marked. */
void txn_continue_inner(struct txn *txn);

/* `branch` may come to point to other versions. NULL if out of memory. */
struct txn *txn_begin_on_branch(struct txn_manager *manager, const struct txn_options *options,
                                const struct tree *branch);

/* Reads all that txn_move_to() will, and makes sure of room for that and for `more` pages. */
int txn_rehearse(struct txn *txn, const struct tree *version, uint64_t more);

/* Within a commit: makes the branch's next version of this one, and empties the workspace. */
int txn_move_to(struct txn *txn, struct tree *version);

/* The rest is for this layer. */

/* Sets `sees`, for its inner transactions too. */
void txn_restack(struct txn *txn);

/* Rule 1, for one claim of an inner transaction: 0, or -EDEADLK. */
int txn_admit_inner(struct txn *txn, struct resource resource, enum lock_mode mode, bool for_page);

/* Rule 1, for one of an outer. */
void txn_disturb_inners(struct txn *txn, struct resource resource, enum lock_mode mode);

/* Part of txn_end(). */
void txn_end_nesting(struct txn *txn);
