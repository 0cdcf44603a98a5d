/*
 * The store: one image, holding an ordered map of items and the data pages they point to.
 *
 * 1. Commits are numbered. `files` shows all of them up to `seq`, at once.
 * 2. Those up to `durable_seq` survive a crash; of the later ones, a prefix may.
 * 3. A page that either root, the log after it, a version of the catalogue or a pin can reach is
 *    not overwritten.
 * 4. After a failed write or sync nothing more is written or acknowledged. Reading goes on.
 *
 * One mutex covers the store and everything built on it. Every function here and in the layers
 * above needs it held, but for opening and closing; those that let go of it meanwhile say so.
 */
#pragma once

#include "pager/base/clock.h"
#include "pager/breath.h"
#include "pager/log.h"
#include "pager/reclaim.h"
#include "pager/spacemap.h"

#define STORE_SIZE_MIN MIB
#define STORE_SIZE_MAX (PAGE_ADDRESS_LIMIT * PAGE_BYTES)
#define STORE_SIZE_DEFAULT (MIB * MIB)
#define STORE_CACHE_DEFAULT (128 * MIB)
#define STORE_CACHE_MIN (256 * KIB)

struct store_options {
    bool read_only;       /* redo the log in memory, and write nothing */
    uint64_t cache_bytes; /* 0 for the default */
    uint64_t max_bytes;   /* a larger limit for the image to keep from now on, or 0 */
    struct logger logger;
};

/* What opening found. */
struct recovery {
    int root_status[2]; /* as in struct root_pair */
    bool was_clean;
    bool used_older_root;
    bool is_mended;            /* fsck has made the trees readable, in memory */
    uint64_t records, commits; /* redone */
    uint64_t lost_commits;     /* known to have been durable, and beyond reach */
};

/* The commits that the next log record will hold. */
struct pending {
    struct log_record record;
    uint64_t vouched; /* data pages that it points to */
    bool overflowed;  /* it is incomplete: only a checkpoint can make these commits durable */
    bool urgent;      /* the syncer is not to wait for its interval */
    uint64_t since;   /* when the first of them was made */
};

struct store {
    pthread_mutex_t mutex;
    struct breaths breaths;
    struct device *device;
    struct store_options options;
    struct recovery recovery;
    int failure; /* why invariant 4 has set in, or 0 */
    char failure_text[128];
    bool recovering; /* the log may still name any free page, so only redo_room.h allocates */
    struct redo_room *redo_room;

    struct space space;
    struct spacemap spacemap;
    struct cache cache;
    struct tree_fingers fingers;
    struct reclaim reclaim;
    struct tree files, meta, saves, shares, catalogue;
    uint64_t seq, durable_seq;
    uint64_t next_id; /* numbers that the layers above draw; never repeated once durable */
    uint64_t newest_snapshot, newest_mark, newest_base; /* their seqs, or 0 */
    uint64_t promised;  /* pages that uncommitted work will need in order to commit */
    uint64_t shortfall; /* the pages that store_room() lacked when it was last asked */
    struct store_tally tally;
    uint64_t deferred; /* for the layers above to add to: live pages that would go with the marks */
    uint64_t last_twin;

    /* One thread at a time has the disk: it alone syncs, and writes the log and the roots. */
    bool disk_taken;
    pthread_cond_t disk_free;
    struct root root;         /* the newer one */
    unsigned root_slot;       /* where it lies */
    uint64_t checkpoint_seq;  /* of the last checkpoint begun */
    uint64_t log_tail;        /* where redo from the older root starts */
    uint64_t written_at_sync; /* the cache's `written` when the last sync began */
    uint64_t sealed;          /* nodes of `files`, since the last checkpoint began */
    struct pending pending;
    uint8_t *log_buffer; /* of the record being written; changes places with the pending one's */

    struct syncer *syncer; /* NULL if the owner syncs and checkpoints by hand */
    struct {
        uint64_t syncs, records, checkpoints, damaged_reads;
    } counters;
};

/* Writes an empty store. `max_bytes` 0 means the default, or all of a block device. */
int store_format(struct device *device, uint64_t max_bytes, struct problem *problem);

/* Recovers the store. The device stays the caller's, to close afterwards. */
int store_open(struct device *device, const struct store_options *options, struct store **store,
               struct problem *problem);

/* For recovery: a store as `root` describes it, with nothing read yet. `length` is in pages. */
int store_create(struct device *device, const struct store_options *options,
                 const struct root *root, uint64_t length, struct store **created);

/* Makes every commit durable and frees the store, even if that fails. */
int store_close(struct store *store);

/* Frees the store and writes nothing, as a crash would. */
void store_abandon(struct store *store);

/* See breath.h. */
static inline void store_visit(struct store *store)
{
    pthread_mutex_lock(&store->mutex);
}

static inline void store_lock(struct store *store)
{
    store_visit(store);
    if (store->breaths.is_taken)
        breath_outwait(store);
}

static inline void store_unlock(struct store *store)
{
    store->breaths.allowed = false;
    pthread_mutex_unlock(&store->mutex);
}

/* Lets go of the mutex until the condition is signalled, or until then. */
void store_wait(struct store *store, pthread_cond_t *condition, uint64_t until);

/* Wherever no pointer to a cached page is held. */
static inline void store_trim(struct store *store)
{
    if (store->breaths.allowed)
        breath_offer(store);
    cache_trim(&store->cache);
}

static inline bool store_is_writable(const struct store *store)
{
    return !store->options.read_only && !store->failure;
}

static inline bool store_may_allocate(const struct store *store)
{
    return store_is_writable(store) && !store->recovering;
}

/* The seq of the newest old version that never gives way, or 0. */
static inline uint64_t store_newest_lasting(const struct store *store)
{
    return MAX(store->newest_snapshot, store->newest_base);
}

/* The same, marks included. */
static inline uint64_t store_newest_kept(const struct store *store)
{
    return MAX(store_newest_lasting(store), store->newest_mark);
}

/* Turns the store read-only for good, and logs why. Returns -EIO. */
int store_fail(struct store *store, int err, const char *doing);

/* Logs that a page could not be had, and returns the error for the reader. */
int store_damaged(struct store *store, uint64_t addr, int err);

/* Writes the dirty pages: all of them, or only once there is a batch. */
int store_write_dirty(struct store *store);
int store_write_behind(struct store *store);

/* Some pages are held back from ordinary use, so that a full store can still be emptied. */
enum room {
    ROOM_TO_GROW,   /* leaves all of that reserve */
    ROOM_TO_SHRINK, /* may use half of it */
    ROOM_TO_FINISH, /* may use it all, and what is promised */
};

/* Makes sure, on the host too, of `pages` more pages. -ENOSPC or -EROFS if it cannot. */
int store_room(struct store *store, uint64_t pages, enum room room);

/* The pages that store_room(ROOM_TO_GROW) keeps available. */
uint64_t store_room_kept(const struct store *store);

/* Whether a second copy of a node that has just been sealed would take nobody's room. */
bool store_has_room_for_mirror(const struct tree *tree);

/* The pages that only the history keeps. */
static inline uint64_t store_history_pages(const struct store *store)
{
    return store->tally.marked + store->tally.excerpted + store->deferred;
}

struct store_usage {
    uint64_t total, used; /* pages; what forgetting the history would free is not used */
    uint64_t available;   /* to new data, as far as the host has room */
    uint64_t pinned;      /* kept only for readers of old versions */
};

struct store_usage store_usage(struct store *store);
