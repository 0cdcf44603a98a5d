/* The operations on an inode's attributes. */
#pragma once

#include "fs/views/op.h"
#include "txn/txn.h"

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
 * after all other claims, attr_drop_privileges() does so. `setid` has the bits of the mode to
 * clear.
 */
int attr_claim_privileges(struct txn *txn, const struct inode *inode, mode_t setid);
int attr_drop_privileges(struct txn *txn, struct inode *inode, mode_t setid);

/* The set-id bits that go when a caller who is not privileged to keep them changes the file. */
mode_t attr_setid_to_clear(const struct caller *caller, const struct inode *inode);

/* fs_setattr() within an operation that has started. */
int attr_set(struct op *op, uint64_t ino, unsigned fields, struct inode *inode);
