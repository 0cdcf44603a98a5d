/* What the operations on names have in common. */
#pragma once

#include "fs/records/place.h"
#include "fs/views/op.h"
#include "txn/claims.h"

/* Finds what the name leads to, if anything. */
int dir_look(struct op *op, uint64_t dir, const char *name, struct place *place);

/*
 * The same, and claims the name; with ACCESS_READ, the attributes found too. With ACCESS_WRITE, the
 * directory must still exist.
 */
int dir_find(struct op *op, uint64_t dir, const char *name, enum access access,
             struct place *place);

/* -ENOSPC, or -EPERM for the control directory's name, unless a new entry can go there. */
int dir_check_vacant(const struct place *place);

/* The first entry at or after `from`, with those of uncommitted files in the plain view. */
int dir_next(struct op *op, uint64_t dir, uint64_t from, uint64_t last, struct entry *entry);

/* 0, or -ENOTEMPTY. The caller has claimed the directory's tree. */
int dir_check_empty(struct op *op, uint64_t dir);

/* Updates the directory's times, and its link count by the change in its subdirectories. */
int dir_touch(struct op *op, uint64_t dir, int subdirectories);

/* Makes the place name the inode. */
int dir_enter(struct op *op, struct place *place, const struct inode *inode);

/* Changes an inode's link count, and its ctime. With none left it becomes an orphan. */
int dir_count_link(struct op *op, struct inode *inode, int change);

/*
 * Before an inode's names change, in the plain view: commits the session that created it, so that
 * it has a committed name to change; with `always`, any session. Without, the inode is to lose a
 * name, which the history may want to be ready for.
 */
int dir_settle(struct op *op, uint64_t ino, bool always);
