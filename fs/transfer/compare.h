/* Comparing a version of the filesystem with a directory of the host, which one is a copy of. */
#pragma once

#include "fs/transfer/watcher.h"
#include "txn/workspace.h"

enum original {
    ORIGINAL_IS_HOST, /* all must be the same, but a file may have further names elsewhere */
    /* A host need not keep every owner and time, and what the user may not read is passed over. */
    ORIGINAL_IS_IMAGE,
};

/*
 * 0 if they hold the same, byte for byte. Otherwise `problem` is to follow `*culprit`, which is
 * NULL, or, from malloc, a path below `dir`. The caller holds the store's mutex.
 */
int compare_with_host(const struct overlay *sees, int dir, enum original original,
                      const struct watcher *watcher, char **culprit, struct problem *problem);
