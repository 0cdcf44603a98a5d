/* PACTFS_IOC_NAMED. */
#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/history/history.h"
#include "fs/replay/merge.h"
#include "fs/views/orphan.h"
#include "fs/views/room.h"
#include "fs/views/view.h"

int ioctl_save_named(struct call *call)
{
    struct view *view = call->node->view;
    struct relief relief = {0};
    int err = view->named ? invalidate_mappings(call->worker, view) : 0;
    while (!err && view->named && txn_has_changes(view->txn) &&
           (err = named_save(view->named)) == -ENOSPC && room_make(view->fs, &relief))
        err = 0;
    return err;
}

static int create(struct call *call, const struct ioctl_request *request)
{
    struct fs *fs = call->server->fs;
    struct named_header header = {.uid = call->op.caller.uid,
                                  .skips_reads = request->options.isolation == ISOLATION_SNAPSHOT};
    memcpy(header.name, request->name, strlen(request->name) + 1);
    if (named_find(fs, header.name))
        return -EEXIST;
    history_close_for(fs, call->op.caller.pid, true);
    orphan_reap_deferred(fs);
    struct relief relief = {0};
    int err;
    do
        err = named_create(fs, &header, !call_by_manager(call));
    while (err == -ENOSPC && room_make(fs, &relief));
    return err ? err : ioctl_reply_when_durable(call);
}

/* The mount's owner may be rid of anybody's, but not see into it. */
static int find(const struct call *call, const struct ioctl_request *request, struct named **named)
{
    uid_t uid = call->op.caller.uid;
    *named = named_find(call->server->fs, request->name);
    if (!*named)
        return -ENOENT;
    bool may_end = request->what == PACTFS_NAMED_DELETE && call_by_manager(call);
    return may_end || uid == 0 || uid == (*named)->header.uid ? 0 : -EPERM;
}

static int try_deleting(struct call *call, const struct ioctl_request *request)
{
    struct named *named;
    int err = find(call, request, &named);
    if (err)
        return err;
    struct view *view = named->view ? view_hold(named->view) : NULL;
    err = named_delete(named);
    if (view && !err)
        publish_retire_view(call->server, view, request->name, true);
    view_release(view);
    return err;
}

static int discard(struct call *call, const struct ioctl_request *request)
{
    struct relief relief = {0};
    int err;
    do
        err = try_deleting(call, request);
    while (err == -ENOSPC && room_make(call->server->fs, &relief));
    return err ? err : ioctl_reply_when_durable(call);
}

static int begin_merging(struct call *call, const struct ioctl_request *request,
                         struct merge **merge)
{
    struct named *named;
    int err = ioctl_enter(call, request->id);
    if (!err && !(err = find(call, request, &named)) && named->view)
        err = invalidate_mappings(call->worker, named->view);
    if (err || (err = find(call, request, &named)))
        return err;
    struct selection selection = handle_take_paths(call->handle);
    selection.excepts = request->excepts;
    return merge_begin(&call->op, named, &selection, request->force, merge);
}

/* An optimistic transaction never waits before its commit. */
static int merge(struct call *call, const struct ioctl_request *request)
{
    struct merge *merge;
    uint64_t turn_ends = 0;
    int err = begin_merging(call, request, &merge);
    if (err)
        return err;
    writer_list writers = {0};
    err = ioctl_list_writers(call->server, merge->named->view, &writers);
    while (!err && (err = merge_continue(&call->op, merge)) == -EAGAIN)
        err = ioctl_give_turn(call, &turn_ends);
    if (!err)
        err = ioctl_check_writers(call->op.view, &writers, merge);
    array_free(&writers);
    merge_free(merge, err);
    return err ? err : ioctl_reply(call, NULL, 0);
}

int ioctl_named(struct call *call, const struct ioctl_request *request)
{
    if (call->node->view->kind != VIEW_PLAIN)
        return -EALREADY;
    if (request->what == PACTFS_NAMED_CREATE)
        return create(call, request);
    return request->what == PACTFS_NAMED_DELETE ? discard(call, request) : merge(call, request);
}
