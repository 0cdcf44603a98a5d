/* What the handlers of the ioctls share. */
#pragma once

#include "fs/control/ioctl_request.h"
#include "fs/fuse/waiting/call.h"
#include "fs/ops/rescued.h"

static inline int ioctl_reply(struct call *call, const void *data, size_t size)
{
    fuse_reply_ioctl(call->req, 0, data, size);
    return 0;
}

static inline struct asker ioctl_asker(const struct call *call)
{
    return (struct asker){call->op.caller, call_by_manager(call)};
}

/* Moves the call into the transaction that the request names. */
int ioctl_enter(struct call *call, uint64_t id);

/* PACTFS_IOC_QUERY and PACTFS_IOC_READ: queries.c. */
int ioctl_query(struct call *call, const struct ioctl_request *request);
int ioctl_read_answer(struct call *call);
