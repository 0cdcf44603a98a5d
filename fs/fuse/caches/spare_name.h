/*
 * How an errand reaches an inode that the kernel knows, without a path: by a name in MOUNT/.pactfs
 * that is there for errands only. A directory has one name at most, so the kernel moves it there.
 */
#pragma once

#include "fs/fuse/waiting/errand.h"

struct spare_name {
    uint64_t txn; /* whose view it is in; 0 for the plain one */
    uint64_t ino;
};

/* These two go without the mutex. The first returns as open(2), and leaves no name behind. */
int spare_name_open(struct errand *errand, struct spare_name name, int flags);

/* Moves a directory there. */
bool spare_name_move_in(const struct errand *errand, struct spare_name name);

/* For an errand's `serve`. */
int spare_name_serve(struct call *call);
