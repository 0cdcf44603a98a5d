#include "fs/fuse/waiting/parking.h"

#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/fuse/waiting/strict.h"

/* The kernel reports only a caller's first signal, so later ones have to be looked for. */
#define SIGNAL_CHECK_INTERVAL (100 * MILLISECOND)

struct parking {
    struct list calls;
    bool stirred;
    int watchers;
};

struct parked {
    struct call call;
    struct job job;    /* its link is on `calls`, or among the jobs */
    uint64_t deadline; /* of all its waits for locks */
    uint64_t due;      /* when this wait ends */
    uint64_t tend_at;
    bool signalled, goes_on;
    int verdict; /* the error to end with, instead of running again */
    char copies[];
};

struct parking *parking_create(void)
{
    struct parking *parking = calloc(1, sizeof(*parking));
    if (parking)
        list_init(&parking->calls);
    return parking;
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
    alarm_set(parked->call.server, 0);
}

static bool is_timed(const struct wait *wait)
{
    return wait->locker || wait->due;
}

static void wait_more(struct parked *parked)
{
    struct call *call = &parked->call;
    struct server *server = call->server;
    const struct wait *wait = call->wait;
    call->waited |= !wait->is_harmless;
    list_insert(&server->parking->calls, &parked->job.link);
    fuse_req_interrupt_func(call->req, interrupted, parked);
    parked->due = wait->due ? wait->due(call) : parked->deadline;
    parked->tend_at = wait->tend ? wait->tend(call) : NEVER;
    if (server->parking->watchers && (is_timed(wait) || wait->holds_pages))
        alarm_set(server, 0);
    else if (is_timed(wait))
        alarm_set(server, MIN(parked->due, parked->tend_at));
}

static void resume(struct job *job, struct worker *worker)
{
    struct parked *parked = container_of(job, struct parked, job);
    struct call *call = &parked->call;
    fuse_req_interrupt_func(call->req, NULL, NULL);
    call->worker = worker;
    if (parked->verdict && call_waits_for_lock(call))
        op_cancel(&call->op);
    bool fails = parked->verdict && !retry_fail(call, parked->verdict);
    int err = fails ? parked->verdict : call_attempt(call);
    if (err == -EWAITING) {
        wait_more(parked);
        return;
    }
    call_finish(call, err);
    free(parked);
}

static const void *keep(char **at, const void *bytes, size_t size)
{
    if (!bytes)
        return NULL;
    *at = mempcpy(*at, bytes, size);
    return *at - size;
}

int parking_add(struct call *call)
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
    parked->call.waiting_since = clock_now();
    char *at = parked->copies;
    parked->call.data = keep(&at, call->data, data_size);
    parked->call.name = keep(&at, call->name, name_size);
    parked->call.other_name = keep(&at, call->other_name, other_size);
    wait_more(parked);
    return 0;
}

void parking_stir(struct server *server)
{
    server->parking->stirred = true;
}

static struct locker *waiter_of(const struct call *call)
{
    return call->wait->locker ? call->wait->locker(call) : NULL;
}

static bool may_go_on(const struct call *call)
{
    if (!call->wait->locker)
        return call->wait->is_over && call->wait->is_over(call);
    struct locker *waiter = waiter_of(call);
    return !waiter || waiter->woken || list_empty(&waiter->waits);
}

void parking_wake(struct server *server)
{
    struct parking *parking = server->parking;
    struct lock_manager *locks = &server->fs->txns.locks;
    struct lock_manager *opens = strict_locks(server);
    if (!locks->stirred && !opens->stirred && !parking->stirred)
        return;
    locks->stirred = opens->stirred = parking->stirred = false;
    /* Several calls may wait in one locker's name, so its mark is cleared only after them all. */
    list_each (parked, &parking->calls, struct parked, job.link)
        parked->goes_on = may_go_on(&parked->call);
    list_each (parked, &parking->calls, struct parked, job.link) {
        if (!parked->goes_on)
            continue;
        struct locker *waiter = waiter_of(&parked->call);
        if (waiter)
            waiter->woken = false;
        end_wait(server, parked, 0);
    }
}

void parking_wake_drained(struct server *server)
{
    list_each (parked, &server->parking->calls, struct parked, job.link)
        if (parked->call.wait->for_drain)
            end_wait(server, parked, 0);
}

static int time_out(struct call *call)
{
    struct lock_conflict conflict;
    struct locker *waiter = waiter_of(call);
    return waiter && lock_first_wait(waiter, &conflict) ? call->wait->time_out(call, &conflict) : 0;
}

uint64_t parking_expire(struct server *server)
{
    uint64_t now = clock_now();
    uint64_t next = NEVER;
    list_each (parked, &server->parking->calls, struct parked, job.link) {
        struct call *call = &parked->call;
        if (!is_timed(call->wait))
            continue;
        if (parked->tend_at <= now)
            parked->tend_at = call->wait->tend(call);
        next = MIN(next, parked->tend_at);
        if (parked->signalled &&
            (call->wait->restarts || process_wants_to_stop(call->op.caller.pid)))
            end_wait(server, parked, -EINTR);
        else if (parked->due <= now)
            end_wait(server, parked, time_out(call));
        else
            next = MIN(next, parked->signalled ? MIN(parked->due, now + SIGNAL_CHECK_INTERVAL)
                                               : parked->due);
    }
    parking_wake(server);
    workers_nudge(server);
    return next;
}

void parking_fail_all(struct server *server, int err)
{
    list_each (parked, &server->parking->calls, struct parked, job.link)
        end_wait(server, parked, err);
    workers_nudge(server);
}

void parking_count_watchers(struct server *server, int change)
{
    server->parking->watchers += change;
}

bool parking_is_empty(const struct server *server)
{
    return list_empty(&server->parking->calls);
}

struct call *parking_next(const struct server *server, const struct call *after)
{
    struct list *head = &server->parking->calls;
    struct list *at = after ? &container_of(after, struct parked, call)->job.link : head;
    struct parked *parked = list_after(head, at, struct parked, job.link);
    return parked ? &parked->call : NULL;
}

void parking_time_out(struct call *call)
{
    container_of(call, struct parked, call)->due = 0;
}

void parking_run_again(struct call *call)
{
    end_wait(call->server, container_of(call, struct parked, call), 0);
}

bool parking_has(const struct server *server, bool (*test)(const struct call *call))
{
    list_each (parked, &server->parking->calls, struct parked, job.link)
        if (test(&parked->call))
            return true;
    return false;
}

static bool holds(const struct call *call, fuse_ino_t id)
{
    unsigned locks = call_waits_for_lock(call) && call_is_plain(call) ? call->kind.holds : 0;
    return ((locks & HOLDS_NODE) && (!id || id == call->node->id)) ||
           ((locks & HOLDS_OTHER) && id == call->other->id);
}

bool parking_holds(const struct server *server, fuse_ino_t id)
{
    list_each (parked, &server->parking->calls, struct parked, job.link)
        if (holds(&parked->call, id))
            return true;
    return false;
}

void parking_expire_holders(struct server *server, fuse_ino_t id)
{
    list_each (parked, &server->parking->calls, struct parked, job.link)
        if (holds(&parked->call, id))
            parked->due = 0;
}
