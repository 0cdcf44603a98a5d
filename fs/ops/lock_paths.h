/* Conservative locking: a transaction names its locks, and gets them together. */
#pragma once

#include "fs/views/op.h"

struct path_lock {
    const char *path;
    bool exclusive;
};

/* Takes all of the locks or waits with none, checking the caller's permissions. See op.h. */
int fs_lock_paths(struct op *op, uint64_t dir, const struct path_lock *locks, size_t count);
