#include "fs/fuse/call.h"

#include "fs/fuse/process.h"
#include "fs/fuse/publish.h"
#include "fs/fuse/retry.h"
#include "fs/fuse/strict.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"

/* The kernel reports only a caller's first signal, so later ones have to be looked for. */
#define SIGNAL_CHECK_INTERVAL (100 * MILLISECOND)
#define FORGETS_PATIENCE (100 * MILLISECOND)
#define GROUPS_MAX 1024

struct parked {
    struct call call;
    struct job job;    /* its link is on the server's `parked`, or among the jobs */
    uint64_t deadline; /* of all its waits for locks */
    uint64_t due;      /* when this wait ends */
    bool signalled;
    int verdict; /* the error to end with, instead of running again */
    char copies[];
};

static bool in_group(void *req, gid_t gid)
{
    gid_t groups[GROUPS_MAX];
    int count = fuse_req_getgroups(req, GROUPS_MAX, groups);
    for (int i = 0; i < MIN(count, GROUPS_MAX); i++)
        if (groups[i] == gid)
            return true;
    return false;
}

struct call call_on(fuse_req_t req, fuse_ino_t id, int (*handler)(struct call *call))
{
    struct server *server = fuse_req_userdata(req);
    const struct fuse_ctx *from = fuse_req_ctx(req);
    struct node *node = node_of_id(server, id);
    node->settled = true;
    return (struct call){
        .server = server,
        .worker = server->workers.leader,
        .req = req,
        .handler = handler,
        .kind = request_kind_of(wire_opcode(server->workers.leader->request)),
        .op = op_in(node->view,
                    (struct caller){from->uid, from->gid, from->pid, from->umask, in_group, req}),
        .node = node,
    };
}

static void finish(struct call *call, int err)
{
    if (err) {
        fuse_reply_err(call->req, -err);
        if (call->abandon)
            call->abandon(call);
    }
    txn_free(call->op.own); /* a handler may give up after a wait without running the op again */
    view_release(call->held);
}

int call_await_forgets(struct call *call)
{
    if (call->awaited_forgets || !orphan_any(call->server->fs))
        return 0;
    call->awaited_forgets = call->server->workers.awaits_drain = true;
    return call_wait(call, WAIT_FOR_FORGETS);
}

static int attempt(struct call *call)
{
    call->wait = WAIT_FOR_LOCK;
    int err = call->server->phase == PHASE_SERVING ? 0 : -ENOTCONN;
    if (!err && call->kind.follows_closes && call_is_plain(call))
        err = late_closes_await(call);
    if (!err)
        err = call->handler(call);
    return err == -ENOSPC && call_await_forgets(call) ? -EWAITING : err;
}

static void end_wait(struct server *server, struct parked *parked, int verdict)
{
    parked->verdict = verdict;
    list_remove(&parked->job.link);
    workers_add_job(server, &parked->job);
}

/* libfuse calls this while the leader dispatches an INTERRUPT, so the mutex is held. */
static void interrupted(fuse_req_t req, void *context)
{
    (void)req;
    struct parked *parked = context;
    parked->signalled = true;
    server_set_alarm(parked->call.server, 0);
}

static void wait_more(struct parked *parked)
{
    struct call *call = &parked->call;
    struct server *server = call->server;
    call->waited |= call->wait != WAIT_FOR_CLOSES;
    list_insert(&server->parked, &parked->job.link);
    fuse_req_interrupt_func(call->req, interrupted, parked);
    if (call->wait == WAIT_FOR_FORGETS)
        parked->due = clock_now() + FORGETS_PATIENCE;
    else
        parked->due = call->wait == WAIT_FOR_WALKS ? retry_walks_until(server) : parked->deadline;
    if (call->wait != WAIT_FOR_PUBLICATION && call->wait != WAIT_FOR_CLOSES)
        server_set_alarm(server, list_empty(&server->publications) ? parked->due : 0);
}

static void resume(struct job *job, struct worker *worker)
{
    struct parked *parked = container_of(job, struct parked, job);
    struct call *call = &parked->call;
    fuse_req_interrupt_func(call->req, NULL, NULL);
    call->worker = worker;
    if (parked->verdict && call->wait == WAIT_FOR_LOCK)
        op_cancel(&call->op);
    bool fails = parked->verdict && !retry_fail(call, parked->verdict);
    int err = fails ? parked->verdict : attempt(call);
    if (err == -EWAITING) {
        wait_more(parked);
        return;
    }
    finish(call, err);
    free(parked);
}

static const void *keep(char **at, const void *bytes, size_t size)
{
    if (!bytes)
        return NULL;
    *at = mempcpy(*at, bytes, size);
    return *at - size;
}

static int park(struct call *call)
{
    size_t name_size = call->name ? strlen(call->name) + 1 : 0;
    size_t other_size = call->other_name ? strlen(call->other_name) + 1 : 0;
    size_t data_size = call->data ? call->size : 0;
    struct parked *parked = malloc(sizeof(*parked) + name_size + other_size + data_size);
    if (!parked) {
        op_cancel(&call->op);
        return -ENOMEM;
    }
    *parked = (struct parked){
        .call = *call,
        .job.run = resume,
        .deadline = clock_now() + call->server->options.lock_timeout,
    };
    char *at = parked->copies;
    parked->call.data = keep(&at, call->data, data_size);
    parked->call.name = keep(&at, call->name, name_size);
    parked->call.other_name = keep(&at, call->other_name, other_size);
    wait_more(parked);
    return 0;
}

void call_run(struct call *call)
{
    int err = call->kind.ends_walk ? retry_arrive(call) : 0;
    if (!err)
        err = attempt(call);
    if (err != -EWAITING || (err = park(call)))
        finish(call, err);
}

int call_reply_status(struct call *call, int err)
{
    if (!err)
        fuse_reply_err(call->req, 0);
    return err;
}

int call_reply_entry(struct call *call, struct view *view, fuse_ino_t dir,
                     const struct inode *inode)
{
    struct node *node = node_look_up(call->server, view, inode->ino, dir);
    if (!node)
        return -ENOMEM;
    struct fuse_entry_param entry = node_entry(call->server, node, inode);
    if (fuse_reply_entry(call->req, &entry))
        node_forget(call->server, node, 1);
    return 0;
}

static struct locker *waiter_of(const struct call *call)
{
    if (call->wait == WAIT_FOR_OPEN)
        return strict_waiter(call->handle);
    return call->wait == WAIT_FOR_LOCK ? op_waiter(&call->op) : NULL;
}

static bool may_go_on(const struct call *call)
{
    switch (call->wait) {
    case WAIT_FOR_PUBLICATION:
        return list_empty(&call->server->publications);
    case WAIT_FOR_NAMES:
        return !publish_withholds_data(call->server, call->node);
    case WAIT_FOR_EMPTYING:
        return !call->node->emptying;
    case WAIT_FOR_WALKS:
        return !retry_walks_until(call->server);
    case WAIT_FOR_CLOSES:
        return late_closes_have_come(call);
    case WAIT_FOR_FORGETS:
        return false;
    default:
        break;
    }
    struct locker *waiter = waiter_of(call);
    return !waiter || waiter->woken || list_empty(&waiter->waits);
}

void call_wake_parked(struct server *server)
{
    struct lock_manager *locks = &server->fs->txns.locks;
    if (!locks->stirred && !server->opens.stirred && !server->stirred)
        return;
    locks->stirred = server->opens.stirred = server->stirred = false;
    /* Several calls may wait in one locker's name, so its mark is cleared only after them all. */
    struct list *last_old_job = server->workers.jobs.prev;
    list_each (parked, &server->parked, struct parked, job.link)
        if (may_go_on(&parked->call))
            end_wait(server, parked, 0);
    for (struct list *at = last_old_job->next; at != &server->workers.jobs; at = at->next) {
        struct locker *waiter = waiter_of(&container_of(at, struct parked, job.link)->call);
        if (waiter)
            waiter->woken = false;
    }
}

void call_wake_drained(struct server *server)
{
    list_each (parked, &server->parked, struct parked, job.link)
        if (parked->call.wait == WAIT_FOR_FORGETS)
            end_wait(server, parked, 0);
}

static void log_timeout(const struct call *call, const struct lock_conflict *conflict)
{
    char holder[TXN_PARTY_BYTES];
    txn_describe(txn_of_locker(conflict->other), holder);
    char *path = access_path(txn_of_locker(conflict->other),
                             (struct resource){conflict->lock->key, conflict->lock->label});
    logger_say(fs_logger(call->server->fs), LOG_WARNING, "%s: pid %d gave up waiting for %s",
               path ? path : "a file", (int)call->op.caller.pid, holder);
    free(path);
}

/* Returns the error to end the call with, or 0 to run it again. */
static int time_out(struct call *call)
{
    struct lock_conflict conflict;
    struct locker *waiter = waiter_of(call);
    if (!waiter || !lock_first_wait(waiter, &conflict))
        return 0;
    if (call->wait == WAIT_FOR_OPEN) {
        strict_log_timeout(call->server, &conflict);
        return -EBUSY;
    }
    if (!waiter->plain) {
        txn_doom_for_lock(DOOM_TIMEOUT, &conflict);
    } else if (call->cannot_fail) {
        txn_doom_for_lock(DOOM_DEADLOCK,
                          &(struct lock_conflict){conflict.other, waiter, conflict.lock});
    } else {
        log_timeout(call, &conflict);
        return -EBUSY;
    }
    return 0;
}

uint64_t call_expire_parked(struct server *server)
{
    uint64_t now = clock_now();
    uint64_t next = NEVER;
    list_each (parked, &server->parked, struct parked, job.link) {
        struct call *call = &parked->call;
        if (call_waits_for_commit(call) || call->wait == WAIT_FOR_CLOSES)
            continue;
        if (parked->signalled && process_wants_to_stop(call->op.caller.pid))
            end_wait(server, parked, -EINTR);
        else if (parked->due <= now)
            end_wait(server, parked, time_out(call));
        else
            next = MIN(next, parked->signalled ? MIN(parked->due, now + SIGNAL_CHECK_INTERVAL)
                                               : parked->due);
    }
    call_wake_parked(server);
    workers_nudge(server);
    return next;
}

void call_fail_parked(struct server *server, int err)
{
    list_each (parked, &server->parked, struct parked, job.link)
        end_wait(server, parked, err);
    workers_nudge(server);
}

static bool holds(const struct call *call, fuse_ino_t id)
{
    unsigned locks = call->wait == WAIT_FOR_LOCK && call_is_plain(call) ? call->kind.holds : 0;
    return ((locks & HOLDS_NODE) && (!id || id == node_id(call->server, call->node))) ||
           ((locks & HOLDS_OTHER) && id == node_id(call->server, call->other));
}

bool call_any_holds(const struct server *server, fuse_ino_t id)
{
    list_each (parked, &server->parked, struct parked, job.link)
        if (holds(&parked->call, id))
            return true;
    return false;
}

void call_expire_holders(struct server *server, fuse_ino_t id)
{
    list_each (parked, &server->parked, struct parked, job.link)
        if (holds(&parked->call, id))
            parked->due = 0;
}

bool call_any_parked(const struct server *server, bool (*test)(const struct call *call))
{
    list_each (parked, &server->parked, struct parked, job.link)
        if (test(&parked->call))
            return true;
    return false;
}
