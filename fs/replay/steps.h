/* The state of a replay, and how its phases find their way among its steps and versions. */
#pragma once

#include "fs/ops/renewal.h"
#include "fs/records/place.h"
#include "fs/records/version.h"
#include "fs/views/op.h"
#include "fs/views/selection.h"

#define NO_LINK UINT64_MAX

/* A `struct inode_change`, aimed at the present tree. Names are given by the minor keys of their
 * links.
 */
struct replay_step {
    uint64_t ino;
    uint64_t lost;   /* a name of `ino`, or NO_LINK */
    uint64_t source; /* what `ino` is to be like, in `to`; another inode only under force */
    uint64_t gained; /* a name of `source`, or NO_LINK; */
    uint64_t dir;    /* and where it goes, which may be the twin of the link's directory */
    uint8_t aspects; /* only if it has neither name */
    bool is_dir, is_chosen;
    bool is_refreshed; /* `ino` is a git index that has replaced the one of `from` */
};

enum replay_phase {
    REPLAY_PLAN,
    REPLAY_CHECK,
    REPLAY_CHANGE,
};

/* The last directory of a version whose path was looked up in the present tree; and what is there.
 */
struct last_lookup {
    uint64_t dir, found;
};

/* A directory that has taken another's place, and how far their entries have been compared. */
struct succession {
    uint64_t dir, former, position;
};

struct replay {
    /* The caller sets these, and the rest starts as zeros. */
    struct view *view;
    struct overlay from, to;
    struct selection selection;
    enum doom_cause cause; /* of a conflict, */
    const char *rival;     /* and whom it is with, in words */
    /*
     * An undo follows a file that later work has moved, unless another has taken its place. Else
     * each path must be as in `from`, and directories get the times that they have in `to`.
     */
    bool is_undo;
    bool is_resumed;        /* a part of it may have been done already */
    bool is_trusted;        /* it needs no check, and no new times */
    bool keeps_times;       /* every inode gets all the times that it has in `to` */
    bool is_forced;         /* replay_force() will follow the choice */
    bool takes_what_it_can; /* a step that cannot go alone is left out, and an open file is in the
                               way */
    uint64_t
        since; /* in nanoseconds: what `from` lacks is no later work unless it has changed since */
    ARRAY(uint64_t) spared; /* in order: inodes that are not to change */
    time_t began; /* unless 0: times in `to` from this one on were the clock's, not chosen */

    ARRAY(struct replay_step) steps; /* in order of `ino`, and then of `lost` */
    ARRAY(uint64_t) timed;           /* the inodes that may get the times of `to` */
    renewals renewals;               /* the files that get the present time */
    ARRAY(struct succession) successions;
    struct overlay unforced; /* what `from` was, if it has been forced; else it has no base */
    bool leaves_some;        /* of the change, for want of being chosen */

    unsigned phase;
    size_t done;         /* steps, or renewals, in this phase */
    struct key next;     /* where the work on that step's items goes on */
    uint64_t planned;    /* the last inode that the plan has looked at */
    struct timespec now; /* when this phase began */
    int refusal;         /* -EDEADLK after a conflict, or -EACCES */
    uint64_t open_dir;   /* the last one that the caller was found able to reach */
    struct last_lookup of_from, of_to, of_result;
};

static inline struct overlay replay_now(const struct replay *replay)
{
    return overlay_beneath(&replay->view->txn->sees);
}

static inline uint64_t replay_link_of(const struct replay *replay, const struct entry *link)
{
    return link_hash(replay->view->fs->seed, link->dir, link->name);
}

static inline bool step_loses(const struct replay_step *step)
{
    return step->lost != NO_LINK;
}

static inline bool step_gains(const struct replay_step *step)
{
    return step->gained != NO_LINK;
}

static inline bool step_is_chosen(const struct replay_step *step)
{
    return step && step->is_chosen;
}

void replay_sort(struct replay *replay);

/* These give NULL if there is none: the first step of an inode, and the one after a step, */
struct replay_step *replay_first_step(const struct replay *replay, uint64_t ino);
struct replay_step *replay_next_step(const struct replay *replay, struct replay_step *step);
/* the one that takes a name away, the one that gives it, and the one that has the aspects. */
struct replay_step *replay_step_taking(const struct replay *replay, const struct entry *link);
struct replay_step *replay_step_giving(const struct replay *replay, const struct entry *link);
struct replay_step *replay_step_altering(const struct replay *replay, uint64_t ino);

#define replay_each_step(step, replay, ino)                                    \
    for (struct replay_step * (step) = replay_first_step(replay, ino); (step); \
         (step) = replay_next_step(replay, step))

/* The name that a step takes away, and the one that it gives, as it will be. */
int replay_lost_name(const struct replay *replay, const struct replay_step *step,
                     struct entry *link);
int replay_gained_name(const struct replay *replay, const struct replay_step *step,
                       struct entry *link);

/* 1 if the link's inode has that name in the version, 0 if not. */
int replay_has_link(const struct replay *replay, const struct overlay *sees,
                    const struct entry *link);

/* What has the link's name in its directory. No such directory is no error: nothing `exists`. */
int replay_look(const struct replay *replay, const struct overlay *sees, const struct entry *link,
                struct place *place);

/* The same for the path that the link has in `version`. `last` may be NULL. */
int replay_look_by_path(const struct replay *replay, const struct overlay *sees,
                        const struct overlay *version, const struct entry *link,
                        struct last_lookup *last, struct place *place);

/* The directory of `to` that is, or has replaced, this one of `from`; 0 if none has. */
int replay_find_twin(const struct replay *replay, uint64_t dir, uint64_t *twin);

/* Visits the other names that SQLite would give the files of one database with this one. */
int replay_each_companion(const struct entry *link,
                          int (*visit)(void *context, const struct entry *link), void *context);

/* Where the inode has no name, gives one whose `nlink` is 0. */
int replay_read(const struct overlay *sees, uint64_t ino, struct inode *inode);

/* The aspects in which later work has changed an inode that has a name in `from` and now. */
int replay_compare_later(const struct replay *replay, const struct inode *from,
                         const struct inode *now);

/* 1 if the selection lists one of the names that the inode has in any of the three, 0 if not. */
int replay_lists(struct replay *replay, uint64_t ino);

/* Notes why it cannot go on. The path is that of `ino`, with `name` after it if that is given. */
void replay_refuse(struct replay *replay, int refusal, uint64_t ino, const char *name);
