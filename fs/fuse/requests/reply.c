#include "fs/fuse/requests/reply.h"

#include "fs/fuse/caches/policy.h"

int reply_status(struct call *call, int err)
{
    if (!err)
        fuse_reply_err(call->req, 0);
    return err;
}

int reply_entry(struct call *call, struct view *view, fuse_ino_t dir, const struct inode *inode)
{
    struct node *node = node_look_up(call->server, view, inode->ino, dir);
    if (!node)
        return -ENOMEM;
    struct fuse_entry_param entry = node_entry(call->server, node, inode);
    if (fuse_reply_entry(call->req, &entry))
        node_forget(call->server, node, 1);
    return 0;
}
