/* The requests that read and change file data. */
#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/policy.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/requests/batch_calls.h"
#include "fs/fuse/requests/control_dir.h"
#include "fs/fuse/requests/reply.h"
#include "fs/fuse/requests/requests.h"
#include "fs/fuse/waiting/durable.h"
#include "fs/fuse/waiting/late_closes.h"
#include "fs/fuse/waiting/strict.h"
#include "fs/ops/file.h"
#include "txn/claims.h"

/* A read this large, or one after a slow one, runs without the mutex. */
#define LARGE_READ_BYTES (64 * KIB)
/* After this many pages a file is being read through, and may as well be read ahead. */
#define EXACT_READS_MAX 64

static int refuse(struct call *call)
{
    (void)call;
    return -EPERM;
}

/* The one regular file of the control directory is in no tree, and has a handler of its own. */
static void run(struct call *call, int (*for_control)(struct call *call))
{
    if (node_is_control(call->node) || (call->other && node_is_control(call->other)))
        call->handler = for_control;
    call_run(call);
}

/*
 * Read-ahead would claim pages that the program never asked for, and so make two transactions that
 * update different pages conflict. Refused it, the kernel asks for just the page it needs.
 */
static bool refuses_read_ahead(const struct call *call)
{
    const struct txn *txn = call->op.view->txn;
    struct handle *handle = call->handle;
    if (!txn || txn->state != TXN_ACTIVE || !txn_needs_claim(txn, ACCESS_READ) || handle->direct ||
        (handle->flags & O_ACCMODE) != O_RDWR || (call->flags & O_DIRECT) ||
        call->node->exact_reads == EXACT_READS_MAX)
        return false;
    /* Asked again for the same place, it wants no less: its pages may be larger than they seem. */
    bool ahead =
        call->size > call->server->kernel->page_bytes && handle->refused != call->offset + 1;
    handle->refused = ahead ? call->offset + 1 : 0;
    call->node->exact_reads += !ahead;
    return ahead;
}

static int read_and_reply(struct call *call)
{
    struct server *server = call->server;
    struct read_request read = {call->offset, call->size, call->worker->scratch};
    read.may_unlock = (call->size >= LARGE_READ_BYTES || workers_expect_disk(server)) &&
                      !server->fs->store->breaths.is_taken;
    if (read.may_unlock && workers_should_share(server))
        worker_step_aside(call->worker);
    uint64_t began = clock_now();
    int err = fs_read(&call->op, call->node->ino, &read);
    /* The kernel hides the errors of reading ahead, and may do that more than once for one read. */
    if (err == -EDEADLK && !call->handle->direct)
        call->op.view->txn->doom.told = false;
    if (err)
        return err;
    workers_note_read(server, began, read.size);

    if (read.may_unlock)
        store_unlock(server->fs->store);
    wire_reply_data(server, call->req, read.data, read.size);
    if (read.may_unlock)
        store_lock(server->fs->store);
    return 0;
}

static int read_data(struct call *call)
{
    struct server *server = call->server;
    if (call_is_plain(call) && publish_admit_read(call))
        return -EWAITING;
    /* The reply lets the kernel close the file, and forget it. */
    struct node *node = node_hold(call->node);
    unsigned *reads = late_closes_read_begins(server, call->handle);
    node->reads_begun++;
    int err = !call->waited && refuses_read_ahead(call) ? -EAGAIN : read_and_reply(call);
    node->reads_ended++;
    late_closes_read_ends(server, reads);
    node_release(server, node);
    return err;
}

static void on_read(fuse_req_t req, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *info)
{
    struct call call = call_on(req, id, read_data);
    call.handle = handle_of(info);
    call.flags = (unsigned)info->flags;
    call.size = size;
    call.offset = (uint64_t)offset;
    run(&call, batch_calls_read);
}

/* The kernel syncs after a cached O_SYNC write, but leaves a direct one to the daemon. */
static int reply_written(struct call *call, const struct write_request *write)
{
    struct handle *handle = call->handle;
    struct node *node = call->node;
    bool direct = handle->direct && !call->cannot_fail;
    if (write->mode_changed)
        node_expire_attributes(call->server, node);
    if (direct && node->crowded && view_cache_time(node->view) > 0)
        invalidate_pages(call->worker, node, write->offset, write->size);
    if (direct && (call->flags & O_DSYNC) && call_is_plain(call)) {
        int err = fs_commit_file(&call->op, node->ino);
        if (!err)
            durable_reply(call->worker,
                          (struct durable_answer){call->req, DURABLE_WRITE, call->size});
        return err;
    }
    fuse_reply_write(call->req, call->size);
    /* It appended by a stale size, and has cached the bytes in the wrong place. */
    if (!direct && write->offset != call->offset)
        invalidate_pages(call->worker, node, 0, 0);
    return 0;
}

static int write_data(struct call *call)
{
    struct write_request write = {call->offset, call->size, call->data};
    if (call->cannot_fail)
        write.flags = WRITE_FROM_CACHE;
    else
        write.flags = (call->flags & O_APPEND ? WRITE_APPEND : 0) |
                      (call->clears_setid ? WRITE_CLEAR_SETID : 0);
    int err = fs_write(&call->op, call->node->ino, &write);
    if (!err)
        return reply_written(call, &write);
    /* A transaction must not commit without stores that its program believes it has made. */
    struct txn *txn = call->op.view->txn;
    if (call->cannot_fail && err != -EWAITING && txn)
        txn_ruin(txn, err);
    return err;
}

static void on_write(fuse_req_t req, fuse_ino_t id, const char *data, size_t size, off_t offset,
                     struct fuse_file_info *info)
{
    struct call call = call_on(req, id, write_data);
    call.handle = handle_of(info);
    call.flags = (unsigned)info->flags;
    call.data = data;
    call.size = size;
    call.offset = (uint64_t)offset;
    call.cannot_fail = info->writepage;
    call.clears_setid = wire_clears_setid(call.worker->request);
    strict_note_write(call.handle, call.op.caller.pid);
    run(&call, batch_calls_write);
}

/* For these two the kernel does not say whether the caller may keep set-id bits. */
static unsigned setid_flag(const struct call *call)
{
    return call->op.caller.uid == 0 ? 0 : WRITE_CLEAR_SETID;
}

static int allocate(struct call *call)
{
    int err = fs_allocate(&call->op, call->node->ino, (int)call->flags, call->offset, call->size,
                          setid_flag(call));
    if (!err && setid_flag(call))
        node_expire_attributes(call->server, call->node);
    return reply_status(call, err);
}

static void on_fallocate(fuse_req_t req, fuse_ino_t id, int mode, off_t offset, off_t length,
                         struct fuse_file_info *info)
{
    (void)info;
    struct call call = call_on(req, id, allocate);
    call.flags = (unsigned)mode;
    call.offset = (uint64_t)offset;
    call.size = (size_t)length;
    run(&call, refuse);
}

static int copy(struct call *call)
{
    struct view *from = call->other->view != call->node->view ? call->other->view : NULL;
    struct copy_request copy = {call->other->ino,
                                call->other_offset,
                                call->node->ino,
                                call->offset,
                                call->size,
                                setid_flag(call),
                                from};
    int err = fs_copy(&call->op, &copy);
    /* After EXDEV the kernel copies by reading and writing, which can wait but fills the holes. */
    if (err)
        return err == -EAGAIN ? -EXDEV : err;
    if (setid_flag(call))
        node_expire_attributes(call->server, call->node);
    fuse_reply_write(call->req, copy.size);
    return 0;
}

static void on_copy_file_range(fuse_req_t req, fuse_ino_t from, off_t from_offset,
                               struct fuse_file_info *from_info, fuse_ino_t to, off_t to_offset,
                               struct fuse_file_info *to_info, size_t size, int flags)
{
    (void)from_info;
    (void)flags;
    struct call call = call_on(req, to, copy);
    call.other = node_of_id(call.server, from);
    call.other_offset = (uint64_t)from_offset;
    call.offset = (uint64_t)to_offset;
    call.size = size;
    strict_note_write(handle_of(to_info), call.op.caller.pid);
    run(&call, refuse);
}

/*
 * Stores to a mapping may lie in what looks like a hole. Has the kernel write those back that are
 * in the hole at `*offset`, and moves that to its end. False if no data comes after it.
 */
static bool fill_hole(struct call *call, uint64_t *offset)
{
    uint64_t start = *offset;
    int err = fs_seek(&call->op, call->node->ino, SEEK_DATA, offset);
    if (err == -ENXIO || (!err && *offset > start))
        invalidate_pages(call->worker, call->node, start, err ? 0 : *offset - start);
    return !err;
}

static int seek(struct call *call)
{
    /* The kernel checks the sign of every offset but this one. */
    if (call->offset > INT64_MAX)
        return -ENXIO;
    int whence = (int)call->flags;
    uint64_t offset = call->offset;
    int err = fs_seek(&call->op, call->node->ino, whence, &offset);
    for (uint64_t filled = 0; call->node->mappers && (!err || err == -ENXIO);) {
        uint64_t hole = whence == SEEK_DATA || err ? call->offset : offset;
        if (hole < filled)
            break;
        filled = fill_hole(call, &hole) && whence == SEEK_HOLE ? hole : UINT64_MAX;
        offset = call->offset;
        err = fs_seek(&call->op, call->node->ino, whence, &offset);
    }
    if (!err)
        fuse_reply_lseek(call->req, (off_t)offset);
    return err;
}

static void on_lseek(fuse_req_t req, fuse_ino_t id, off_t offset, int whence,
                     struct fuse_file_info *info)
{
    (void)info;
    struct call call = call_on(req, id, seek);
    call.offset = (uint64_t)offset;
    call.flags = (unsigned)whence;
    run(&call, refuse);
}

void data_calls_register(struct fuse_lowlevel_ops *ops)
{
    ops->read = on_read;
    ops->write = on_write;
    ops->fallocate = on_fallocate;
    ops->copy_file_range = on_copy_file_range;
    ops->lseek = on_lseek;
}
