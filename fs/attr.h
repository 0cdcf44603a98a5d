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
