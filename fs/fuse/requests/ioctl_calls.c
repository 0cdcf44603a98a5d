/* The ioctls of pactfs_ioctl.h. */
#include <unistd.h>

#include "fs/control/ioctl_request.h"
#include "fs/fs.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/caches/warm.h"
#include "fs/fuse/locks/sqlite_wal.h"
#include "fs/fuse/requests/control_dir.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/fuse/requests/requests.h"
#include "fs/fuse/waiting/durable.h"
#include "fs/history/history.h"
#include "fs/named/named.h"
#include "fs/ops/reinstate.h"
#include "fs/rescue/rescue.h"
#include "fs/rescue/saving.h"
#include "fs/views/orphan.h"
#include "fs/views/room.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"
#include "pager/snapshot.h"

static bool always(void *context)
{
    (void)context;
    return true;
}

int ioctl_begin_view(struct call *call, struct view *outer, struct txn_options *options,
                     struct view **view)
{
    options->uid = call->op.caller.uid;
    options->is_guest = !call_by_manager(call);
    options->pid = call->op.caller.pid;
    if (outer && outer->named && options->uid != outer->named->header.uid && !options->read_only)
        return -EPERM;
    int err = outer ? view_begin_inner(outer, options, view)
                    : view_begin(call->server->fs, options, view);
    if (!err && options->is_guest) {
        gid_t groups[CALL_GROUPS_MAX];
        view_set_groups(*view, call->op.caller.gid, groups, call_groups(call->req, groups));
        (*view)->owner.hides_groups = caller_hides_groups(&call->op.caller) ? always : NULL;
    }
    return err;
}

static int begin(struct call *call, struct ioctl_request *request)
{
    struct handle *handle = call->handle;
    struct view *outer = request->nested && call->node->view->txn ? call->node->view : NULL;
    if ((call->node->view->kind != VIEW_PLAIN && !outer) ||
        (handle->owned && view_is_open(handle->owned)))
        return -EALREADY;
    if (outer && (request->options.beneath || !view_admits(outer, call->op.caller.uid)))
        return request->options.beneath ? -EINVAL : -EPERM;
    struct view *view;
    int err = ioctl_begin_view(call, outer, &request->options, &view);
    if (err)
        return err;
    view->detached = request->detached;
    view->same_inodes = request->same_inodes;
    if (request->recorded)
        history_enrol(view, NULL);
    struct pactfs_ioc_begin out;
    memcpy(&out, call->data, sizeof(out));
    out.id = view->txn->id;
    out.age = view->txn->locker.age;
    view_release(handle->owned);
    handle->owned = view->detached ? NULL : view_hold(view);
    if (request->warm)
        warm_begin(call->worker, view, request->id);
    view_release(view);
    return ioctl_reply(call, &out, sizeof(out));
}

static int lock(struct call *call, const struct ioctl_request *request)
{
    int err = ioctl_enter(call, request->id);
    if (!err && (node_is_control(call->node) || call->node->view->kind == VIEW_SNAPSHOT ||
                 call->node->view->kind == VIEW_RESCUED))
        err = -EINVAL;
    bool is_inner = !err && call->held->outer;
    while (!err && call->op.view->outer)
        call->op.view = call->op.view->outer;
    /* Where the outer one takes no locks, it is validated instead. */
    if (!err && (!is_inner || txn_takes_locks(call->op.view->txn)))
        err = fs_lock_paths(&call->op, call->node->ino, request->locks, request->lock_count);
    return err ? err : ioctl_reply(call, NULL, 0);
}

static int create_snapshot(struct store *store, const char *name)
{
    struct snapshot snapshot = {0};
    memcpy(snapshot.name, name, strlen(name) + 1);
    return snapshot_create(store, &snapshot);
}

static int delete_snapshot(struct server *server, const char *name)
{
    struct view *view;
    int err = view_of_snapshot(server->fs, name, &view);
    if (err)
        return err;
    err = view_delete_snapshot(server->fs, name);
    if (!err)
        publish_retire_view(server, view, name, true);
    view_release(view);
    return err;
}

static int change_snapshots(struct server *server, const struct ioctl_request *request)
{
    return request->what == PACTFS_SNAPSHOT_CREATE
               ? create_snapshot(server->fs->store, request->name)
               : delete_snapshot(server, request->name);
}

static int manage_snapshot(struct call *call, const struct ioctl_request *request)
{
    struct server *server = call->server;
    if (!call_by_manager(call) || call->node->view->txn)
        return call_by_manager(call) ? -EALREADY : -EPERM;
    if (request->what == PACTFS_SNAPSHOT_RESTORE)
        return ioctl_restore_whole(call, request->name);
    if (call_await_forgets(call))
        return -EWAITING;
    if (request->what == PACTFS_SNAPSHOT_CREATE) {
        history_close_for(server->fs, call->op.caller.pid, true);
        orphan_reap_deferred(server->fs);
    }
    struct relief relief = {0};
    int err;
    do
        err = change_snapshots(server, request);
    while (err == -ENOSPC && room_make(server->fs, &relief));
    if (!err)
        orphan_reap_all(server->fs); /* there may be room to by now */
    return err ? err : ioctl_reply_when_durable(call);
}

static int reinstate_rescued(struct call *call, struct reinstatement *work, bool force)
{
    uint64_t turn_ends = 0;
    int err = reinstate_begin(&call->op, work, force);
    if (err)
        return err;
    while ((err = reinstate_step(&call->op, work)) == -EAGAIN &&
           !(err = ioctl_give_turn(call, &turn_ends)))
        continue;
    if (err)
        txn_ruin(call->op.view->txn, err);
    return err;
}

static int discard_rescued(struct fs *fs, const struct rescued *rescued)
{
    int err = rescued->may_end ? rescue_discard(fs, rescued->save.id) : -EACCES;
    if (err == -ENOSPC && checkpoint_make_room(fs->store))
        err = rescue_discard(fs, rescued->save.id);
    return err;
}

static int manage_rescued(struct call *call, const struct ioctl_request *request)
{
    struct fs *fs = call->server->fs;
    struct asker asker = ioctl_asker(call);
    struct reinstatement work = {0};
    bool applies = request->what == PACTFS_RESCUE_APPLY;
    int err = applies ? ioctl_enter(call, request->id) : 0;
    if (!err)
        err = rescued_find(fs, &asker, request->file, request->link, &work.rescued);
    if (!err)
        err = applies ? reinstate_rescued(call, &work, request->force)
                      : discard_rescued(fs, &work.rescued);
    rescued_free(&work.rescued);
    return err ? err : ioctl_reply(call, NULL, 0);
}

static int sync_all(struct call *call)
{
    history_close_for(call->server->fs, call->op.caller.pid, true);
    struct fs *fs = call->server->fs;
    int err = fs_save_all(fs, call->server->options.timers.save_interval != 0);
    if (!err)
        return ioctl_reply_when_durable(call);
    worker_step_aside(call->worker);
    return fs_sync(fs) ? -EIO : err;
}

static int add_paths(struct call *call, struct string_row paths)
{
    struct handle *handle = call->handle;
    if (!handle->paths && !(handle->paths = calloc(1, sizeof(*handle->paths))))
        return -ENOMEM;
    int err = selection_add(handle->paths, paths);
    if (err || !paths.count)
        selection_clear(handle->paths);
    return err ? err : ioctl_reply(call, NULL, 0);
}

static bool makes_a_version(const struct call *call, const struct ioctl_request *request)
{
    return call_is_plain(call) &&
           (request->command == PACTFS_IOC_BEGIN ||
            (request->command == PACTFS_IOC_NAMED && request->what == PACTFS_NAMED_CREATE) ||
            (request->command == PACTFS_IOC_SNAPSHOT && request->what == PACTFS_SNAPSHOT_CREATE));
}

static int run_ioctl(struct call *call)
{
    struct ioctl_request request;
    int err = ioctl_request_decode(call->flags, call->data, call->size, &request);
    if (err)
        return err;
    if (call->server->is_remounted_read_only && ioctl_request_writes(&request))
        return -EROFS;
    if (makes_a_version(call, &request))
        sqlite_wal_commit_all(call->server);
    switch (request.command) {
    case PACTFS_IOC_BEGIN:
        return begin(call, &request);
    case PACTFS_IOC_LOCK:
        return lock(call, &request);
    case PACTFS_IOC_COMMIT:
        return ioctl_commit(call, &request);
    case PACTFS_IOC_ABORT:
        return ioctl_abort_request(call, &request);
    case PACTFS_IOC_VACATE:
        return ioctl_vacate(call, &request);
    case PACTFS_IOC_QUERY:
        return ioctl_query(call, &request);
    case PACTFS_IOC_READ:
        return ioctl_read_answer(call);
    case PACTFS_IOC_SNAPSHOT:
        return manage_snapshot(call, &request);
    case PACTFS_IOC_RESCUE:
        return manage_rescued(call, &request);
    case PACTFS_IOC_HISTORY:
        return ioctl_history(call, &request);
    case PACTFS_IOC_PATHS:
        return add_paths(call, request.strings);
    case PACTFS_IOC_SAVEPOINT:
        return ioctl_savepoint(call, &request);
    case PACTFS_IOC_HELLO:
        return ioctl_reply(call, NULL, 0);
    case PACTFS_IOC_GUARD:
        return ioctl_guard(call, &request);
    case PACTFS_IOC_NAMED:
        return ioctl_named(call, &request);
    default:
        return sync_all(call);
    }
}

static void on_ioctl(fuse_req_t req, fuse_ino_t id, unsigned command, void *argument,
                     struct fuse_file_info *info, unsigned flags, const void *in, size_t in_size,
                     size_t out_size)
{
    (void)argument;
    (void)out_size;
    if (!(flags & FUSE_IOCTL_DIR)) {
        fuse_reply_err(req, ENOTTY);
        return;
    }
    struct call call = call_on(req, id, run_ioctl);
    call.handle = handle_of(info);
    call.flags = command;
    call.data = in;
    call.size = in_size;
    call_run(&call);
}

void ioctl_calls_register(struct fuse_lowlevel_ops *ops)
{
    ops->ioctl = on_ioctl;
}
