/* The ioctls that change a transaction's view behind the kernel: savepoints and inner commits. */
#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/caches/warm.h"
#include "fs/fuse/locks/file_locks.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/replay/undo.h"
#include "fs/views/room.h"
#include "fs/views/view.h"
#include "txn/nesting.h"

static int try_commit_inner(struct call *call, struct publication **publication)
{
    struct view *view = call->op.view;
    int err = view_is_open(view) ? txn_validate_inner(view->txn) : -ECANCELED;
    if (err || (err = publish_prepare_within(call->server, view->outer, view->txn, publication)))
        return err;
    err = warm_commit_inner(call->server, view);
    if (err)
        publish_cancel(*publication);
    return err;
}

int ioctl_commit_inner(struct call *call)
{
    struct view *view = call->op.view;
    struct publication *publication;
    struct relief relief = {0};
    int err;
    do
        err = try_commit_inner(call, &publication);
    while (err == -ENOSPC && room_make(call->server->fs, &relief));
    view->txn->doom.told |= err == -EDEADLK;
    if (err)
        return err;
    bool is_kept = warm_keep(call->server, view);
    publish_within(call->worker, publication);
    file_locks_end(call->server, view);
    if (!is_kept)
        publish_retire_view(call->server, view, NULL, false);
    return view->outer->named ? ioctl_reply_when_durable(call) : ioctl_reply(call, NULL, 0);
}

static int roll_back(struct call *call, uint64_t number)
{
    struct view *view = call->op.view;
    struct publication *publication;
    int err = txn_release(view->txn, number + 1);
    if (err || (err = publish_prepare_within(call->server, view, view->txn, &publication)))
        return err;
    txn_roll_back(view->txn);
    view_note_change(view);
    publish_within(call->worker, publication);
    return 0;
}

static int keep_only(struct call *call)
{
    struct view *view = call->op.view;
    struct selection kept = handle_take_paths(call->handle);
    struct publication *publication;
    int err = undo_all_but(&call->op, &kept);
    if (err == -ENOTEMPTY)
        return err;
    if (!err)
        err = publish_prepare_within(call->server, view, view->txn, &publication);
    if (err) {
        txn_ruin(view->txn, err);
        return err;
    }
    err = txn_release(view->txn, 1);
    publish_within(call->worker, publication);
    return err;
}

static int change_savepoints(struct call *call, const struct ioctl_request *request)
{
    struct txn *txn = call->op.view->txn;
    if (!list_empty(&txn->inners) || txn->workspace.lenders.count)
        return -EBUSY;
    if (request->what == PACTFS_SAVEPOINT_SET)
        return txn_depth(txn) < TXN_DEPTH_MAX ? txn_save(txn) : -ELOOP;
    if (request->what == PACTFS_SAVEPOINT_KEEP_ONLY)
        return txn_has_changes(txn) ? keep_only(call) : txn_release(txn, 1);
    if (!request->entry || request->entry > txn->savepoints.count)
        return -ENOENT;
    return request->what == PACTFS_SAVEPOINT_ROLLBACK ? roll_back(call, request->entry)
                                                      : txn_release(txn, request->entry);
}

int ioctl_savepoint(struct call *call, const struct ioctl_request *request)
{
    struct pactfs_ioc_savepoint out;
    memcpy(&out, call->data, sizeof(out));
    int err = ioctl_enter(call, request->id);
    struct view *view = call->op.view;
    if (!err && (view->named || view->replayed.count || view->merging))
        err = -EINVAL;
    if (!err)
        err = invalidate_mappings(call->worker, view);
    if (err || (err = txn_check(view->txn)) || (err = change_savepoints(call, request)))
        return err;
    out.number = request->what == PACTFS_SAVEPOINT_SET ? view->txn->savepoints.count : out.number;
    return ioctl_reply(call, &out, sizeof(out));
}
