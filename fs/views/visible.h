/*
 * Which names a report may show to a user: those in directories that they can reach and read, and
 * those that their transaction has used. A path stops at the first other name, with HIDDEN_NAME.
 */
#pragma once

#include "fs/state.h"
#include "fs/views/op.h"

#define HIDDEN_NAME "?"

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
void visible_note_name(struct op *op, const struct inode *dir, const char *name, bool linked);
void visible_note_listing(struct op *op, uint64_t dir);

/* Whether the name is one that the onlooker's transaction has used, where that was worth noting. */
bool visible_was_used(const struct fs *fs, const struct onlooker *who, uint64_t dir,
                      const char *name);

/* Whether the onlooker may see this name, provided that they may see the path of `dir`. */
bool visible_name(const struct fs *fs, const struct overlay *sees, const struct onlooker *who,
                  uint64_t dir, const char *name);
