/*
 * The lock manager. It knows keys and modes; the hierarchy is the business of claims.h.
 *
 * 1. Locks held by different parties are compatible. All plain lockers are one party.
 * 2. A new request waits for conflicting holders, and for conflicting requests ahead of it. An
 *    upgrade goes ahead of all new requests, and waits only for holders.
 * 3. Nothing here blocks. A request that must wait stays queued, its locker is marked `woken`
 *    when it leaves the queue, and the caller then asks again.
 * 4. Once the woken have asked again, no lockers wait for each other in a cycle, unless yielding
 *    will break it.
 * 5. A locker may ask for read locks that give way. Once it has yielded, rules 1 and 2 count only
 *    their firm parts, and it is for overtaking.h to keep its reads true.
 */
#pragma once

#include "pager/base/array.h"
#include "pager/base/table.h"
#include "pager/page.h"

/* "Ask again when woken." */
#define EWAITING EINPROGRESS

/* A mode is a set of rights, so `|` gives the weakest mode that covers two others. */
enum lock_right {
    RIGHT_READ_BELOW = 1,
    RIGHT_WRITE_BELOW = 2,
    RIGHT_READ = 4,
    RIGHT_WRITE = 8,
};

#define LOCK_RIGHTS 4
#define RIGHTS_TO_WRITE (RIGHT_WRITE_BELOW | RIGHT_WRITE)

enum lock_mode {
    MODE_NONE = 0,
    MODE_IS = RIGHT_READ_BELOW,
    MODE_IX = MODE_IS | RIGHT_WRITE_BELOW,
    MODE_S = MODE_IS | RIGHT_READ,
    MODE_SIX = MODE_S | MODE_IX,
    MODE_X = MODE_SIX | RIGHT_WRITE,
};

/* The rights that nobody else may have beside these. */
unsigned lock_excludes(unsigned rights);
const char *lock_mode_name(enum lock_mode mode);

static inline bool lock_compatible(enum lock_mode a, enum lock_mode b)
{
    return !(lock_excludes(a) & b);
}

static inline bool lock_covers(enum lock_mode held, enum lock_mode wanted)
{
    return (held & wanted) == wanted;
}

struct resource {
    struct key key;
    const char *label; /* for reports, where the key cannot say what it stands for; or NULL */
    bool is_page;      /* one of many alike, which nobody minds being taken together */
};

/* The low byte of a major is a kind. Like resources of neighbouring objects stay neighbours. */
static inline uint64_t resource_hash(struct key key)
{
    return hash_number(key.major >> 8) + hash_number((key.minor << 8 | (key.major & 0xff)) << 6);
}

enum deadlock_policy {
    DEADLOCK_DETECT,     /* the youngest on a cycle dies */
    DEADLOCK_WAIT_DIE,   /* and one that would wait for an older one dies */
    DEADLOCK_WOUND_WAIT, /* and one that an older one would wait for dies */
};

#define STAMP_LATEST UINT64_MAX

/* To whom a lock's right to read gives way. A right to write never does. */
enum lock_give {
    GIVES_TO_NOBODY,
    GIVES_TO_PLAIN,
    GIVES_TO_ALL,
};

struct locker {
    uint64_t age;   /* the smaller, the older */
    uint64_t stamp; /* for lock_watch() */
    bool plain;     /* never a victim */
    bool patient;   /* takes its locks all together, so wait-die lets it wait */
    bool woken;
    bool yielded;
    enum lock_give give; /* of what it asks for now */
    bool passes_lasting; /* what it asks for now and the locks of lasting ones ignore each other */
    uint64_t lasting_since; /* of a plain one that outlives its call, by clock_now(); or 0 */
    struct list requests, waits;
    struct locker *master;         /* or NULL: its locks stay for as long as this one waits */
    ARRAY(struct key) passes_idle; /* see lock_pass_idle(); the owner frees it */
    uint64_t visited;              /* by which search for cycles */
};

struct lock {
    struct table_link link;
    struct key key;
    struct list requests; /* in order of arrival */
    size_t waiters;
    char label[];
};

struct lock_request {
    struct lock *lock;
    struct locker *locker;
    enum lock_mode held, wanted; /* `wanted` is MODE_NONE unless it waits */
    enum lock_mode firm_to_plain, firm_to_rest;
    uint64_t arrival;
    bool upgrade;
    bool passes_lasting;
    bool watch;             /* only waits for the lock to be free, and blocks nobody */
    uint64_t watched_until; /* holders with a later stamp do not count */
    struct list in_lock, in_requests, in_waits;
};

struct lock_conflict {
    struct locker *victim, *other;
    const struct lock *lock;
};

struct lock_manager {
    struct table locks;
    enum deadlock_policy policy;
    /* Must end the victim's waits, and under wound-wait its locks too. */
    void (*evict)(struct lock_manager *manager, const struct lock_conflict *conflict);
    bool stirred; /* some locker was woken; the owner clears it */
    uint64_t arrivals, searches, waits;
};

void locker_init(struct locker *locker, uint64_t age, bool plain);

/* 0, -EWAITING, -EDEADLK if this locker was evicted, or -ENOMEM. */
int lock_acquire(struct lock_manager *manager, struct locker *locker, struct resource resource,
                 enum lock_mode mode);

/* Never queues: 0, -EAGAIN, or as above. */
int lock_try(struct lock_manager *manager, struct locker *locker, struct resource resource,
             enum lock_mode mode);

/* Records a lock that is known to conflict with none, unless the locker has it. 0 or -ENOMEM. */
int lock_assume(struct lock_manager *manager, struct locker *locker, struct resource resource,
                enum lock_mode mode, enum lock_give give);

/* Takes nothing, but waits until no holder with a stamp up to `until` conflicts with `mode`. */
int lock_watch(struct lock_manager *manager, struct locker *locker, struct resource resource,
               enum lock_mode mode, uint64_t until);

/* Whether lock_watch() would return 0. */
bool lock_is_free(const struct lock_manager *manager, struct locker *locker, struct key key,
                  enum lock_mode mode, uint64_t until);

/* From now on, on this key, it and the lockers that have a master ignore each other. 0 or -ENOMEM.
 */
int lock_pass_idle(struct lock_manager *manager, struct locker *locker, struct key key);

/* Keeps no more than `mode` of one lock. */
void lock_downgrade(struct lock_manager *manager, struct locker *locker, struct key key,
                    enum lock_mode mode);

void lock_cancel_waits(struct lock_manager *manager, struct locker *locker);
void lock_release_all(struct lock_manager *manager, struct locker *locker);

/* For one that waits for none. False if it has none left to release. */
bool lock_release_one(struct lock_manager *manager, struct locker *locker);

struct lock *lock_find(const struct lock_manager *manager, struct key key);

/* Walks the requests that a waiting one waits for, starting from NULL. */
struct lock_request *lock_next_blocker(const struct lock_request *waiting,
                                       const struct lock_request *after);

/* One of the locker's waits, as a conflict of which it would be the victim. False if none. */
bool lock_first_wait(struct locker *locker, struct lock_conflict *conflict);

/* From now on its locks give way where they may, with nobody having to wait first. */
void lock_yield(struct lock_manager *manager, struct locker *locker);

/* Whether the one would stop waiting for the other if they yielded. */
bool lock_would_give(const struct lock_request *waiting, const struct lock_request *blocker);

/*
 * Makes those yield whose yielding lets the locker on: all of them, if its wait `began` by the
 * `horizon`, and otherwise only where the blocker has lasted since then.
 */
void lock_clear_way(struct lock_manager *manager, struct locker *locker, uint64_t began,
                    uint64_t horizon);
