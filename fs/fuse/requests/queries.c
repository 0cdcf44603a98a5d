/* The reports and backups that PACTFS_IOC_QUERY asks for. */
#include <sys/random.h>
#include <unistd.h>

#include "fs/control/report.h"
#include "fs/control/report_history.h"
#include "fs/control/report_rescued.h"
#include "fs/control/report_scrub.h"
#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/warm.h"
#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/strict.h"
#include "fs/transfer/backup.h"
#include "fs/views/access.h"
#include "fs/views/view.h"

static json_t *rescue_status(const struct call *call)
{
    const struct timers *timers = &call->server->options.timers;
    struct asker asker = ioctl_asker(call);
    struct rescue_totals totals = report_rescued_totals(call->server->fs, &asker);
    return json_pack("{s{sf sf sf} s{sI sI}}", "options", "max_append",
                     (double)timers->max_append / SECOND, "save_interval",
                     (double)timers->save_interval / SECOND, "keep_rescued",
                     (double)timers->keep_rescued / SECOND, "rescued", "files",
                     (json_int_t)totals.files, "bytes", (json_int_t)totals.bytes);
}

static json_t *status(const struct call *call, const struct audience *audience)
{
    const struct server *server = call->server;
    const struct server_options *options = &server->options;
    const struct fs *fs = server->fs;
    json_t *object = report_status(audience);
    json_t *own = json_pack(
        "{si s{ss ss ss sf sf sf sI sf sb ss sf sb} s{sI sI sI}}", "pid", getpid(), "options",
        "sessions", options->strict ? "strict" : "shared", "scheduler",
        txn_scheduling_names[fs->txns.scheduling], "deadlock",
        txn_deadlock_names[fs->txns.locks.policy], "lock_timeout",
        (double)options->lock_timeout / SECOND, "commit_interval",
        (double)options->commit_interval / SECOND, "max_session",
        (double)options->timers.max_session / SECOND, "cache_size",
        (json_int_t)fs->store->cache.limit * (json_int_t)PAGE_BYTES, "poll",
        (double)options->poll / SECOND, "notify", options->notify, "read_locks",
        fs->firm_reads ? "firm" : "yield", "stop_timeout", (double)options->stop_timeout / SECOND,
        "ro", fs->store->options.read_only, "counters", "requests",
        (json_int_t)workers_requests_served(server), "kernel_inodes",
        (json_int_t)nodes_count(server), "warm_starts", (json_int_t)warm_starts(server));
    int err = json_object_update_recursive(object, own) ||
              json_object_set_new(object, "kernel", kernel_report(server)) ||
              json_object_set_new(object, "scrub", report_last_scrub(fs));
    json_decref(own);
    if (server->is_remounted_read_only)
        err |= json_object_set_new(object, "read_only", json_true());
    const char *peril = options->peril(options->context);
    json_t *parts[] = {rescue_status(call), report_history_status(fs),
                       peril ? report_with_text(json_object(), "peril", peril)
                             : json_pack("{sn}", "peril")};
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        err |= json_object_update_recursive(object, parts[i]);
        json_decref(parts[i]);
    }
    object = report_with_text(object, "image", err ? NULL : options->image);
    return report_with_text(object, "mountpoint", options->mountpoint);
}

/* NULL if the call is not waiting for somebody, in a transaction that the audience may see. */
static json_t *describe_wait(const struct audience *audience, const struct call *call)
{
    const struct txn *txn = call->op.view->txn;
    struct lock_conflict conflict;
    if (!txn || !(audience->sees_all || txn->options.uid == audience->uid))
        return NULL;
    if (call->rival.ino)
        return report_wait(audience, txn,
                           (struct resource){item_key(call->rival.ino, RESOURCE_TREE, 0)}, NULL,
                           call->rival.pid);
    if (!call_waits_for_lock(call) || !lock_first_wait(op_waiter(&call->op), &conflict))
        return NULL;
    return report_wait(audience, txn, (struct resource){conflict.lock->key, conflict.lock->label},
                       txn_of_locker(conflict.other), 0);
}

static json_t *waits(const struct server *server, const struct audience *audience)
{
    json_t *array = json_array();
    for (const struct call *call = NULL; (call = parking_next(server, call));) {
        json_t *wait = describe_wait(audience, call);
        double seconds = (double)(clock_now() - call->waiting_since) / SECOND;
        if (wait) {
            json_object_set_new(wait, "seconds", json_real(seconds));
            json_array_append_new(array, wait);
        }
    }
    return json_pack("{so}", "waits", array);
}

static int token(struct view *view, json_t **report)
{
    if (view->kind == VIEW_PLAIN || view->kind == VIEW_RESCUED || view->named ||
        !view_is_open(view))
        return view->kind == VIEW_SNAPSHOT ? -ESTALE : -EINVAL;
    if (!view->token && getentropy(&view->token, sizeof(view->token)))
        return -errno;
    view->token = (view->token & INT64_MAX) | 1;
    *report = json_pack("{sI}", "token", (json_int_t)view->token);
    return 0;
}

static bool is_readable(const struct view *view)
{
    return view_is_open(view) && (!view->txn || view->txn->state == TXN_ACTIVE);
}

static int differences(struct call *call, const struct audience *audience, uint64_t token,
                       struct report *report)
{
    const struct view *to = call->node->view;
    if (to->kind == VIEW_PLAIN || to->kind == VIEW_RESCUED)
        return -EINVAL;
    list_each (from, &to->fs->views, struct view, link) {
        if (!token || from->token != token || !is_readable(from) || !is_readable(to))
            continue;
        struct overlay before = view_sees(from);
        struct overlay after = view_sees(to);
        return report_differences(audience, &before, &after, NULL, report);
    }
    return -ESTALE;
}

static int scrub_on(struct call *call, json_t **report)
{
    struct handle *handle = call->handle;
    if (!call_by_manager(call))
        return -EPERM;
    if (!handle->scrub && !(handle->scrub = scrub_create(call->server->fs)))
        return -ENOMEM;
    worker_step_aside(call->worker);
    return report_scrub_step(handle->scrub, report);
}

static int make_report(struct call *call, const struct ioctl_request *request,
                       struct report *report)
{
    struct server *server = call->server;
    struct audience audience = ioctl_audience(call);
    struct asker asker = ioctl_asker(call);
    int err = 0;
    switch (request->what) {
    case PACTFS_QUERY_STATUS:
        report->object = status(call, &audience);
        break;
    case PACTFS_QUERY_RESCUED:
        report->object = report_rescued(server->fs, &asker, server->options.timers.keep_rescued);
        break;
    case PACTFS_QUERY_WAITS:
        report->object = waits(server, &audience);
        break;
    case PACTFS_QUERY_TOKEN:
        err = token(call->node->view, &report->object);
        break;
    case PACTFS_QUERY_DIFFERENCES:
        err = differences(call, &audience, request->id, report);
        break;
    case PACTFS_QUERY_SCRUB:
        err = scrub_on(call, &report->object);
        break;
    case PACTFS_QUERY_LOCKS:
        report->object = report_locks(&audience);
        break;
    case PACTFS_QUERY_TRANSACTION:
        err = ioctl_enter(call, request->id);
        report->object = err ? NULL : report_transaction(&audience, call->op.view);
        break;
    case PACTFS_QUERY_CHANGES:
        err = ioctl_enter(call, request->id);
        if (!err)
            err = invalidate_mappings(call->worker, call->op.view);
        if (!err)
            err = report_changes(&audience, call->op.view, report);
        break;
    default:
        err = report_snapshots(server->fs, &report->object);
    }
    return err;
}

static int answer_from(struct call *call, struct byte_source *source)
{
    struct handle *handle = call->handle;
    if (handle->answer)
        handle->answer->close(handle->answer);
    handle->answer = source;
    return ioctl_reply(call, NULL, 0);
}

static int back_up(struct call *call, const struct ioctl_request *request)
{
    struct byte_source *source;
    int err = call_by_manager(call)
                  ? backup_open(call->server->fs->store, request->name, request->since, &source)
                  : -EPERM;
    if (!err && request->id != PACTFS_BACKUP_SNAPSHOT_ONLY &&
        (err = backup_add_uncommitted(source, call->server->fs)))
        source->close(source);
    return err ? err : answer_from(call, source);
}

int ioctl_query(struct call *call, const struct ioctl_request *request)
{
    bool tells_space =
        request->what == PACTFS_QUERY_STATUS || request->what == PACTFS_QUERY_SNAPSHOTS;
    if (tells_space && call_await_forgets(call))
        return -EWAITING;
    if (request->what == PACTFS_QUERY_BACKUP)
        return back_up(call, request);
    struct report report = {0};
    int err = make_report(call, request, &report);
    return err ? err : ioctl_answer_with(call, report);
}

int ioctl_answer_with(struct call *call, struct report report)
{
    struct byte_source *source;
    int err = report_source(report, &source);
    return err ? err : answer_from(call, source);
}

int ioctl_read_answer(struct call *call)
{
    struct byte_source *source = call->handle->answer;
    struct pactfs_ioc_read *out = (void *)call->worker->scratch;
    /* The kernel takes what the request's number says, which on some machines is half. */
    size_t most = _IOC_SIZE(PACTFS_IOC_READ) - offsetof(struct pactfs_ioc_read, data);
    ssize_t size = source ? source->read(source, out->data, most) : -EINVAL;
    if (size < 0)
        return (int)size;
    out->size = (uint32_t)size;
    out->reserved = 0;
    return ioctl_reply(call, out, offsetof(struct pactfs_ioc_read, data) + (size_t)size);
}
