/* The operations on extended attributes, which hold the POSIX ACLs too. */
#pragma once

#include "fs/op.h"

#define CAPABILITY_XATTR "security.capability"

/* Like the system calls, these two return a size, and with `room` 0 only measure. */
ssize_t fs_getxattr(struct op *op, uint64_t ino, const char *name, void *value, size_t room);
ssize_t fs_listxattr(struct op *op, uint64_t ino, char *names, size_t room);

/* `flags` are those of setxattr(2). */
int fs_setxattr(struct op *op, uint64_t ino, const char *name, const void *value, size_t size,
                int flags);
int fs_removexattr(struct op *op, uint64_t ino, const char *name);

/* For other operations, which have claimed the inode's attributes and save the inode themselves. */
ssize_t xattr_read(const struct overlay *sees, uint64_t seed, const struct inode *inode,
                   const char *name, void *value, size_t room);
int xattr_write(struct txn *txn, struct inode *inode, const char *name, const void *value,
                size_t size);
int xattr_erase(struct txn *txn, const struct inode *inode, const char *name);

/* Puts together the value whose first part has this key and head. */
int xattr_gather(const struct overlay *sees, struct key key, const struct xattr_head *head,
                 uint8_t *value);

/* Walks the names; `*position` starts at 0. -ENOENT after the last. */
int xattr_next(const struct overlay *sees, uint64_t ino, uint64_t *position,
               char name[XATTR_NAME_MAX + 1]);
