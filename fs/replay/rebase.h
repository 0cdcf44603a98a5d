/*
 * Updating a named transaction: a step that gives it a newer tree to stand on.
 *
 *   settled  --replay--> the tree that a landing began with
 *   head     --replay--> what that landing has made of it
 *
 * Undoing or redoing that step moves both too. A file that any of these only makes newer, for
 * make(1), is no change of the transaction's.
 */
#pragma once

#include "fs/named/settled.h"
#include "fs/replay/replay.h"

/* All zeros until it has begun. */
struct rebase {
    struct replay settling;
    struct tree target; /* of an undo or a redo */
};

/* Gives a view that is merging its `settling`, and sets that replay up to go on from there. */
int rebase_begin_settling(struct view *view, struct replay *settling, struct overlay to);

/*
 * For the replay that undoes or redoes a step, before it starts. Begins nothing unless there has
 * been an update. That goes whole (-ENOTEMPTY), and only from the settled version that it left.
 */
int rebase_begin_undo(struct rebase *rebase, struct replay *of_head, uint64_t step, bool forward);

/* Once the other replay is done. As replay_continue(). */
int rebase_continue(struct rebase *rebase, const struct replay *of_head);
void rebase_end(struct rebase *rebase);

struct update {
    struct view *landing;
    struct tree head;
    struct replay replay;
    bool is_replayed;
    struct rebase rebase;
};

/* The transaction must be an unused step, beside a landing of its named one (-EINVAL). */
int update_begin(struct op *op, struct update *update);

/* As replay_continue() and replay_end(). */
int update_continue(struct op *op, struct update *update);
void update_end(struct update *update, int err);
