#include "fs/fuse/locks/deadlocks.h"

#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/views/access.h"
#include "fs/views/view.h"

#define MOMENT (100 * MILLISECOND)
#define LOOK_INTERVAL (MOMENT / 4)
/* One that has not asked again for this long has given up. SQLite asks every 100 ms. */
#define ASKS_WITHIN (1500 * MILLISECOND)
#define CHAIN_MAX 10 /* of processes; the kernel follows no more */

/* Of a request that does not wait. */
struct refusal {
    struct file_lock request; /* as if kept by its view, since its handle may go */
    uint64_t first_at, last_at;
};

struct deadlocks {
    ARRAY(struct refusal) refusals;
};

struct waiter {
    struct view *view;
    pid_t pid;
    uint64_t for_how_long;
    const struct call *call;  /* or NULL */
    struct file_lock request; /* its `ino` is 0 unless it wants a file lock */
    bool is_visited;
};

/* What a waiter waits for. */
struct edge {
    const struct view *holder;
    pid_t pid;
    struct resource resource;
};

struct search {
    struct server *server;
    ARRAY(struct waiter) waiters;
    const struct waiter *start;
    struct edge first; /* of the cycle, once there is one */
};

struct deadlocks *deadlocks_create(void)
{
    return calloc(1, sizeof(struct deadlocks));
}

struct file_lock file_lock_of_call(const struct call *call)
{
    return (struct file_lock){
        .ino = call->node->ino,
        .first = call->lock.first,
        .last = call->lock.last,
        .type = call->lock.type,
        .is_flock = call->lock.is_flock,
        .handle = call->handle,
        .owner = call->lock.owner,
        .pid = call->lock.pid,
    };
}

static void note_use(const struct view *view)
{
    for (; view && view->txn; view = view->outer)
        view->txn->uses_file_locks = true;
}

int deadlocks_wait(struct call *call, const struct wait *wait, const struct file_lock *blocker)
{
    note_use(call->op.view);
    if (file_lock_view(blocker) != call->op.view) {
        call->rival.ino = blocker->ino;
        call->rival.pid = blocker->pid;
        alarm_set(call->server, clock_now() + MOMENT);
    }
    return call_wait(call, wait);
}

static void forget(struct deadlocks *deadlocks, size_t index)
{
    view_release(deadlocks->refusals.at[index].request.keeper);
    deadlocks->refusals.at[index] = deadlocks->refusals.at[--deadlocks->refusals.count];
}

void deadlocks_stop(struct server *server)
{
    while (server->deadlocks->refusals.count)
        forget(server->deadlocks, 0);
    array_free(&server->deadlocks->refusals);
}

/* A script asks with a new process each time, so the owner does not matter. */
static struct refusal *find_refusal(const struct deadlocks *deadlocks, const struct file_lock *lock)
{
    for (size_t i = 0; i < deadlocks->refusals.count; i++) {
        const struct file_lock *refused = &deadlocks->refusals.at[i].request;
        if (refused->keeper == file_lock_view(lock) && refused->ino == lock->ino &&
            refused->is_flock == lock->is_flock && refused->first == lock->first &&
            refused->type == lock->type)
            return &deadlocks->refusals.at[i];
    }
    return NULL;
}

/* Without memory for the note, a cycle lasts until the program gives up. */
void deadlocks_note_refusal(struct call *call, const struct file_lock *blocker)
{
    struct server *server = call->server;
    if (file_lock_view(blocker) == call->op.view)
        return;
    uint64_t now = clock_now();
    struct refusal new = {file_lock_of_call(call), now, now};
    new.request.handle = NULL;
    new.request.keeper = call->op.view;
    struct refusal *known = find_refusal(server->deadlocks, &new.request);
    if (known)
        known->last_at = now;
    else if (!array_push(&server->deadlocks->refusals, new))
        view_hold(call->op.view);
    note_use(call->op.view);
    alarm_set(server, now + LOOK_INTERVAL);
}

void deadlocks_note_grant(struct server *server, const struct file_lock *lock)
{
    struct deadlocks *deadlocks = server->deadlocks;
    const struct refusal *refusal = find_refusal(deadlocks, lock);
    if (refusal)
        forget(deadlocks, (size_t)(refusal - deadlocks->refusals.at));
    note_use(file_lock_view(lock));
}

static bool leads_back(const struct call *start, const struct call *from, unsigned depth)
{
    const struct server *server = start->server;
    struct file_lock request = file_lock_of_call(from);
    const struct file_lock *lock = NULL;
    const struct call *next = NULL;
    while ((lock = ranges_next_blocker(server, &request, lock))) {
        if (!lock->handle || file_lock_view(lock) != start->op.view)
            continue;
        if (lock->owner == start->lock.owner)
            return true;
        for (const struct call *call = NULL; !next && (call = parking_next(server, call));)
            if (call->lock.waits && !call->lock.is_flock && call->lock.owner == lock->owner)
                next = call;
    }
    return next && depth < CHAIN_MAX && leads_back(start, next, depth + 1);
}

bool deadlocks_is_among_processes(const struct call *call)
{
    return !call->lock.is_flock && leads_back(call, call, 0);
}

/* The search. */

static bool reaches_start(struct search *search, struct waiter *from);

/* Whether the holder cannot go on before `next` does, as far as anybody can tell. */
static bool holds_up(const struct search *search, const struct waiter *from,
                     const struct edge *edge, const struct waiter *next)
{
    uint64_t patience = search->server->options.lock_timeout / 2;
    if (next->for_how_long < MIN(MOMENT, patience))
        return false;
    if (edge->holder->txn && !view_is_within(from->view, edge->holder))
        return view_is_within(next->view, edge->holder);
    if (next->view != edge->holder)
        return false;
    bool would_time_out = !next->request.ino;
    return (next->for_how_long >= patience && (would_time_out || from->for_how_long >= patience)) ||
           !process_are_strangers(edge->pid, next->pid);
}

static bool follow(struct search *search, const struct waiter *from, struct edge edge)
{
    for (size_t i = 0; edge.holder != from->view && i < search->waiters.count; i++) {
        struct waiter *next = &search->waiters.at[i];
        if ((next->is_visited && next != search->start) || !holds_up(search, from, &edge, next))
            continue;
        if (next == search->start || reaches_start(search, next)) {
            search->first = edge;
            return true;
        }
    }
    return false;
}

static bool follow_claims(struct search *search, const struct waiter *from)
{
    struct locker *locker = op_waiter(&from->call->op);
    if (!locker)
        return false;
    list_each (wait, &locker->waits, struct lock_request, in_waits) {
        for (struct lock_request *blocker = NULL; (blocker = lock_next_blocker(wait, blocker));) {
            const struct txn *txn = txn_of_locker(blocker->locker);
            struct edge edge = {txn->id ? txn->owner : &search->server->fs->plain,
                                txn->options.pid,
                                {wait->lock->key, wait->lock->label}};
            if (!lock_would_give(wait, blocker) && follow(search, from, edge))
                return true;
        }
    }
    return false;
}

static struct edge edge_to(const struct view *holder, pid_t pid, uint64_t ino)
{
    return (struct edge){holder, pid, {item_key(ino, RESOURCE_TREE, 0)}};
}

static bool reaches_start(struct search *search, struct waiter *from)
{
    const struct call *call = from->call;
    from->is_visited = true;
    if (call && call_waits_for_lock(call))
        return follow_claims(search, from);
    if (call && !from->request.ino) /* a commit */
        return follow(search, from,
                      edge_to(&search->server->fs->plain, call->rival.pid, call->rival.ino));
    for (const struct file_lock *lock = NULL;
         (lock = ranges_next_blocker(search->server, &from->request, lock));)
        if (follow(search, from, edge_to(file_lock_view(lock), lock->pid, lock->ino)))
            return true;
    return false;
}

static bool may_lose(const struct view *view)
{
    return view->txn && view->txn->uses_file_locks && view->txn->state == TXN_ACTIVE &&
           !view->named;
}

/* What there is no memory for waits for the next look. */
static void gather(struct search *search, uint64_t now)
{
    struct deadlocks *deadlocks = search->server->deadlocks;
    for (const struct call *call = NULL; (call = parking_next(search->server, call));) {
        struct waiter waiter = {call->op.view, call->op.caller.pid, now - call->waiting_since,
                                call};
        if (call->lock.waits)
            waiter.request = file_lock_of_call(call);
        if (call->lock.waits || call->rival.ino || call_waits_for_lock(call))
            (void)array_push(&search->waiters, waiter);
    }
    for (size_t i = deadlocks->refusals.count; i-- > 0;) {
        const struct refusal *refusal = &deadlocks->refusals.at[i];
        struct waiter waiter = {refusal->request.keeper, refusal->request.pid,
                                refusal->last_at - refusal->first_at, NULL, refusal->request};
        if (now > refusal->last_at + ASKS_WITHIN)
            forget(deadlocks, i);
        else if (now < refusal->last_at + MOMENT)
            (void)array_push(&search->waiters, waiter);
    }
}

static bool is_on_cycle(struct search *search, struct waiter *waiter)
{
    for (size_t i = 0; i < search->waiters.count; i++)
        search->waiters.at[i].is_visited = false;
    search->start = waiter;
    return reaches_start(search, waiter);
}

static void doom(struct txn *victim, const struct edge *edge)
{
    const struct txn *other = edge->holder->txn;
    txn_blame(victim, edge->resource, other ? other->id : 0, other);
    if (!other)
        victim->doom.other_pid = edge->pid;
    txn_doom(victim, DOOM_DEADLOCK);
}

uint64_t deadlocks_break(struct server *server)
{
    uint64_t now = clock_now();
    uint64_t next = server->deadlocks->refusals.count ? now + ASKS_WITHIN : NEVER;
    struct search search = {server};
    struct txn *victim = NULL;
    gather(&search, now);
    for (size_t i = 0; i < search.waiters.count; i++) {
        struct waiter *waiter = &search.waiters.at[i];
        if (!may_lose(waiter->view))
            continue;
        next = now + LOOK_INTERVAL;
        if ((!victim || waiter->view->txn->locker.age > victim->locker.age) &&
            is_on_cycle(&search, waiter))
            victim = waiter->view->txn;
    }
    if (victim)
        doom(victim, &search.first);
    array_free(&search.waiters);
    return next;
}
