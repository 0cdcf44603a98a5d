/*
 * Which names a report may show to a user: those in directories that they can reach and read, and
 * those that their transaction has used. A path stops at the first other name, with SIGHT_HIDDEN.
 */
#pragma once

#include "fs/state.h"
#include "fs/views/op.h"

#define SIGHT_HIDDEN "?"

struct onlooker {
    uid_t uid;
    bool sees_all;
    const struct txn *txn;       /* theirs, or NULL */
    const struct caller *caller; /* or NULL, and then no group's permissions count */
};

static inline struct onlooker onlooker_of(const struct txn *txn)
{
    return (struct onlooker){txn->options.uid, txn->options.uid == 0, txn};
}

/* The kernel has let the caller look `name` up in `dir`; `linked` if that file has others. */
void sight_note_name(struct op *op, const struct inode *dir, const char *name, bool linked);
void sight_note_listing(struct op *op, uint64_t dir);

/* Whether the name is one that the onlooker's transaction has used, where that was worth noting. */
bool sight_has_used(const struct fs *fs, const struct onlooker *who, uint64_t dir,
                    const char *name);

/* Whether the onlooker may see this name, provided that they may see the path of `dir`. */
bool sight_shows(const struct fs *fs, const struct overlay *sees, const struct onlooker *who,
                 uint64_t dir, const char *name);
