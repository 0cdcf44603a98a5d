#include "fs/fuse/requests/turn_calls.h"

#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/publish.h"
#include "fs/named/named.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/changes.h"
#include "fs/views/room.h"
#include "fs/views/view.h"
#include "txn/nesting.h"

/* It has no claims on those, so the next read of one must reach the daemon. */
static int forget_if_made(const struct txn *txn, uint64_t ino, void *publication)
{
    return inode_is_new(txn, ino) ? publish_add(publication, ino, "", true) : 0;
}

/* The next step begins after what others have done meanwhile, such as an undo. */
static int forget_outdated(const struct txn *txn, struct publication *publication)
{
    int err = changes_each_inode(txn, forget_if_made, publication);
    table_each (link, &txn->claims) {
        const struct claim *claim = claim_of(link);
        if (!err && claim->spoiled)
            err = publish_add(publication, key_ino(claim->key), "", true);
        if (!err && claim->spoiled && key_type(claim->key) == RESOURCE_NAME)
            err = publish_add(publication, key_ino(claim->key), claim->label, true);
    }
    return err;
}

/* `own` is for the step's view, and `outer` for that of the named transaction. */
static int try_ending_step(struct call *call, struct publication **own, struct publication **outer)
{
    struct view *view = call->op.view;
    *own = *outer = NULL;
    int err = view_is_open(view) ? txn_validate_inner(view->txn) : -ECANCELED;
    if (!err)
        err = (*own = publish_begin_within(call->server, view)) ? forget_outdated(view->txn, *own)
                                                                : -ENOMEM;
    if (!err && !(err = publish_prepare_within(call->server, view->outer, view->txn, outer)))
        err = named_add_step(view->outer->named, view);
    if (err) {
        publish_cancel(*own);
        publish_cancel(*outer);
        return err;
    }
    txn_continue_inner(view->txn);
    return 0;
}

static int end_running_step(struct call *call)
{
    struct publication *own;
    struct publication *outer;
    struct relief relief = {0};
    int err = invalidate_mappings(call->worker, call->op.view);
    while (!err && (err = try_ending_step(call, &own, &outer)) == -ENOSPC &&
           room_make(call->server->fs, &relief))
        err = 0;
    if (err)
        return err;
    publish_within(call->worker, own);
    publish_within(call->worker, outer);
    return 0;
}

static int end_view_step(struct call *call)
{
    int err = ioctl_save_named(call);
    if (!err && call->op.view->named)
        call->op.view->named->is_view_step_open = false;
    return err;
}

int turn_calls_take(struct call *call, const struct ioctl_request *request)
{
    struct view *view = call->node->view;
    bool is_step = view->txn->options.takes_turns && view->outer && view->outer->named &&
                   !view->txn->savepoints.count;
    if (!is_step && !view->named)
        return ioctl_reply(call, NULL, 0);
    int err = ioctl_enter(call, 0);
    if (err || (err = is_step ? end_running_step(call) : end_view_step(call)))
        return err;
    free(view->command);
    view->command = request->strings.count ? strdup(request->strings.first) : NULL;
    return ioctl_reply_when_durable(call);
}
