/*
 * Replaying a change within a transaction: taking each inode that differs *from* how one version
 * has it *to* how another does. Undo, redo and the commit of a named transaction are all this.
 *
 *   plan    which inodes, and in which aspects                              replay_plan.c
 *   check   that nothing has touched those since, and the permissions       replay_check.c
 *   change  take names away, restore inodes, give names, orphan what goes   replay.c
 *
 * *Now* is what lies beneath the transaction's workspace, which starts empty. A conflict or a
 * refusal dooms the transaction, whose reason then has the paths. Only the check claims, and so may
 * wait.
 */
#pragma once

#include "fs/records/version.h"
#include "fs/views/op.h"
#include "fs/views/selection.h"

struct replay_step {
    uint64_t ino;
    unsigned aspects; /* with neither of the next two: those to change */
    bool comes, goes; /* it has a name in only one of the versions */
    bool is_chosen;
};

enum replay_phase {
    REPLAY_PLAN,
    REPLAY_CHECK,
    REPLAY_CHANGE,
};

struct replay {
    /* The caller sets these, and the rest starts as zeros. */
    struct view *view;
    struct overlay from, to;
    struct selection selection;
    enum doom_cause cause; /* of a conflict, */
    const char *rival;     /* and whom it is with, in words */
    bool keeps_times;      /* else a file whose contents change gets the present time */
    bool is_resumed;       /* a part of it may have been done already */
    bool is_trusted;       /* it needs no check */

    ARRAY(struct replay_step) steps; /* in order of inode */
    ARRAY(uint64_t) timed_dirs;      /* with `keeps_times`: those whose times differ */
    bool leaves_some;                /* of the change, for want of being chosen */
    bool overrules;

    unsigned phase;
    size_t done;         /* steps, in this phase */
    struct key next;     /* where the work on that step's items goes on */
    uint64_t planned;    /* the last inode that the plan has looked at */
    struct timespec now; /* the one new time of all that it changes */
    int refusal;         /* -EDEADLK after a conflict, or -EACCES */
    uint64_t open_dir;   /* the last one that the caller was found able to reach */
    uint64_t dir, twin;  /* the last of `to` that was looked for in `from`; and what is there */
};

/*
 * Does a part of the work, as an operation in its view. -EAGAIN while more is left. -ENODATA if it
 * is for only some paths, and none of those has changed.
 */
int replay_continue(struct op *op, struct replay *replay);

/* A transaction that is left with a part of the work is ruined. */
void replay_end(struct replay *replay, int err);

/* After the plan: from now on, whatever is in the way gives way instead of being a conflict. */
int replay_overrule(struct replay *replay);

/* Notes why it cannot go on. The path is that of `ino`, with `name` after it if that is given. */
void replay_refuse(struct replay *replay, int refusal, uint64_t ino, const char *name);

/* NULL if the inode is the same in both versions. */
struct replay_step *replay_find(const struct replay *replay, uint64_t ino);

/* 1 if the selection lists one of the names that the inode has in any of the three, 0 if not. */
int replay_lists(struct replay *replay, uint64_t ino);

static inline struct overlay replay_now(const struct replay *replay)
{
    return overlay_beneath(&replay->view->txn->sees);
}

/* The rest is for the phases. */

/* An inode as the three versions have it. Where it has no name, its `nlink` is 0. */
struct replay_sides {
    struct inode from, to, now;
};

int replay_read_sides(const struct replay *replay, uint64_t ino, struct replay_sides *sides);

/* NULL unless the inode's step is chosen. */
struct replay_step *replay_chosen(const struct replay *replay, uint64_t ino);

/* Adds the next step, or chooses among them all and returns -ENOENT. */
int replay_plan_next(struct replay *replay);

int replay_check(struct op *op, struct replay *replay, struct replay_step *step);

static inline bool replay_moves(const struct replay_step *step)
{
    return step->comes || step->goes || (step->aspects & ASPECT_NAMES);
}
