/*
 * Named versions. The meta tree holds two kinds of item:
 *
 *   {0, seq}       a snapshot: the root of the files tree after commit `seq`
 *   {death, addr}  an extent that died while a snapshot had it, with its birth
 *
 * A snapshot has exactly the pages with birth <= seq < death. So those that only it has are the
 * ones born after the snapshot before it, and dead by the one after it.
 */
#pragma once

#include "pager/store.h"

#define SNAPSHOT_NAME_MAX 255

struct snapshot {
    uint64_t seq;
    struct page_ref root;
    uint64_t id;  /* random, and kept by backup and restore: tells which state this is */
    int64_t time; /* seconds since 1970 */
    char name[SNAPSHOT_NAME_MAX + 1];
};

static inline bool snapshot_is_key(struct key key)
{
    return key.major == 0;
}

/* For the items of the meta tree; -EIO if malformed. */
int snapshot_decode(const struct item *item, struct snapshot *snapshot);
int snapshot_decode_dead(const struct item *item, struct dead_extent *dead);

/* The oldest snapshot with a seq above `after`, or -ENOENT. */
int snapshot_next(struct store *store, uint64_t after, struct snapshot *snapshot);
int snapshot_find(struct store *store, const char *name, struct snapshot *snapshot);

/*
 * Each of these is a commit, durable after store_sync(). Creating takes the name, and the id and
 * time unless they are 0, from `snapshot`, and fills in the rest. The name must be one that a
 * directory can hold (-EINVAL), and new (-EEXIST).
 */
int snapshot_create(struct store *store, struct snapshot *snapshot);
int snapshot_delete(struct store *store, const char *name);

/* The pages that deleting the snapshot would free. `previous` is the seq before it, or 0. */
int snapshot_own_pages(struct store *store, const struct snapshot *snapshot, uint64_t previous,
                       uint64_t *pages);

/* For repair: enters the snapshot in the meta tree just as it is. */
int snapshot_put(struct store *store, const struct snapshot *snapshot);

/* Sets the store's `newest_snapshot`. */
int snapshot_load(struct store *store);

/* Enters in the meta tree what the last change left to the snapshots. */
int snapshot_record_deaths(struct store *store);
