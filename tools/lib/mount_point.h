#pragma once

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

/* Cuts a resolved path down to its mount point; "" stands for the root. */
static inline int mount_point_cut(char *path)
{
    for (char *slash; (slash = strrchr(path, '/')); *slash = '\0') {
        struct statx st;
        if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &st))
            return -errno;
        if (st.stx_attributes & STATX_ATTR_MOUNT_ROOT)
            break;
    }
    return 0;
}
