/* Making an image that holds a copy of a directory of the host. */
#pragma once

#include "fs/transfer/new_image.h"
#include "fs/transfer/watcher.h"

/*
 * Formats and fills the new image. Whatever cannot be copied exactly is a failure. The new image,
 * and the file that it replaces, are left out if they lie in `dir`. `*culprit` becomes NULL, or,
 * from malloc, the path below `dir` that the failure is about.
 */
int import_tree(struct new_image *made, uint64_t max_bytes, int dir, const struct watcher *watcher,
                char **culprit, struct problem *problem);
