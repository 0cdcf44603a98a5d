/* The requests for attributes, extended attributes and link targets. */
#include "fs/fs.h"
#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/open_files.h"
#include "fs/fuse/caches/policy.h"
#include "fs/fuse/kernel/process.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/requests/control_dir.h"
#include "fs/fuse/requests/reply.h"
#include "fs/fuse/requests/requests.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/ops/attr.h"
#include "fs/ops/file.h"
#include "fs/ops/xattr_ops.h"
#include "fs/records/acl.h"

static int reply_attributes(struct call *call, const struct inode *inode)
{
    struct stat st;
    double seconds = node_attributes(call->node, inode, &st);
    if (call->opcode == WIRE_STATX)
        wire_reply_statx(call->req, &st, inode->birth, seconds);
    else
        fuse_reply_attr(call->req, &st, seconds);
    return 0;
}

static int get_attributes(struct call *call)
{
    struct node *node = call->node;
    struct inode inode;
    if (node_is_control(node)) {
        control_dir_attributes(call->server, node->ino, &inode);
        return reply_attributes(call, &inode);
    }
    int err = open_files_admit(call);
    if (!err)
        err = retry_wait(call);
    if (!err)
        err = fs_getattr(&call->op, node->ino, &inode);
    if (!err && node->mappers && inode_is_one_hole(&inode)) {
        invalidate_pages(call->worker, node, 0, 0);
        err = fs_getattr(&call->op, node->ino, &inode);
    }
    return err ? err : reply_attributes(call, &inode);
}

static void on_getattr(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)info;
    struct call call = call_on(req, id, get_attributes);
    call_run(&call);
}

/* The kernel went by the owner that it has cached, whom a commit may just have replaced. */
static int confirm_owner(struct call *call)
{
    const struct caller *caller = &call->op.caller;
    if (caller->uid == 0 || !call_is_plain(call))
        return 0;
    struct op op = op_in(call->op.view, *caller);
    struct inode inode;
    int err = fs_getattr(&op, call->node->ino, &inode);
    if (err || inode.uid == caller->uid || process_may_act_for(caller->pid, inode.uid))
        return err;
    return -EPERM;
}

static int set_attributes(struct call *call)
{
    struct inode inode = call->attributes;
    int err = node_is_control(call->node) ? -EPERM : 0;
    if (!err && (call->flags & (ATTR_MODE | ATTR_UID | ATTR_GID)))
        err = confirm_owner(call);
    if (!err)
        err = fs_setattr(&call->op, call->node->ino, call->flags, &inode);
    return err ? err : reply_attributes(call, &inode);
}

static void on_setattr(fuse_req_t req, fuse_ino_t id, struct stat *st, int given,
                       struct fuse_file_info *info)
{
    static const struct {
        int given;
        unsigned field;
    } fields[] = {
        {FUSE_SET_ATTR_MODE, ATTR_MODE},
        {FUSE_SET_ATTR_UID, ATTR_UID},
        {FUSE_SET_ATTR_GID, ATTR_GID},
        {FUSE_SET_ATTR_SIZE, ATTR_SIZE},
        {FUSE_SET_ATTR_ATIME, ATTR_ATIME},
        {FUSE_SET_ATTR_MTIME, ATTR_MTIME},
        {FUSE_SET_ATTR_KILL_SUID, ATTR_CLEAR_SETID},
    };
    (void)info;
    struct call call = call_on(req, id, set_attributes);
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        call.flags |= given & fields[i].given ? fields[i].field : 0;
    const struct timespec now = {.tv_nsec = UTIME_NOW};
    call.attributes = (struct inode){
        .mode = st->st_mode,
        .uid = st->st_uid,
        .gid = st->st_gid,
        .size = (uint64_t)st->st_size,
        .atime = given & FUSE_SET_ATTR_ATIME_NOW ? now : st->st_atim,
        .mtime = given & FUSE_SET_ATTR_MTIME_NOW ? now : st->st_mtim,
    };
    call_run(&call);
}

static int read_link(struct call *call)
{
    char *target = (char *)call->worker->scratch;
    int err = fs_readlink(&call->op, call->node->ino, target);
    if (!err)
        fuse_reply_readlink(call->req, target);
    return err;
}

static void on_readlink(fuse_req_t req, fuse_ino_t id)
{
    struct call call = call_on(req, id, read_link);
    call_run(&call);
}

/* Without a name, lists them all. */
static int read_xattr(struct call *call)
{
    char *buffer = (char *)call->worker->scratch;
    uint64_t ino = call->node->ino;
    ssize_t size = call->name ? -ENODATA : 0;
    if (open_files_admit(call)) /* the kernel keeps ACLs */
        return -EWAITING;
    if (!node_is_control(call->node))
        size = call->name ? fs_getxattr(&call->op, ino, call->name, buffer, call->size)
                          : fs_listxattr(&call->op, ino, buffer, call->size);
    if (size < 0)
        return (int)size;
    if (call->size)
        fuse_reply_buf(call->req, buffer, (size_t)size);
    else
        fuse_reply_xattr(call->req, (size_t)size);
    return 0;
}

static void on_getxattr(fuse_req_t req, fuse_ino_t id, const char *name, size_t room)
{
    struct call call = call_on(req, id, read_xattr);
    call.name = name;
    call.size = MIN(room, IO_BYTES_MAX);
    call_run(&call);
}

static void on_listxattr(fuse_req_t req, fuse_ino_t id, size_t room)
{
    on_getxattr(req, id, NULL, room);
}

/* Without data, removes it. */
static int change_xattr(struct call *call)
{
    uint64_t ino = call->node->ino;
    if (node_is_control(call->node))
        return -EPERM;
    int err = acl_is_named(call->name) ? confirm_owner(call) : 0;
    if (err)
        return err;
    return reply_status(call, call->data ? fs_setxattr(&call->op, ino, call->name, call->data,
                                                       call->size, (int)call->flags)
                                         : fs_removexattr(&call->op, ino, call->name));
}

static void on_setxattr(fuse_req_t req, fuse_ino_t id, const char *name, const char *value,
                        size_t size, int flags)
{
    struct call call = call_on(req, id, change_xattr);
    call.name = name;
    call.data = value;
    call.size = size;
    call.flags = (unsigned)flags;
    call_run(&call);
}

static void on_removexattr(fuse_req_t req, fuse_ino_t id, const char *name)
{
    on_setxattr(req, id, name, NULL, 0, 0);
}

/* Inodes are limited only by space, so one is counted as free for each page that is. */
static int measure(struct call *call)
{
    /* Answered, umount(8) takes the type to be plain "fuse", and misses its helper for ours. */
    if (process_is_named(call->op.caller.pid, "umount"))
        return -EOPNOTSUPP;
    if (call_await_forgets(call))
        return -EWAITING;
    breath_allow(call->server->fs->store);
    uint64_t inodes = fs_count_inodes(call->server->fs);
    breath_forbid(call->server->fs->store);
    struct store_usage usage = store_usage(call->server->fs->store);
    struct statvfs st = {
        .f_bsize = PAGE_BYTES,
        .f_frsize = PAGE_BYTES,
        .f_blocks = usage.total,
        .f_bfree = usage.total - usage.used,
        .f_bavail = usage.available,
        .f_files = inodes + usage.available,
        .f_ffree = usage.available,
        .f_namemax = NAME_MAX,
    };
    fuse_reply_statfs(call->req, &st);
    return 0;
}

static void on_statfs(fuse_req_t req, fuse_ino_t id)
{
    struct call call = call_on(req, id, measure);
    call_run(&call);
}

void attr_calls_register(struct fuse_lowlevel_ops *ops)
{
    ops->getattr = on_getattr;
    ops->setattr = on_setattr;
    ops->readlink = on_readlink;
    ops->getxattr = on_getxattr;
    ops->listxattr = on_listxattr;
    ops->setxattr = on_setxattr;
    ops->removexattr = on_removexattr;
    ops->statfs = on_statfs;
}
