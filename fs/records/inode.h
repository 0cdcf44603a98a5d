/*
 * Reading and changing inodes. A change is stored as a patch of just the fields that differ, so
 * that transactions which touch one inode in different ways both commit: counts add up, and
 * times take the later value.
 */
#pragma once

#include "fs/records/schema.h"
#include "txn/txn.h"

/* -ESTALE if there is no such inode. */
int inode_read(const struct overlay *sees, uint64_t ino, struct inode *inode);

/* Stores a whole inode: a new one. */
int inode_put(struct txn *txn, const struct inode *inode);

/* `mtime_chosen`: the caller set the mtime to a value of its own, which wins any merge. */
int inode_save(struct txn *txn, const struct inode *before, const struct inode *after,
               bool mtime_chosen);

merge_fn inode_merge;

/* Whether the transaction made this inode, so that nobody else can know of it. */
bool inode_is_new(const struct txn *txn, uint64_t ino);

static inline bool inode_has_links(const struct inode *inode)
{
    return !S_ISDIR(inode->mode) && inode->nlink > 1;
}

/* The first release would hand that of any other kind of file to mknod(2). */
static inline void inode_set_birth(struct inode *inode)
{
    if (inode->ctime.tv_sec < 0 ||
        !(S_ISREG(inode->mode) || S_ISDIR(inode->mode) || S_ISLNK(inode->mode)))
        return;
    inode->flags |= INODE_HAS_BIRTH;
    inode->birth = (uint64_t)inode->ctime.tv_sec * SECOND + (uint64_t)inode->ctime.tv_nsec;
}

/* The same for a git index and for the refreshes that replace it, which are given this birth. */
static inline uint64_t inode_lineage(const struct inode *inode)
{
    return inode->flags & INODE_HAS_BIRTH ? inode->birth : inode->ino;
}

static inline bool time_equal(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

static inline bool time_is_earlier(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec < b.tv_sec : a.tv_nsec < b.tv_nsec;
}

/* The first from `ino` on that has a name and can be read. */
bool inode_seek_named(const struct tree *files, uint64_t ino, struct inode *inode);
