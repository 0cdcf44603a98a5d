/*
 * Undo and redo: within a transaction that locks, taking each inode that an entry of the history
 * changed *from* how one of the entry's versions has it *to* how the other does.
 *
 *   plan    which inodes, and in which aspects                              undo_plan.c
 *   check   that nothing has touched those since, and the permissions       undo_check.c
 *   change  take names away, restore inodes, give names, orphan what goes   undo.c
 *
 * A conflict or a refusal dooms the transaction, whose reason then has the paths. Only the check
 * claims, and so may wait.
 */
#pragma once

#include "fs/records/version.h"
#include "fs/views/op.h"
#include "fs/views/path.h"

struct undo_request {
    uint64_t number;
    bool forward;            /* redo */
    bool sees_all;           /* other users' entries too */
    struct string_row paths; /* with none, everything */
};

struct undo_step {
    uint64_t ino;
    unsigned aspects; /* with neither of the next two: those to change */
    bool comes, goes; /* it has a name in only one of the versions */
    bool is_chosen;
};

struct undo {
    struct view *view;
    struct history_entry entry;
    bool forward;
    struct pin from, to;
    ARRAY(char *) paths;
    ARRAY(struct undo_step) steps; /* in order of inode */
    struct timespec now;           /* the one new time of all that it changes */

    unsigned phase;
    size_t done;       /* steps, in this phase */
    struct key next;   /* where the work on the tree, or on that step's items, goes on */
    int refusal;       /* -EDEADLK after a conflict, or -EACCES */
    uint64_t open_dir; /* the last one that the caller was found able to reach */
    uint64_t dir,
        twin_dir; /* the last one of `to` that was looked for in `from`; and what is there */
};

/*
 * The transaction must be REPEATABLE_READ and have done nothing yet (-EINVAL). -ENOENT if the
 * caller sees no such entry, and -EALREADY if it is in that state already.
 */
int undo_begin(struct op *op, const struct undo_request *request, struct undo **begun);

/*
 * Does a part of the work, as an operation in its view. -EAGAIN while more is left. -ENODATA if the
 * entry changed none of the paths.
 */
int undo_continue(struct op *op, struct undo *undo);

/* A transaction that is left with a part of the work is ruined. */
void undo_free(struct undo *undo, int err);

/* The rest is for the phases. */

/* An inode as the three versions have it. Where it has no name, its `nlink` is 0. */
struct undo_sides {
    struct inode from, to, now;
};

int undo_read_sides(const struct undo *undo, uint64_t ino, struct undo_sides *sides);

/* NULL unless the inode's step is chosen. */
struct undo_step *undo_chosen(const struct undo *undo, uint64_t ino);

/* Adds the next step, or chooses among them all and returns -ENOENT. */
int undo_plan_next(struct undo *undo);

int undo_check(struct op *op, struct undo *undo, struct undo_step *step);

/* Notes why it cannot go on. The path is that of `ino`, with `name` after it if that is given. */
void undo_refuse(struct undo *undo, int refusal, uint64_t ino, const char *name);

static inline struct overlay undo_from(const struct undo *undo)
{
    return (struct overlay){.base = &undo->from.tree};
}

static inline struct overlay undo_to(const struct undo *undo)
{
    return (struct overlay){.base = &undo->to.tree};
}

static inline bool undo_moves(const struct undo_step *step)
{
    return step->comes || step->goes || (step->aspects & ASPECT_NAMES);
}
