#include "txn/lock.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include "txn/deadlock.h"

unsigned lock_excludes(unsigned rights)
{
    static const struct {
        unsigned right, excludes;
    } table[LOCK_RIGHTS] = {
        {RIGHT_READ_BELOW, RIGHT_WRITE},
        {RIGHT_WRITE_BELOW, RIGHT_WRITE | RIGHT_READ},
        {RIGHT_READ, RIGHT_WRITE | RIGHT_WRITE_BELOW},
        {RIGHT_WRITE, RIGHT_WRITE | RIGHT_WRITE_BELOW | RIGHT_READ | RIGHT_READ_BELOW},
    };
    unsigned excluded = 0;
    for (size_t i = 0; i < LOCK_RIGHTS; i++)
        if (rights & table[i].right)
            excluded |= table[i].excludes;
    return excluded;
}

const char *lock_mode_name(enum lock_mode mode)
{
    static const char *const names[] = {
        [MODE_NONE] = "none", [MODE_IS] = "IS",   [MODE_IX] = "IX",
        [MODE_S] = "S",       [MODE_SIX] = "SIX", [MODE_X] = "X",
    };
    return names[mode];
}

void locker_init(struct locker *locker, uint64_t age, bool plain)
{
    *locker = (struct locker){.age = age, .stamp = STAMP_LATEST, .plain = plain};
    list_init(&locker->requests);
    list_init(&locker->waits);
}

struct lock *lock_find(const struct lock_manager *manager, struct key key)
{
    struct table_link *link = table_find(&manager->locks, resource_hash(key));
    while (link && !key_equal(container_of(link, struct lock, link)->key, key))
        link = table_find_next(link);
    return link ? container_of(link, struct lock, link) : NULL;
}

static bool same_party(const struct locker *a, const struct locker *b)
{
    return a == b || (a->plain && b->plain);
}

static bool passes_idle(const struct locker *locker, struct key key)
{
    for (size_t i = 0; i < locker->passes_idle.count; i++)
        if (key_equal(locker->passes_idle.at[i], key))
            return true;
    return false;
}

static bool passes(const struct lock_request *request, const struct lock_request *other)
{
    return (request->passes_lasting && other->locker->lasting_since) ||
           (other->locker->master && passes_idle(request->locker, request->lock->key));
}

/* The rights of the request that count against the rival. */
static unsigned counted(const struct lock_request *request, const struct locker *rival,
                        bool all_yield)
{
    if (request->watch || !(all_yield || request->locker->yielded))
        return MODE_X;
    return rival->plain ? request->firm_to_plain : request->firm_to_rest;
}

/* A reader goes past plain work only: among transactions it is the holder that gives way. */
static bool blocks(const struct lock_request *other, const struct lock_request *waiting,
                   bool all_yield)
{
    if (same_party(other->locker, waiting->locker) || passes(other, waiting) ||
        passes(waiting, other))
        return false;
    unsigned theirs = counted(other, waiting->locker, all_yield);
    unsigned wanted = waiting->wanted;
    if (other->locker->plain)
        wanted &= counted(waiting, other->locker, all_yield);
    if (!lock_compatible(other->held & theirs, wanted))
        return !waiting->watch || other->locker->stamp <= waiting->watched_until;
    if (waiting->watch || waiting->upgrade || other->watch)
        return false;
    return (other->upgrade || other->arrival < waiting->arrival) &&
           !lock_compatible(other->wanted & theirs, wanted);
}

bool lock_would_give(const struct lock_request *waiting, const struct lock_request *blocker)
{
    return !blocks(blocker, waiting, true);
}

struct lock_request *lock_next_blocker(const struct lock_request *waiting,
                                       const struct lock_request *after)
{
    struct list *head = &waiting->lock->requests;
    for (struct list *at = after ? after->in_lock.next : head->next; at != head; at = at->next) {
        struct lock_request *other = container_of(at, struct lock_request, in_lock);
        if (blocks(other, waiting, false))
            return other;
    }
    return NULL;
}

bool lock_first_wait(struct locker *locker, struct lock_conflict *conflict)
{
    struct lock_request *wait = list_first(&locker->waits, struct lock_request, in_waits);
    struct lock_request *blocker = wait ? lock_next_blocker(wait, NULL) : NULL;
    if (blocker)
        *conflict = (struct lock_conflict){locker, blocker->locker, wait->lock};
    return blocker != NULL;
}

static struct lock_request *add_request(struct lock_manager *manager, struct lock *lock,
                                        struct locker *locker, struct resource resource)
{
    struct lock_request *request = malloc(sizeof(*request));
    if (request && !lock) {
        const char *label = resource.label ? resource.label : "";
        size_t size = strlen(label) + 1;
        lock = malloc(sizeof(*lock) + size);
        if (lock) {
            *lock = (struct lock){.key = resource.key};
            memcpy(lock->label, label, size);
            list_init(&lock->requests);
            table_insert(&manager->locks, &lock->link, resource_hash(lock->key));
        }
    }
    if (!request || !lock) {
        free(request);
        return NULL;
    }
    *request =
        (struct lock_request){.lock = lock, .locker = locker, .arrival = ++manager->arrivals};
    list_insert(&lock->requests, &request->in_lock);
    list_insert(&locker->requests, &request->in_requests);
    list_init(&request->in_waits);
    return request;
}

// NOLINTBEGIN(clang-analyzer-unix.Malloc): it cannot see that a request has left its lists
static void free_request(struct lock_request *request)
{
    list_remove(&request->in_lock);
    list_remove(&request->in_requests);
    free(request);
}

static void end_wait(struct lock_manager *manager, struct lock_request *request)
{
    if (list_empty(&request->in_waits))
        return;
    list_remove(&request->in_waits);
    request->wanted = MODE_NONE;
    request->lock->waiters--;
    request->locker->woken = manager->stirred = true;
}

static void grant_where_free(struct lock_manager *manager, struct lock *lock, bool upgrades)
{
    list_each (request, &lock->requests, struct lock_request, in_lock) {
        if (!request->wanted || request->upgrade != upgrades || lock_next_blocker(request, NULL))
            continue;
        request->held |= request->wanted;
        end_wait(manager, request);
        if (request->watch)
            free_request(request);
    }
}

static void grant_waiters(struct lock_manager *manager, struct lock *lock)
{
    if (lock->waiters) {
        grant_where_free(manager, lock, true);
        grant_where_free(manager, lock, false);
    }
}

/* Sets what the request holds, ends its wait, and lets others have what that frees. */
static void reduce(struct lock_manager *manager, struct lock_request *request, enum lock_mode held)
{
    struct lock *lock = request->lock;
    end_wait(manager, request);
    request->held = held;
    request->firm_to_plain &= held;
    request->firm_to_rest &= held;
    if (!held)
        free_request(request);
    grant_waiters(manager, lock);
    if (list_empty(&lock->requests)) {
        table_remove(&manager->locks, &lock->link);
        free(lock);
    }
}

/* Evicts until invariant 4 and the policy hold again. */
static int settle(struct lock_manager *manager, struct locker *locker)
{
    struct lock_conflict conflict;
    while (deadlock_find_victim(manager, locker, &conflict)) {
        bool own = conflict.victim == locker;
        manager->evict(manager, &conflict);
        if (own)
            return -EDEADLK;
    }
    return 0;
}

/* Even if evicting others has freed the lock, the caller starts over: it has been woken. */
static int enqueue(struct lock_manager *manager, struct lock_request *request, enum lock_mode mode)
{
    request->wanted = mode;
    if (list_empty(&request->in_waits)) {
        list_insert(&request->locker->waits, &request->in_waits);
        request->lock->waiters++;
        manager->waits++;
    }
    int err = settle(manager, request->locker);
    return err ? err : -EWAITING;
}

static struct lock_request *own_request(const struct lock *lock, const struct locker *locker,
                                        bool *party_holds)
{
    struct lock_request *own = NULL;
    list_each (request, &lock->requests, struct lock_request, in_lock) {
        if (request->locker == locker && !request->watch)
            own = request;
        *party_holds |= request->held && same_party(request->locker, locker);
    }
    return own;
}

static enum lock_mode firm_part(enum lock_mode mode, bool gives)
{
    if (!gives || mode == MODE_X)
        return mode;
    return lock_covers(mode, MODE_IX) ? MODE_IX : MODE_NONE;
}

static int acquire(struct lock_manager *manager, struct locker *locker, struct resource resource,
                   enum lock_mode mode, bool may_wait)
{
    bool upgrade = false;
    struct lock *lock = lock_find(manager, resource.key);
    struct lock_request *own = lock ? own_request(lock, locker, &upgrade) : NULL;
    enum lock_mode to_plain = firm_part(mode, locker->give >= GIVES_TO_PLAIN);
    enum lock_mode to_rest = firm_part(mode, locker->give == GIVES_TO_ALL);
    /* One that is waiting to make a lock firm has the firmness on record, but not yet the lock. */
    bool firming = own && own->wanted == own->held;
    if (own && !firming && lock_covers(own->held, mode) &&
        lock_covers(own->firm_to_plain, to_plain) && lock_covers(own->firm_to_rest, to_rest))
        return 0;
    struct lock_request trial = {
        .lock = lock,
        .locker = locker,
        .wanted = mode | (own ? own->held : MODE_NONE),
        .firm_to_plain = to_plain | (own ? own->firm_to_plain : MODE_NONE),
        .firm_to_rest = to_rest | (own ? own->firm_to_rest : MODE_NONE),
        .upgrade = upgrade || (own && own->upgrade),
        .passes_lasting = locker->passes_lasting,
        .arrival = own ? own->arrival : UINT64_MAX,
    };
    bool blocked = lock && lock_next_blocker(&trial, NULL);
    if (blocked && !may_wait)
        return -EAGAIN;
    if (!own)
        own = add_request(manager, lock, locker, resource);
    if (!own)
        return -ENOMEM;
    own->upgrade = trial.upgrade || !blocked;
    own->firm_to_plain = trial.firm_to_plain;
    own->firm_to_rest = trial.firm_to_rest;
    own->passes_lasting = trial.passes_lasting;
    if (blocked)
        return enqueue(manager, own, own->wanted | trial.wanted);
    own->held = trial.wanted;
    if (own->wanted)
        grant_waiters(manager, own->lock); /* its earlier request has just become an upgrade */
    /* Those it overtook wait for it now, and it may be waiting for them elsewhere. */
    return own->lock->waiters ? settle(manager, locker) : 0;
}

int lock_acquire(struct lock_manager *manager, struct locker *locker, struct resource resource,
                 enum lock_mode mode)
{
    return acquire(manager, locker, resource, mode, true);
}

int lock_try(struct lock_manager *manager, struct locker *locker, struct resource resource,
             enum lock_mode mode)
{
    return acquire(manager, locker, resource, mode, false);
}

int lock_assume(struct lock_manager *manager, struct locker *locker, struct resource resource,
                enum lock_mode mode, enum lock_give give)
{
    bool party_holds = false;
    struct lock *lock = lock_find(manager, resource.key);
    if (lock && own_request(lock, locker, &party_holds))
        return 0;
    struct lock_request *request = add_request(manager, lock, locker, resource);
    if (!request)
        return -ENOMEM;
    request->held = mode;
    request->upgrade = true;
    request->firm_to_plain = firm_part(mode, give >= GIVES_TO_PLAIN);
    request->firm_to_rest = firm_part(mode, give == GIVES_TO_ALL);
    return 0;
}

bool lock_is_free(const struct lock_manager *manager, struct locker *locker, struct key key,
                  enum lock_mode mode, uint64_t until)
{
    struct lock *lock = lock_find(manager, key);
    struct lock_request trial = {
        .lock = lock, .locker = locker, .wanted = mode, .watch = true, .watched_until = until};
    return !lock || !lock_next_blocker(&trial, NULL);
}

int lock_watch(struct lock_manager *manager, struct locker *locker, struct resource resource,
               enum lock_mode mode, uint64_t until)
{
    if (lock_is_free(manager, locker, resource.key, mode, until))
        return 0;
    struct lock *lock = lock_find(manager, resource.key);
    list_each (wait, &locker->waits, struct lock_request, in_waits)
        if (wait->lock == lock && wait->watch && wait->wanted == mode)
            return enqueue(manager, wait, mode);
    struct lock_request *request = add_request(manager, lock, locker, resource);
    if (!request)
        return -ENOMEM;
    request->watch = true;
    request->watched_until = until;
    return enqueue(manager, request, mode);
}

int lock_pass_idle(struct lock_manager *manager, struct locker *locker, struct key key)
{
    struct lock *lock = lock_find(manager, key);
    int err = passes_idle(locker, key) ? 0 : array_push(&locker->passes_idle, key);
    if (lock)
        grant_waiters(manager, lock);
    return err;
}

void lock_downgrade(struct lock_manager *manager, struct locker *locker, struct key key,
                    enum lock_mode mode)
{
    bool party_holds = false;
    struct lock *lock = lock_find(manager, key);
    struct lock_request *own = lock ? own_request(lock, locker, &party_holds) : NULL;
    if (own)
        reduce(manager, own, own->held & mode);
}

void lock_cancel_waits(struct lock_manager *manager, struct locker *locker)
{
    struct lock_request *request;
    while ((request = list_first(&locker->waits, struct lock_request, in_waits)))
        reduce(manager, request, request->held);
}

bool lock_release_one(struct lock_manager *manager, struct locker *locker)
{
    struct lock_request *request = list_first(&locker->requests, struct lock_request, in_requests);
    if (request)
        reduce(manager, request, MODE_NONE);
    return request != NULL;
}

void lock_release_all(struct lock_manager *manager, struct locker *locker)
{
    lock_cancel_waits(manager, locker);
    while (lock_release_one(manager, locker))
        continue;
}

static struct locker *next_to_yield(struct locker *locker, uint64_t began, uint64_t horizon)
{
    list_each (wait, &locker->waits, struct lock_request, in_waits) {
        for (struct lock_request *blocker = NULL; (blocker = lock_next_blocker(wait, blocker));) {
            struct locker *other = blocker->locker;
            bool is_due =
                began <= horizon || (other->lasting_since && other->lasting_since <= horizon);
            if (is_due && lock_would_give(wait, blocker))
                return other->plain ? locker : other;
        }
    }
    return NULL;
}

void lock_yield(struct lock_manager *manager, struct locker *locker)
{
    if (locker->yielded)
        return;
    locker->yielded = true;
    list_each (request, &locker->requests, struct lock_request, in_requests)
        grant_waiters(manager, request->lock);
}

void lock_clear_way(struct lock_manager *manager, struct locker *locker, uint64_t began,
                    uint64_t horizon)
{
    for (struct locker *yielder; (yielder = next_to_yield(locker, began, horizon));) {
        assert(!yielder->yielded);
        lock_yield(manager, yielder);
    }
}
// NOLINTEND(clang-analyzer-unix.Malloc)
