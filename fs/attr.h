/* The operations on an inode's attributes. */
#pragma once

#include "fs/op.h"

int fs_getattr(struct op *op, uint64_t ino, struct inode *inode);

enum attr_field {
    ATTR_MODE = 1,
    ATTR_UID = 2,
    ATTR_GID = 4,
    ATTR_SIZE = 8,
    ATTR_ATIME = 16,
    ATTR_MTIME = 32,
    ATTR_CLEAR_SETID = 64,
};

/* Sets `fields` from `inode`, then fills all of it in. A time may have UTIME_NOW as nanoseconds. */
int fs_setattr(struct op *op, uint64_t ino, unsigned fields, struct inode *inode);

/*
 * For operations that change data. Claims the attributes if there is a privilege to take away;
 * after all other claims, attr_drop_privileges() does so. `clear_setid` as WRITE_CLEAR_SETID.
 */
int attr_claim_privileges(struct txn *txn, const struct inode *inode, bool clear_setid);
int attr_drop_privileges(struct txn *txn, struct inode *inode, bool clear_setid);

/* fs_setattr() within an operation that has started. */
int attr_set(struct op *op, uint64_t ino, unsigned fields, struct inode *inode);
