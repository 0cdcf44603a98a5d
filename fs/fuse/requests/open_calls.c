/* The requests that open, sync and close files and directories. */
#include "fs/check/scrub.h"
#include "fs/fuse/caches/policy.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/locks/file_locks.h"
#include "fs/fuse/locks/handover.h"
#include "fs/fuse/requests/batch_calls.h"
#include "fs/fuse/requests/control_dir.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/fuse/requests/reply.h"
#include "fs/fuse/requests/requests.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/durable.h"
#include "fs/fuse/waiting/late_closes.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/fuse/waiting/strict.h"
#include "fs/ops/attr.h"
#include "fs/ops/file.h"
#include "fs/ops/names.h"
#include "fs/ops/operation.h"
#include "fs/ops/renewal.h"
#include "fs/records/inode.h"
#include "fs/views/session.h"
#include "fs/views/view.h"
#include "pager/base/byte_source.h"

#define SEND_AHEAD_BYTES (64 * KIB)
#define FIRST_READ_BYTES (16 * KIB) /* what the kernel asks for, to read a file's first byte */

static void leave_session(struct worker *worker, struct handle *handle)
{
    struct server *server = worker->server;
    struct node *node = handle->node;
    struct session *session = session_find(server->fs, node->ino);
    if (strict_writer_was_killed(handle) && txn_has_changes(session->txn))
        session->ruin = -EINTR;
    struct entry unborn;
    bool was_unborn = session->unborn != NULL;
    if (was_unborn)
        unborn = *session->unborn;
    bool rolled_back;
    fs_close_writer(node->view, node->ino, &rolled_back);
    if (rolled_back)
        publish_rollback(worker, node, was_unborn ? &unborn : NULL);
}

void handle_close(struct worker *worker, struct handle *handle)
{
    struct server *server = worker->server;
    struct node *node = handle->node;
    handle_unlist(handle);
    if (handle->writer && node->view->kind == VIEW_PLAIN && server->phase == PHASE_SERVING)
        leave_session(worker, handle);
    strict_close(server, handle);
    file_locks_release(server, handle);
    if (handle->answer)
        handle->answer->close(handle->answer);
    scrub_free(handle->scrub);
    if (handle->owned && view_is_open(handle->owned))
        ioctl_abort(server, handle->owned);
    view_release(handle->owned);
    handle_free(server, handle);
}

static void abandon_open(struct call *call)
{
    if (call->handle)
        handle_close(call->worker, call->handle);
}

/* Going past the page cache empties it. One request refills a small file, and one is saved. */
static bool has_little_cached(struct call *call, const struct node *node)
{
    struct inode inode;
    return !node->opened || (call->flags & O_TRUNC) ||
           (!inode_read(op_sees(&call->op, node->ino), node->ino, &inode) &&
            inode.size <= FIRST_READ_BYTES);
}

/*
 * A file that is only being written gains nothing from the page cache. Should somebody else open
 * it meanwhile, each write invalidates what they have cached.
 */
static struct fuse_file_info choose_caching(struct call *call, struct handle *handle)
{
    bool cacheable = view_cache_time(handle->node->view) > 0;
    bool write_only = (handle->flags & O_ACCMODE) == O_WRONLY && !(handle->flags & O_DSYNC);
    handle->direct = !cacheable || (write_only && !handle->node->crowded &&
                                    has_little_cached(call, handle->node));
    handle->node->opened = true;
    handle->node->lacks_pages = handle->direct && write_only && handle->node->opens == 1;
    return (struct fuse_file_info){
        .fh = (uintptr_t)handle,
        .direct_io = handle->direct,
        .keep_cache = !handle->direct,
        .noflush = !handle->writer && !file_locks_need_flush(handle),
    };
}

/*
 * Whoever opens a small file will read it, and a notice costs less than that request would. With no
 * pages yet and nobody else to ask for them, storing these neither blocks nor replaces anything.
 */
static void send_ahead(struct call *call)
{
    struct view *view = call->op.view;
    struct read_request read = {.buffer = call->worker->scratch};
    /* A transaction claims no more by this than it would by reading. */
    read.size = view->txn ? FIRST_READ_BYTES : SEND_AHEAD_BYTES;
    if (view_cache_time(view) == 0 || (call->flags & (O_DIRECT | O_TRUNC)) ||
        (call->flags & O_ACCMODE) != O_RDONLY ||
        fs_read_if_handy(&call->op, call->node->ino, &read) || !read.size)
        return;
    struct fuse_bufvec data = FUSE_BUFVEC_INIT(read.size);
    data.buf[0].mem = read.data;
    fuse_lowlevel_notify_store(call->server->session, call->node->id, 0, &data, 0);
}

static void watch_session(struct server *server)
{
    alarm_set(server, timers_watch(server->fs, &server->options.timers));
}

/* Plain opens wait for publications: 0, -EWAITING or -ESTALE. */
static int admit_open(struct call *call)
{
    if (!call_is_plain(call))
        return 0;
    int err = publish_admit_open(call);
    /* What it waited for may have changed the path, or the size that appending goes by. */
    return err || !call->waited ? err : retry_walk(call);
}

static int open_file(struct call *call)
{
    struct server *server = call->server;
    int flags = (int)call->flags;
    int err = admit_open(call);
    if (!err && !call->handle && !(call->handle = handle_create(server, call->node, flags)))
        err = -ENOMEM;
    if (err)
        return err;
    struct handle *handle = call->handle;
    handle->opener = call->op.caller.pid;
    err = strict_open(server, handle, call->op.caller.pid);
    if (err)
        return err == -EWAITING ? call_wait(call, &strict_wait) : err;

    if ((flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC)) {
        unsigned how =
            (flags & O_TRUNC ? WRITE_TRUNCATE : 0) | (call->clears_setid ? WRITE_CLEAR_SETID : 0);
        if ((flags & O_TRUNC) && handover_is_likely(call))
            handover_expect(call);
        err = fs_open_writer(&call->op, call->node->ino, how);
        handle->writer = !err;
        watch_session(server);
    } else {
        err = op_finish(&call->op, op_start(&call->op));
    }
    if (err)
        return err;
    if (call_is_plain(call) && !call->errand && !handle->writer)
        renewal_note_open(server->fs, call->node->ino);
    bool has_no_pages = !call->node->opened || (call->node->lacks_pages && call->node->opens == 1);
    if (has_no_pages && !workers_expect_disk(server) && !handover_is_likely(call)) {
        uint64_t began = clock_now();
        send_ahead(call);
        workers_note_read(server, began, 0);
    }
    if (call->clears_setid)
        node_expire_attributes(server, call->node);
    struct fuse_file_info info = choose_caching(call, handle);
    if (fuse_reply_open(call->req, &info))
        handle_close(call->worker, handle);
    return 0;
}

static int open_batch(struct call *call)
{
    struct handle *handle = handle_create(call->server, call->node, O_WRONLY);
    if (!handle)
        return -ENOMEM;
    handle->batch.uid = call->op.caller.uid;
    handle->batch.gid = call->op.caller.gid;
    struct fuse_file_info info = {.fh = (uintptr_t)handle, .direct_io = true, .noflush = true};
    if (fuse_reply_open(call->req, &info))
        handle_close(call->worker, handle);
    return 0;
}

static void on_open(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    struct call call = call_on(req, id, open_file);
    if (node_is_control(call.node))
        call.handler = open_batch;
    call.abandon = abandon_open;
    call.flags = (unsigned)info->flags;
    call.clears_setid = wire_clears_setid(call.worker->request);
    call_run(&call);
}

/* Takes over a lookup of the node, and a writer of its file. */
static int reply_created(struct call *call, struct node *node, const struct inode *inode)
{
    struct server *server = call->server;
    struct handle *handle = node ? handle_create(server, node, (int)call->flags) : NULL;
    if (!handle) { /* the file exists by now, so it is closed again, and stays */
        bool rolled_back;
        fs_close_writer(call->op.view, inode->ino, &rolled_back);
        if (node)
            node_forget(server, node, 1);
        return -ENOMEM;
    }
    handle->opener = call->op.caller.pid;
    handle->writer = true;
    watch_session(server);
    struct fuse_entry_param entry = node_entry(node, inode);
    int err = strict_open(server, handle, call->op.caller.pid);
    struct fuse_file_info info = choose_caching(call, handle);
    if (err || fuse_reply_create(call->req, &entry, &info)) {
        handle_close(call->worker, handle);
        node_forget(server, node, 1);
    }
    return err;
}

static struct node *look_up_created(const struct call *call, const struct inode *inode)
{
    return node_look_up(call->server, call->op.view, inode->ino, call->node->id);
}

static int create_nameless(struct call *call)
{
    struct inode inode;
    int err = node_is_control(call->node)
                  ? -EPERM
                  : fs_create_nameless(&call->op, call->node->ino, call->attributes.mode, &inode);
    struct node *node = err ? NULL : look_up_created(call, &inode);
    if (!node)
        return err ? err : -ENOMEM;
    node->is_nameless = true;
    err = fs_open_writer(&call->op, inode.ino, 0);
    if (!err)
        return reply_created(call, node, &inode);
    node_forget(call->server, node, 1);
    return err;
}

/*
 * The kernel has used up its second try. It will take the file for a new one, and check nothing, so
 * where that would matter the call fails.
 */
static int open_existing(struct call *call, struct inode *inode)
{
    static const unsigned needs[] = {R_OK, W_OK, R_OK | W_OK, R_OK | W_OK};
    struct op op = op_in(call->op.view, call->op.caller);
    struct inode dir;
    bool truncates = call->flags & O_TRUNC;
    if (call->server->options.strict || fs_getattr(&op, call->node->ino, &dir) ||
        fs_lookup(&op, dir.ino, call->name, inode) || !S_ISREG(inode->mode) ||
        (inode->mode & (S_ISUID | S_ISGID)) ||
        ((dir.mode & S_ISVTX) && inode->uid != op.caller.uid))
        return -EEXIST;
    int err = op_check_access(&op, inode, needs[call->flags & O_ACCMODE] | (truncates ? W_OK : 0));
    if (!err)
        err = fs_open_writer(&call->op, inode->ino, truncates ? WRITE_TRUNCATE : 0);
    if (!err && truncates)
        inode->size = inode->pages = 0;
    return err;
}

static int create_file(struct call *call)
{
    if (control_dir_has_name(call->node, call->name))
        return -EPERM;
    struct creation what = {.mode = call->attributes.mode, .open = true};
    struct inode inode;
    int err = fs_create(&call->op, call->node->ino, call->name, &what, &inode);
    if (!err && call_is_plain(call) && (call->flags & O_APPEND)) /* a log, even with no line yet */
        session_find(call->server->fs, inode.ino)->appended = true;
    /*
     * A commit made the name after the kernel found it absent: have it look again, and open that.
     */
    if (err == -EEXIST && !(call->flags & O_EXCL)) {
        if (retry_walk(call))
            return -ESTALE;
        err = call_is_plain(call) ? open_existing(call, &inode) : err;
    }
    return err ? retry_change(call, CHANGE_MAKES, err)
               : reply_created(call, look_up_created(call, &inode), &inode);
}

static void on_create(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode,
                      struct fuse_file_info *info)
{
    struct call call = call_on(req, dir, create_file);
    if (call.opcode == WIRE_TMPFILE)
        call.handler = create_nameless;
    else
        call.name = name;
    call.attributes.mode = mode;
    call.flags = (unsigned)info->flags;
    call.node->listed = false;
    call_run(&call);
}

static int open_directory(struct call *call)
{
    int err = admit_open(call);
    struct handle *handle = err ? NULL : handle_create(call->server, call->node, O_RDONLY);
    if (!handle)
        return err ? err : -ENOMEM;
    bool cacheable = !node_is_control(call->node) && view_caches_listings(call->op.view);
    struct fuse_file_info info = {.fh = (uintptr_t)handle,
                                  .cache_readdir = cacheable,
                                  .keep_cache = cacheable && call->node->listed};
    call->node->listed =
        true; /* the kernel checks its cached listing only when read from the start */
    if (fuse_reply_open(call->req, &info))
        handle_close(call->worker, handle);
    return 0;
}

static void on_opendir(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)info;
    struct call call = call_on(req, id, open_directory);
    call_run(&call);
}

/* FLUSH comes with every close of a descriptor, unless the open has declined that. */
static void on_flush(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)id;
    struct server *server = fuse_req_userdata(req);
    strict_note_close(handle_of(info), fuse_req_ctx(req)->pid);
    file_locks_flush(server, handle_of(info), info->lock_owner);
    fuse_reply_err(req, 0);
}

static void on_release(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)id;
    struct server *server = fuse_req_userdata(req);
    handle_of(info)->node->settled = true;
    late_closes_note_release(server, handle_of(info));
    handle_close(workers_leader(server), handle_of(info));
    handles_answer_later(server, req);
}

static int sync_file(struct call *call)
{
    int err = fs_commit_file(&call->op, call->node->ino);
    bool is_named = call->op.view->named;
    if (!err && is_named)
        err = ioctl_save_named(call);
    if (err || !(call_is_plain(call) || is_named))
        return reply_status(call, err);
    durable_reply(call->worker, (struct durable_answer){call->req, DURABLE_STATUS});
    return 0;
}

static void on_fsync(fuse_req_t req, fuse_ino_t id, int data_only, struct fuse_file_info *info)
{
    (void)data_only;
    (void)info;
    struct call call = call_on(req, id, sync_file);
    call_run(&call);
}

void open_calls_register(struct fuse_lowlevel_ops *ops)
{
    ops->open = on_open;
    ops->create = on_create;
    ops->opendir = on_opendir;
    ops->flush = on_flush;
    ops->release = ops->releasedir = on_release;
    ops->fsync = ops->fsyncdir = on_fsync;
}
