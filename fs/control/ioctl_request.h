/* Decoding the ioctls of pactfs_ioctl.h. Their bytes are untrusted. */
#pragma once

#include "fs/ops/lock_paths.h"
#include "fs/private_ioctl.h"
#include "fs/views/path.h"
#include "txn/txn.h"

#define REQUEST_LOCKS_MAX (sizeof(((struct pactfs_ioc_lock *)0)->paths) / 2)

/* The strings point into the bytes that were decoded. */
struct ioctl_request {
    unsigned command;
    uint64_t id;
    uint32_t what; /* PACTFS_QUERY_, _SNAPSHOT_, _RESCUE_ and so on */
    const char *name, *since;
    uint64_t file;  /* a rescued one, */
    uint32_t link;  /* and which of its names */
    uint64_t entry; /* of the history; or a savepoint */
    uint32_t flags; /* of PACTFS_IOC_HISTORY */
    struct string_row strings;
    bool detached, same_inodes, recorded, nested, warm, force, excepts;
    struct txn_options options;
    size_t lock_count;
    struct path_lock locks[REQUEST_LOCKS_MAX];
};

/* -ENOTTY for an ioctl that is not ours, -EINVAL for a malformed one. */
int ioctl_request_decode(unsigned command, const void *bytes, size_t size,
                         struct ioctl_request *request);

/* Whether it is for changing the image. Of a commit, only its transaction can tell. */
bool ioctl_request_writes(const struct ioctl_request *request);
