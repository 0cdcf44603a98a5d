/* The ioctls that only the command and the library make. They may change with any release. */
#pragma once

#include "fs/pactfs_ioctl.h"
#include "fs/protocol.h"

/*
 * EINVAL unless `protocol` is the daemon's PACTFS_PROTOCOL. The build makes that number from the
 * text of this header and of pactfs_ioctl.h, so that no change to either goes unnoticed.
 */
struct pactfs_ioc_hello {
    uint32_t version;
    uint32_t protocol;
};

/*
 * The transaction is to commit what it has at this moment, or nothing: after a later change its
 * commit is ESTALE. On a descriptor in a named transaction's history/0/after, the same goes for
 * the MERGE that the transaction is to make of that version. In both cases the paths that then
 * choose a part are the answers of a review.
 */
#define PACTFS_GUARD_REVIEWED 1U
/* Its commit is ETXTBSY while a file that it has changed is open for writing in its view. */
#define PACTFS_GUARD_CLOSED 2U

struct pactfs_ioc_guard {
    uint32_t version;
    uint32_t flags;
    uint64_t id;
};

/* As the `id` of PACTFS_QUERY_BACKUP: leaves out named transactions and rescued files. */
#define PACTFS_BACKUP_SNAPSHOT_ONLY 1U

#define PACTFS_IOC_HELLO _IOW(PACTFS_IOCTL_TYPE, 127, struct pactfs_ioc_hello)
#define PACTFS_IOC_GUARD _IOW(PACTFS_IOCTL_TYPE, 128, struct pactfs_ioc_guard)
