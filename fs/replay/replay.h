/*
 * Replaying a change within a transaction: making what differs *from* one version *to* another.
 * Undo, redo, the commit of a named transaction and a review's choice are all this.
 *
 *   plan    one step for each line that a diff of the two would have            plan.c
 *   choose  the steps at the selected paths, and whether those can go alone     choice.c
 *   force   if asked to: aim each step at whatever has its path now             force.c
 *   check   that no later work is in the way, and the caller's permissions      check.c, rights.c
 *   change  take names away, restore inodes, give names, orphan what goes       change.c
 *   date    make new contents newer than anything built from the old            times.c
 *
 * 1. No path changes but those of the chosen steps. What a choice lacks is never taken along,
 *    except for new parent directories, and the files that make one database with a chosen one.
 * 2. *Now* is what lies beneath the transaction's workspace, which starts empty.
 * 3. Only the check claims, and so may wait. A conflict or a lack of permission dooms the
 *    transaction, whose reason then has the paths.
 */
#pragma once

#include "fs/replay/steps.h"

/*
 * Does a part of the work, as an operation in its view. -EAGAIN while more is left. If it is for
 * only some paths: -ENODATA if none of those has a change left, and -ENOTEMPTY if they need more,
 * which the view's `obstacle` lists. After those two nothing has happened.
 */
int replay_continue(struct op *op, struct replay *replay);

/* A transaction that is left with a part of the work is ruined. */
void replay_end(struct replay *replay, int err);

/* The rest is for when the choice has just been made, and the phase is REPLAY_CHECK. */

/* From now on a step replaces what has its path, instead of being in conflict with that. */
int replay_force(struct replay *replay, uid_t caller);

/* Turns it round: on a tree that is as `to`, it will take back the steps that were not chosen. */
int replay_invert(struct replay *replay);

/* For replay.c. Each does one step's part, and may give -EAGAIN to be called again for it. */

/* Adds the steps of the next inode, or -ENOENT. */
int replay_plan_next(struct replay *replay);
int replay_choose(struct replay *replay);

int replay_check(struct op *op, struct replay *replay, struct replay_step *step);
int replay_take_name(struct op *op, struct replay *replay, struct replay_step *step);
int replay_restore_inode(struct op *op, struct replay *replay, struct replay_step *step);
int replay_give_name(struct op *op, struct replay *replay, struct replay_step *step);
int replay_finish(struct op *op, struct replay *replay, struct replay_step *step);
int replay_find_renewed(struct op *op, struct replay *replay, struct replay_step *step);

/* Sets the next of the times that are due, or -ENOENT. */
int replay_date_next(struct op *op, struct replay *replay);

/* For check.c: 0 or -EACCES. `now` has no links if the step makes its inode. */
int replay_check_rights(struct op *op, struct replay *replay, const struct replay_step *step,
                        const struct inode *now);

/* For plan.c: 1 if the selection asks for the change, 0 if not. */
int replay_is_asked_for(struct replay *replay, const struct inode_change *change);
