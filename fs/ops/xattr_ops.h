/* The operations on extended attributes, which hold the POSIX ACLs too. */
#pragma once

#include "fs/views/op.h"

/* Like the system calls, these two return a size, and with `room` 0 only measure. */
ssize_t fs_getxattr(struct op *op, uint64_t ino, const char *name, void *value, size_t room);
ssize_t fs_listxattr(struct op *op, uint64_t ino, char *names, size_t room);

/* `flags` are those of setxattr(2). */
int fs_setxattr(struct op *op, uint64_t ino, const char *name, const void *value, size_t size,
                int flags);
int fs_removexattr(struct op *op, uint64_t ino, const char *name);
