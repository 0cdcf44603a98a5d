/* Directory entries, and the links that lead back from an inode to them. */
#pragma once

#include "fs/records/schema.h"
#include "txn/txn.h"

/* The first entry of `dir` with a position from `from` up to and including `last`, or -ENOENT. */
int entry_seek(const struct overlay *sees, uint64_t dir, uint64_t from, uint64_t last,
               struct entry *entry);

/* The same, with the entries that lie in `more` too, unless that is NULL. */
int entry_seek_with(const struct overlay *sees, const struct tree *more, uint64_t dir,
                    uint64_t from, uint64_t last, struct entry *entry);

/* Walks the names of an inode; `*position` starts at 0. -ENOENT after the last. */
int link_seek(const struct overlay *sees, uint64_t ino, uint64_t *position, struct entry *link);

/* The root and orphans are their own parents. */
int entry_parent(const struct overlay *sees, uint64_t dir, uint64_t *parent);

int entry_put(struct txn *txn, const struct entry *entry);
int link_put(struct txn *txn, const struct entry *entry);

/* Deletes the link too. */
int entry_delete(struct txn *txn, const struct entry *entry);

/* Climbs from an inode to the root by first names. A damaged image can make that a cycle. */
struct ascent {
    uint64_t ino;
    uint64_t steps, mark;
};

static inline struct ascent ascent_from(uint64_t ino)
{
    return (struct ascent){.ino = ino, .mark = ino};
}

/* Gives the link of `ino`, and moves `ino` to its directory. -ENOENT at the top. */
int ascend(const struct overlay *sees, struct ascent *ascent, struct entry *link);
