#pragma once

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

/*
 * -EROFS if the directory was opened through a read-only mount. The kernel passes an ioctl on all
 * the same, and does not tell the daemon which mount it came through.
 */
static inline int mount_point_check_writable(int dir)
{
    if (!faccessat(dir, ".", W_OK, 0)) /* settles most cases without a request to the daemon */
        return 0;
    struct statvfs st;
    if (fstatvfs(dir, &st))
        return -errno;
    return st.f_flag & ST_RDONLY ? -EROFS : 0;
}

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
