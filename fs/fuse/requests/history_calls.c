/* PACTFS_IOC_HISTORY. */
#include "fs/control/report_history.h"
#include "fs/fuse/caches/events.h"
#include "fs/fuse/requests/control_dir.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/fuse/requests/turn_calls.h"
#include "fs/history/actors.h"
#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/named/named.h"
#include "fs/replay/undo.h"
#include "fs/views/orphan.h"
#include "pager/checkpoint.h"

static int list_page(struct call *call, const struct ioctl_request *request, json_t *array)
{
    struct audience audience = ioctl_audience(call);
    size_t most = request->flags & ~PACTFS_PAGE_FOLLOW;
    struct listing_place place = {request->entry ? request->entry : UINT64_MAX, request->strings,
                                  (request->flags & PACTFS_PAGE_FOLLOW) &&
                                      request->strings.count == 1};
    uint64_t turn_ends = 0;
    int err;
    while (!(err = report_previous_entry(&audience, &place, array)) &&
           (!most || json_array_size(array) < most) &&
           (audience.named || !(err = ioctl_give_turn(call, &turn_ends))))
        continue;
    free(place.followed);
    return err;
}

static int list(struct call *call, const struct ioctl_request *request)
{
    struct audience audience = ioctl_audience(call);
    json_t *array = json_array();
    actors_begin_round(audience.fs);
    int err = request->what == PACTFS_HISTORY_LIST && request->flags
                  ? report_next_entry(&audience, request->flags == PACTFS_HISTORY_NEXT_REDO, array)
                  : list_page(call, request, array);
    if (!err || err == -ENOENT)
        return ioctl_answer_with(call, (struct report){json_pack("{so}", "entries", array)});
    json_decref(array);
    return err;
}

static int show(struct call *call, uint64_t number)
{
    struct audience audience = ioctl_audience(call);
    struct report report;
    int err = report_entry_with_changes(&audience, number, &report);
    return err ? err : ioctl_answer_with(call, report);
}

static void abandon_undo(struct call *call)
{
    undo_free(call->undo, -EINTR);
}

static int begin_undo(struct call *call, const struct ioctl_request *request)
{
    struct undo_request wanted = {
        .number = request->entry,
        .forward = request->what == PACTFS_HISTORY_REDO || (request->flags & PACTFS_REPLAY_FORWARD),
        .sees_all = call_by_manager(call),
        .is_forced = request->flags & PACTFS_REPLAY_FORCE,
        .takes_what_it_can = request->flags & PACTFS_REPLAY_PARTIAL,
        .is_completed = request->flags & PACTFS_REPLAY_COMPLETED,
        .keeps_state = request->flags & PACTFS_REPLAY_AS_WORK,
    };
    if (request->what == PACTFS_HISTORY_REPLAY)
        wanted.selection = handle_take_paths(call->handle);
    wanted.selection.excepts = request->excepts;
    int err = selection_add(&wanted.selection, request->strings);
    if (err)
        selection_clear(&wanted.selection);
    return err ? err : undo_begin(&call->op, &wanted, &call->undo);
}

static int undo(struct call *call, const struct ioctl_request *request)
{
    uint64_t turn_ends = 0;
    int err = ioctl_enter(call, request->id);
    if (!err && !call->undo)
        err = begin_undo(call, request);
    if (!call->undo)
        return err;
    while (!err && (err = undo_continue(&call->op, call->undo)) == -EAGAIN)
        err = ioctl_give_turn(call, &turn_ends);
    call->abandon = err == -EWAITING ? abandon_undo : NULL;
    if (err != -EWAITING)
        undo_free(call->undo, err);
    return err ? err : ioctl_reply(call, NULL, 0);
}

/* -ENOENT unless the caller may see it. */
static int forget_one(struct call *call, uint64_t number)
{
    struct fs *fs = call->server->fs;
    struct history_entry entry;
    int err;
    unsigned tries = 0;
    do {
        err = history_entry_find(history_book(fs->store), number, &entry);
        if (!err && !history_shows(&entry, call->op.caller.uid, call_by_manager(call)))
            return -ENOENT;
    } while (!err && (err = history_forget(fs, &entry)) == -ENOSPC && !tries++ &&
             checkpoint_make_room(fs->store));
    return err;
}

static int forget_all(struct call *call)
{
    struct store *store = call->server->fs->store;
    struct history_entry entry = {0};
    uint64_t last = store->tally.last_entry;
    uint64_t turn_ends = 0;
    int err;
    while (!(err = history_entry_after(history_book(store), entry.number, &entry)) &&
           entry.number <= last) {
        err = forget_one(call, entry.number);
        if ((err && err != -ENOENT) || (err = ioctl_give_turn(call, &turn_ends)))
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int forget_steps(struct call *call, struct named *named, const struct ioctl_request *request)
{
    struct history_entry step;
    bool is_one = request->what == PACTFS_HISTORY_FORGET;
    int err = is_one ? history_entry_find(named_book(named), request->entry, &step) : 0;
    if (!err)
        err = named_forget_steps(named, request->entry, is_one ? request->entry : UINT64_MAX);
    return err ? err : ioctl_reply_when_durable(call);
}

static int forget(struct call *call, const struct ioctl_request *request)
{
    if (call->node->view->named)
        return forget_steps(call, call->node->view->named, request);
    int err = request->what == PACTFS_HISTORY_FORGET ? forget_one(call, request->entry)
                                                     : forget_all(call);
    orphan_reap_all(call->server->fs);
    return err ? err : ioctl_reply_when_durable(call);
}

static int record(struct call *call, const struct ioctl_request *request)
{
    int err = ioctl_enter(call, request->id);
    if (err)
        return err;
    history_enrol(call->op.view, request->strings.count ? request->strings.first : NULL);
    return ioctl_reply(call, NULL, 0);
}

static int take_turn(struct call *call, const struct ioctl_request *request)
{
    int err = history_take_turn(call->server->fs, call->op.caller.pid,
                                (unsigned)MIN(request->entry, UINT_MAX),
                                request->strings.count ? request->strings.first : NULL);
    return err ? err : ioctl_reply(call, NULL, 0);
}

static int await_watchers(struct call *call)
{
    int err = events_await_directories(call);
    return err ? err : ioctl_reply(call, NULL, 0);
}

int ioctl_history(struct call *call, const struct ioctl_request *request)
{
    if (request->what == PACTFS_HISTORY_RECORD)
        return record(call, request);
    if (request->what == PACTFS_HISTORY_HEARD)
        return await_watchers(call);
    if (request->what == PACTFS_HISTORY_TURN)
        return (call->node->view->txn ? turn_calls_take : take_turn)(call, request);
    struct view *view = call->node->view;
    int err =
        view->named && !view_admits(view, call->op.caller.uid) ? -EPERM : ioctl_save_named(call);
    if (err || (view->txn && !view->named))
        return err ? err : -EALREADY;
    history_close_for(call->server->fs, call->op.caller.pid, false);
    switch (request->what) {
    case PACTFS_HISTORY_RESTORE:
        return view->txn ? -EALREADY : ioctl_restore(call, request);
    case PACTFS_HISTORY_LIST:
    case PACTFS_HISTORY_PAGE:
        return list(call, request);
    case PACTFS_HISTORY_SHOW:
        return show(call, request->entry);
    case PACTFS_HISTORY_UNDO:
    case PACTFS_HISTORY_REDO:
    case PACTFS_HISTORY_REPLAY:
        return undo(call, request);
    default:
        return forget(call, request);
    }
}
