/* Snapshots: the versions of the catalogue that people name. */
#pragma once

#include "pager/catalogue.h"

#define SNAPSHOT_NAME_MAX 255

struct snapshot {
    uint64_t seq;
    struct page_ref root;
    uint64_t id;  /* random, and kept by backup and restore: tells which state this is */
    int64_t time; /* seconds since 1970 */
    char name[SNAPSHOT_NAME_MAX + 1];
};

/* To and from the version's note. -EIO if that is malformed. */
void snapshot_encode(const struct snapshot *snapshot, struct version *version);
int snapshot_decode(const struct version *version, struct snapshot *snapshot);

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
