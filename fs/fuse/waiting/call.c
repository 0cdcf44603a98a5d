#include "fs/fuse/waiting/call.h"

#include <unistd.h>

#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/errand.h"
#include "fs/fuse/waiting/late_closes.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"

#define FORGETS_PATIENCE (100 * MILLISECOND)
/* How long a read lock that gives way stands first, so that short transactions never notice. */
#define GRACE (200 * MILLISECOND)

/*
 * Another pid namespace, or hidepid, can hide the caller. The mount's owner is then taken to have
 * the daemon's groups, which grants nothing that the image does not. Anybody else has none.
 */
size_t call_groups(fuse_req_t req, gid_t groups[CALL_GROUPS_MAX])
{
    const struct fuse_ctx *from = fuse_req_ctx(req);
    int count =
        process_is_visible(from->pid) ? fuse_req_getgroups(req, CALL_GROUPS_MAX, groups) : -1;
    if (count < 0 && from->uid == getuid())
        count = getgroups(CALL_GROUPS_MAX, groups);
    return (size_t)MIN(MAX(count, 0), CALL_GROUPS_MAX);
}

static bool in_group(void *req, gid_t gid)
{
    gid_t groups[CALL_GROUPS_MAX];
    for (size_t i = call_groups(req, groups); i-- > 0;)
        if (groups[i] == gid)
            return true;
    return false;
}

static bool hides_groups(void *req)
{
    int count = process_is_visible(fuse_req_ctx(req)->pid) ? fuse_req_getgroups(req, 0, NULL) : -1;
    return count < 0 || count > CALL_GROUPS_MAX;
}

struct call call_on(fuse_req_t req, fuse_ino_t id, int (*handler)(struct call *call))
{
    struct server *server = fuse_req_userdata(req);
    const struct fuse_ctx *from = fuse_req_ctx(req);
    struct node *node = node_of_id(server, id);
    uint32_t opcode = workers_leader(server)->opcode;
    node->settled = true;
    return (struct call){
        .server = server,
        .worker = workers_leader(server),
        .req = req,
        .handler = handler,
        .opcode = opcode,
        .kind = request_kind_of(opcode),
        .errand = errand_of_thread(server, from->pid),
        .op = op_in(node->view, (struct caller){from->uid, from->gid, from->pid, from->umask,
                                                in_group, req, hides_groups}),
        .node = node,
    };
}

void call_finish(struct call *call, int err)
{
    if (err) {
        fuse_reply_err(call->req, -err);
        if (call->abandon)
            call->abandon(call);
    }
    txn_free(call->op.own); /* a handler may give up after a wait without running the op again */
    view_release(call->held);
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

static int time_out(struct call *call, const struct lock_conflict *conflict)
{
    if (!conflict->victim->plain) {
        txn_doom_for_lock(DOOM_TIMEOUT, conflict);
    } else if (call->cannot_fail) {
        txn_doom_for_lock(DOOM_DEADLOCK, &(struct lock_conflict){conflict->other, conflict->victim,
                                                                 conflict->lock});
    } else {
        log_timeout(call, conflict);
        return -EBUSY;
    }
    return 0;
}

static struct locker *waiter(const struct call *call)
{
    return op_waiter(&call->op);
}

static uint64_t clear_way(struct call *call)
{
    uint64_t now = clock_now();
    struct locker *locker = waiter(call);
    if (locker)
        lock_clear_way(&call->server->fs->txns.locks, locker, call->waiting_since, now - GRACE);
    if (now < call->waiting_since + GRACE)
        return call->waiting_since + GRACE;
    if (locker)
        access_displace_guests(txn_of_locker(locker));
    return now + GRACE;
}

static const struct wait for_lock = {.locker = waiter, .time_out = time_out, .tend = clear_way};

bool call_waits_for_lock(const struct call *call)
{
    return call->wait == &for_lock;
}

static uint64_t forgets_due(const struct call *call)
{
    (void)call;
    return clock_now() + FORGETS_PATIENCE;
}

static const struct wait for_forgets = {.due = forgets_due, .for_drain = true};

int call_await_forgets(struct call *call)
{
    if (call->awaited_forgets || !orphan_any(call->server->fs))
        return 0;
    call->awaited_forgets = true;
    workers_await_drain(call->server);
    return call_wait(call, &for_forgets);
}

int call_attempt(struct call *call)
{
    call->wait = &for_lock;
    int err = call->server->phase == PHASE_SERVING ? 0 : -ENOTCONN;
    call->rival.ino = 0;
    if (!err && call->errand)
        return errand_serve(call);
    if (!err && call->kind.follows_closes && call_is_plain(call))
        err = late_closes_await(call);
    if (!err)
        err = call->handler(call);
    return err == -ENOSPC && call_await_forgets(call) ? -EWAITING : err;
}

void call_run(struct call *call)
{
    int err = call->kind.ends_walk && !call->errand ? retry_arrive(call) : 0;
    if (!err)
        err = call_attempt(call);
    if (err != -EWAITING || (err = parking_add(call)))
        call_finish(call, err);
}
