/* PACTFS_SNAPSHOT_RESTORE and PACTFS_HISTORY_RESTORE. */
#include "fs/fuse/requests/ioctl.h"
#include "fs/ops/ending.h"
#include "fs/replay/revert.h"
#include "fs/views/view.h"

static void abandon_revert(struct call *call)
{
    revert_free(call->revert, -EINTR);
}

static int revert(struct call *call)
{
    uint64_t turn_ends = 0;
    int err;
    while ((err = revert_continue(&call->op, call->revert)) == -EAGAIN &&
           !(err = ioctl_give_turn(call, &turn_ends)))
        continue;
    if (err != -EWAITING) {
        revert_free(call->revert, err);
        call->revert = NULL;
    }
    return err;
}

int ioctl_restore(struct call *call, const struct ioctl_request *request)
{
    int err = call_by_manager(call) ? ioctl_enter(call, request->id) : -EPERM;
    if (!err && !call->revert) {
        struct selection selection = handle_take_paths(call->handle);
        selection.excepts = request->excepts;
        err = revert_begin(call->op.view, request->strings.first, selection, &call->revert);
    }
    if (err)
        return err;
    err = revert(call);
    call->abandon = err == -EWAITING ? abandon_revert : NULL;
    return err ? err : ioctl_reply(call, NULL, 0);
}

/* The transaction goes with this call, and its reason with it. */
static void abandon_whole(struct call *call)
{
    if (call->held->txn->state == TXN_DOOMED) {
        char reason[2 * PATH_MAX];
        view_explain(call->held, reason, sizeof(reason));
        logger_say(fs_logger(call->server->fs), LOG_WARNING, "%s", reason);
    }
    if (call->revert)
        abandon_revert(call);
    view_abort(call->held);
}

int ioctl_restore_whole(struct call *call, const char *name)
{
    int err = 0;
    if (!call->held) {
        if ((err = revert_begin_view(call->server->fs, name, &call->op.caller, &call->held)))
            return err;
        call->op.view = call->held;
        call->abandon = abandon_whole;
        err = revert_begin(call->held, name, (struct selection){0}, &call->revert);
    }
    if (!err && call->revert)
        err = revert(call);
    return err ? err : ioctl_commit_and_reply(call);
}
