/* Ending a transaction: its commit with all that the kernel must hear of it, and its abort. */
#include "fs/fuse/caches/events.h"
#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/caches/warm.h"
#include "fs/fuse/locks/file_locks.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/fuse/requests/requests.h"
#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/named/named.h"
#include "fs/ops/ending.h"
#include "fs/ops/renewal.h"
#include "fs/views/orphan.h"
#include "fs/views/room.h"
#include "fs/views/view.h"
#include "txn/nesting.h"

static int try_commit(struct call *call, struct write_set *writes, struct publication **publication,
                      struct list *events)
{
    struct view *view = call->op.view;
    *publication = NULL;
    int err = view_is_open(view) ? txn_flatten(view->txn) : -ECANCELED;
    if (!err && call->server->is_remounted_read_only && txn_has_changes(view->txn))
        err = -EROFS;
    if (!err)
        err = file_locks_admit_commit(call);
    if (!err)
        err = events_admit_commit(call);
    if (!err)
        err = renewal_carry_out(view);
    if (!err)
        err = publish_prepare(call, writes, publication);
    if (err)
        return err;
    event_list_collect(call->server, view->txn, events);
    struct view *ending =
        view->merging && !view->merging->settling ? view->merging->named->view : NULL;
    if (ending)
        view_hold(ending);
    err = view_commit(view);
    if (ending && !err)
        publish_retire_view(call->server, ending, NULL, true);
    view_release(ending);
    if (err) {
        event_list_clear(events);
        publish_cancel(*publication);
    }
    return err;
}

int ioctl_commit_view(struct call *call, struct durable_answer answer)
{
    struct server *server = call->server;
    struct view *view = call->op.view;
    struct publication *publication;
    struct relief relief = {0};
    struct list events;
    list_init(&events);
    int err;
    struct write_set writes = {0};
    breath_allow(server->fs->store);
    history_expect_commit(view);
    do
        err = try_commit(call, &writes, &publication, &events);
    while (err == -ENOSPC && (room_make(server->fs, &relief) || history_do_without(view)));
    if (err) {
        write_set_end(&writes);
        return err;
    }
    bool is_kept = warm_keep(server, view);
    /* Even one that changed nothing waits until what it read is durable, unless it is read-only. */
    if (view->txn->options.read_only)
        ioctl_reply(call, NULL, 0);
    else
        publish_commit(call->worker, publication, answer);
    write_set_end(&writes);
    breath_allow(server->fs->store);
    file_locks_end(server, view);
    events_raise(server, &events);
    if (!is_kept)
        publish_retire_view(server, view, NULL, false);
    orphan_reap_all(server->fs);
    history_mind_growth(server->fs);
    return 0;
}

int ioctl_commit_and_reply(struct call *call)
{
    return ioctl_commit_view(call, (struct durable_answer){call->req, DURABLE_IOCTL});
}

int ioctl_commit(struct call *call, const struct ioctl_request *request)
{
    int err = ioctl_enter(call, request->id);
    if (!err && !call->flushed)
        err = invalidate_mappings(call->worker, call->op.view);
    call->flushed = true;
    if (!err)
        err = ioctl_check_own_writers(call);
    if (!err && (call->op.view->outer || call->op.view->named))
        return call->op.view->named ? -EINVAL : ioctl_commit_inner(call);
    return err ? err : ioctl_commit_and_reply(call);
}

void ioctl_abort(struct server *server, struct view *view)
{
    breath_allow(server->fs->store);
    warm_note_abort(server, view);
    view_abort(view);
    file_locks_end(server, view);
    if (!warm_keep(server, view))
        publish_retire_view(server, view, NULL, true);
    orphan_reap_all(server->fs); /* it may have had one of them locked */
    breath_forbid(server->fs->store);
}

int ioctl_abort_request(struct call *call, const struct ioctl_request *request)
{
    int err = ioctl_enter(call, request->id);
    if (err || call->op.view->named)
        return err ? err : -EINVAL;
    ioctl_abort(call->server, call->op.view);
    return ioctl_reply(call, NULL, 0);
}

int ioctl_vacate(struct call *call, const struct ioctl_request *request)
{
    int err = ioctl_enter(call, request->id);
    if (!err)
        warm_vacate(call->server, call->op.view);
    return err ? err : ioctl_reply(call, NULL, 0);
}
