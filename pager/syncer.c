#include "pager/syncer.h"

#include "pager/checkpoint.h"

/* After this long without a commit, the store is tidied and the thread sleeps for good. */
#define IDLE_AFTER (2 * SECOND)
/*
 * Syncing as the data comes leaves little for the sync at the end of a large write. Only starting
 * the writeback would not do: a disk with a large cache does its real work at the flush.
 */
#define SYNC_AHEAD_PAGES (8 * MIB / PAGE_BYTES)
/* Free pages stay while more than this is written within IDLE_AFTER: they will soon be needed. */
#define QUIET_PAGES (MIB / PAGE_BYTES)
/* Between two passes over all the pages. */
#define RELEASE_PAUSE (5 * SECOND)

struct syncer {
    struct store *store;
    pthread_t thread;
    pthread_cond_t wake;
    uint64_t interval;
    bool stopping;
    uint64_t sleeps_until; /* 0 while it is awake */
    uint64_t quiet_seq;    /* the last commit seen, */
    uint64_t quiet_since;  /* and when */
    uint64_t tidy_seq;     /* the last commit before the store was last tidied */
    uint64_t release_at;   /* when to see again whether pages can go back to the host, */
    uint64_t written;      /* and the cache's count when that was put off */
    uint64_t below;        /* where the pass that releases them goes on; 0 between two passes */
};

static bool sync_ahead_is_due(const struct store *store)
{
    return store->cache.written - store->written_at_sync >= SYNC_AHEAD_PAGES;
}

/* Half the interval leaves the other half for the sync itself. */
static uint64_t sync_time(const struct syncer *syncer)
{
    const struct store *store = syncer->store;
    const struct pending *pending = &store->pending;
    if (!pending->record.first_seq)
        return NEVER;
    bool filling = log_record_pages(&pending->record) > log_record_pages_max(&store->root) / 2;
    return filling || pending->urgent ? 0 : pending->since + syncer->interval / 2;
}

static uint64_t tidy_time(const struct syncer *syncer)
{
    const struct store *store = syncer->store;
    bool tidy = syncer->tidy_seq == store->seq && !reclaim_aging_pages(&store->reclaim);
    return tidy ? NEVER : syncer->quiet_since + MAX(IDLE_AFTER, syncer->interval);
}

/* Uncommitted and pinned pages are freed without a commit, and so without notice. */
static uint64_t release_time(const struct syncer *syncer)
{
    const struct space *space = &syncer->store->space;
    bool may_gain = space->busy - space->live > spacemap_pages_max(space) + QUIET_PAGES;
    return syncer->below || space->has_gained || may_gain ? syncer->release_at : NEVER;
}

/* One run of pages at a time, and without the disk, so that no sync waits for this. */
static void release_some(struct syncer *syncer, uint64_t now)
{
    struct store *store = syncer->store;
    struct space *space = &store->space;
    if (store->cache.written - syncer->written > QUIET_PAGES ||
        !(syncer->below || space->has_gained)) {
        syncer->written = store->cache.written;
        syncer->release_at = now + IDLE_AFTER;
        return;
    }
    if (!syncer->below) {
        syncer->below = space->length;
        space->has_gained = false;
    }
    space->is_hurried = false;
    bool found = space_pick_release(space, store_room_kept(store), syncer->below);
    space->is_hurried = true;
    struct extent unused = space->releasing;
    syncer->below = found ? unused.addr : 0;
    if (!found) {
        syncer->release_at = now + RELEASE_PAUSE;
        return;
    }
    store_unlock(store);
    store->device->ops->release(store->device, unused.addr * PAGE_BYTES, unused.count * PAGE_BYTES);
    store_lock(store);
    space_released(space);
}

static uint64_t next_work(const struct syncer *syncer)
{
    if (syncer->store->failure)
        return NEVER;
    if (sync_ahead_is_due(syncer->store) || checkpoint_is_due(syncer->store))
        return 0;
    return MIN(sync_time(syncer), MIN(tidy_time(syncer), release_time(syncer)));
}

/* A failure needs no handling here: it has failed the store, which tells everyone. */
static void work(struct syncer *syncer, uint64_t now)
{
    struct store *store = syncer->store;
    if (checkpoint_is_due(store)) {
        checkpoint_run(store, CHECKPOINT_FLIP);
    } else if (sync_time(syncer) <= now) {
        store_sync(store, store->seq);
    } else if (sync_ahead_is_due(store)) {
        store_sync_ahead(store);
    } else if (tidy_time(syncer) <= now) {
        syncer->tidy_seq = store->seq;
        checkpoint_run(store, CHECKPOINT_IDLE);
    } else {
        release_some(syncer, now);
    }
}

static void *run(void *argument)
{
    struct syncer *syncer = argument;
    struct store *store = syncer->store;
    store_lock(store);
    while (!syncer->stopping) {
        uint64_t now = clock_now();
        if (syncer->quiet_seq != store->seq) {
            syncer->quiet_seq = store->seq;
            syncer->quiet_since = now;
        }
        uint64_t when = next_work(syncer);
        if (when <= now) {
            work(syncer, now);
            continue;
        }
        /* While commits keep coming, the next one then finds it due to wake soon enough. */
        if (syncer->interval && now < syncer->quiet_since + syncer->interval)
            when = MIN(when, now + syncer->interval / 2);
        syncer->sleeps_until = when;
        store_wait(store, &syncer->wake, when);
        syncer->sleeps_until = 0;
    }
    store_unlock(store);
    return NULL;
}

void syncer_notice(struct store *store)
{
    struct syncer *syncer = store->syncer;
    if (syncer && next_work(syncer) < syncer->sleeps_until) {
        syncer->sleeps_until = 0;
        pthread_cond_signal(&syncer->wake);
    }
}

int syncer_start(struct store *store, uint64_t commit_interval)
{
    struct syncer *syncer = calloc(1, sizeof(*syncer));
    if (!syncer)
        return -ENOMEM;
    syncer->store = store;
    syncer->interval = commit_interval;
    clock_cond_init(&syncer->wake);
    store_lock(store);
    syncer->tidy_seq = store->checkpoint_seq;
    syncer->release_at = store->options.read_only ? NEVER : clock_now() + IDLE_AFTER;
    int err = -pthread_create(&syncer->thread, NULL, run, syncer);
    store->syncer = err ? NULL : syncer;
    store->space.is_hurried = !err;
    store_unlock(store);
    if (err)
        free(syncer);
    return err;
}

void syncer_stop(struct store *store)
{
    struct syncer *syncer = store->syncer;
    if (!syncer)
        return;
    store_lock(store);
    syncer->stopping = true;
    store->space.is_hurried = false;
    pthread_cond_signal(&syncer->wake);
    store_unlock(store);
    pthread_join(syncer->thread, NULL);
    store->syncer = NULL;
    pthread_cond_destroy(&syncer->wake);
    free(syncer);
}
