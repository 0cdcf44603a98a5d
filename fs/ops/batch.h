/*
 * The steps of a list that is applied as one transaction. The kernel has not walked their paths, so
 * the permissions are checked here.
 */
#pragma once

#include "fs/views/op.h"

enum batch_action {
    BATCH_WRITE = 1,
    BATCH_MKDIR,
    BATCH_RENAME,
    BATCH_REMOVE,
    BATCH_IF_ABSENT,
    BATCH_IF_UNCHANGED,
};

struct batch_step {
    enum batch_action action;
    mode_t mode;
    const char *path;
    const uint8_t *data; /* for a rename, the new path */
    size_t size;         /* at most IO_BYTES_MAX */
};

/* The directory of the step before, to spare walking to it again. All zeros is none. */
struct batch_trail {
    const char *path;
    size_t length;
    struct inode dir;
};

/* In a transaction's view. After -EWAITING it can be run again. */
int batch_run_step(struct op *op, const struct batch_step *step, struct batch_trail *trail);
