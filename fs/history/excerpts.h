/*
 * The two sides of an entry that keeps only what it changed. Each is a small files tree with those
 * inodes, as they were before or after, and with the directories that lead to them. Such a
 * directory is the same on both sides, so comparing the two finds just the entry's changes.
 */
#pragma once

#include "fs/records/history_entry.h"
#include "fs/state.h"

enum side {
    SIDE_BEFORE,
    SIDE_AFTER,
    SIDES,
};

/* Where the items of an inode can be read, and under which number. With no `sees` it has no name.
 */
struct inode_state {
    const struct overlay *sees;
    uint64_t as;
};

/* Knows what the directories above an inode are to be like, on each side. */
struct surroundings {
    struct inode_state (*find)(const struct surroundings *surroundings, uint64_t dir,
                               enum side side);
};

struct excerpts {
    struct fs *fs;
    struct tree tree[SIDES];
    struct txn *txn[SIDES]; /* have what is not in the trees yet */
};

/* Empty ones, or with `entry`, those that it has. They must not move. End them even after failing.
 */
int excerpts_begin(struct fs *fs, const struct history_entry *entry, struct excerpts *excerpts);
void excerpts_end(struct excerpts *excerpts);

static inline const struct overlay *excerpts_side(const struct excerpts *excerpts, enum side side)
{
    return &excerpts->txn[side]->sees;
}

/* 1 if either side has the inode, 0 if not. */
int excerpts_have(const struct excerpts *excerpts, uint64_t ino);

/* Takes away its names, so that others may have them before it gets its new ones. */
int excerpts_unname(struct excerpts *excerpts, enum side side, uint64_t ino);

/* Whatever else has one of its names on that side goes. */
int excerpts_put(struct excerpts *excerpts, enum side side, uint64_t ino, struct inode_state state,
                 const struct surroundings *surroundings);

/* Makes the inode `ino` of the transaction like the state, but for the entries of a directory. */
int excerpts_copy_inode(struct txn *txn, uint64_t ino, struct inode_state state);

/* The pages that the file has only before, and only after. */
int excerpts_count_own(const struct overlay *before, const struct overlay *after, uint64_t ino,
                       uint64_t pages[SIDES]);

/* Sets the entry's `weight` from two versions. */
int excerpts_weigh(const struct overlay *before, const struct overlay *after,
                   struct history_entry *entry);
