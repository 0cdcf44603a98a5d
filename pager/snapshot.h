/*
 * Named versions. Beside the pages that they keep (deaths.h), the meta tree lists them:
 *
 *   {0, seq}  the root of the files tree after commit `seq`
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

/* -EIO if it is malformed. */
int snapshot_decode(const struct item *item, struct snapshot *snapshot);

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

/* For repair: enters the snapshot in the meta tree just as it is. */
int snapshot_put(struct store *store, const struct snapshot *snapshot);

/* Sets the store's `newest_snapshot`. */
int snapshot_load(struct store *store);
