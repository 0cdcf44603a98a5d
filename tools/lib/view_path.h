/* The paths of views, which nest: MOUNT/.pactfs/txn/NAME/.pactfs/txn/ID. Not installed. */
#pragma once

#include <string.h>

#include "fs/pactfs_ioctl.h"

#define VIEW_PATH_STEP "/" PACTFS_TXN_DIR "/"

/* How much of what follows a mount point leads to the root of a view; 0 if none. */
static inline size_t view_path_length(const char *below)
{
    const size_t step = strlen(VIEW_PATH_STEP);
    size_t length = 0;
    while (!strncmp(below + length, VIEW_PATH_STEP, step) && below[length + step])
        length += step + strcspn(below + length + step, "/");
    return length;
}
