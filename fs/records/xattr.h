/* Extended attributes as items. Whoever changes one has claimed the inode's, and saves the inode.
 */
#pragma once

#include "fs/records/schema.h"
#include "txn/txn.h"

#define CAPABILITY_XATTR "security.capability"

/* How many items a value of this size takes. */
size_t xattr_parts(size_t size);

/* Returns the size, and with `room` 0 only measures. */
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
