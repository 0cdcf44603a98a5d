/*
 * Handing what the kernel has cached of an ended transaction's view to a later one.
 *
 * 1. From its start, every commit notes what it makes stale in the view. The later transaction has
 *    that invalidated before it is entered.
 * 2. The kernel answers from its caches unseen, so the later one takes over the earlier one's reads
 *    too (txn/borrowing.h). They are likely to be its own only if both do the same job.
 * 3. Whoever still had a foot in the old view would find it in the new. So its owner must have
 *    vouched that none has, and nobody else may have entered it.
 * 4. A step of a named transaction hands over only to a later step of that. Its commits are those
 * of the other steps, and any other change to the named transaction spoils the view.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

struct warm_views *warm_create(void);

/* For a view that has just begun. If anything fails it stays cold. May step aside. */
void warm_begin(struct worker *worker, struct view *view, uint64_t job);

/* Before a lookup of the view's root is answered: 0, or -ENOENT while it is being made true. */
int warm_admit(const struct call *call, struct view *view);

void warm_vacate(struct server *server, struct view *view);

/* For struct fs_client. */
void warm_note_commit(void *server, const struct txn *txn);

/* As view_commit(), for an inner transaction. */
int warm_commit_inner(struct server *server, struct view *view);

/* Just before a view is aborted. */
void warm_note_abort(struct server *server, struct view *view);

/* After it has ended. Returns whether it is kept; if not, the caller retires it. */
bool warm_keep(struct server *server, struct view *view);

/* Retires those that have been kept long enough by `now`. Returns when the next will have been. */
uint64_t warm_expire(struct server *server, uint64_t now);

/* NULL for a view that is to claim nothing but what it reads. */
struct foresight *warm_foresight(const struct call *call);

/* How many transactions have started warm. */
uint64_t warm_starts(const struct server *server);
