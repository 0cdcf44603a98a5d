#include "fs/fuse/requests/reply.h"

int reply_status(struct call *call, int err)
{
    if (!err)
        fuse_reply_err(call->req, 0);
    return err;
}
