/*
 * Getting from the bytes of an image to the store that they hold. Nobody else knows of the store
 * yet, so its mutex is not needed; recovery_resume() takes it.
 */
#pragma once

#include "pager/store.h"

/*
 * Takes the newest usable root and redoes the log, in memory. Writes nothing. A read-only store
 * opens even on a short image or with its accounts damaged, and says so in the log.
 */
int recovery_read(struct device *device, const struct store_options *options, struct store **store,
                  struct problem *problem);

/* Checkpoints what recovery_read() found, so that new commits can follow. */
int recovery_resume(struct store *store, struct problem *problem);

/* The first half of that. Pages may now be allocated, and the next checkpoint retires the log. */
int recovery_take_over(struct store *store, struct problem *problem);

/*
 * The rest is for fsck, where recovery_read() gives up. A damaged store's live bits are only
 * evidence, and its length may exceed the device's: both must be put right before it is written.
 */
struct damage {
    uint64_t length;    /* the pages that are really there */
    bool cut_short;     /* the root or the log knows of more */
    bool skips_history; /* redo is to leave out marks, which need pages that are not busy */
    int map_status;     /* of loading the allocation map */
};

/* Accepts only the damage that a store for writing would, and lost commits. */
int recovery_read_strictly(struct device *device, const struct store_options *options,
                           struct store **store, struct problem *problem);

/* Takes the newest root as it is. The log waits until the caller has made the tree readable. */
int recovery_open_damaged(struct device *device, const struct store_options *options,
                          const struct root_pair *pair, struct damage *damage,
                          struct store **store);

/* Redoes the log up to its end or its first bad record. `damage` is NULL for a sound store. */
int recovery_redo(struct store *store, struct damage *damage);

/* Redoes each sound record with commits beyond `after`, whatever is missing between them. */
int recovery_redo_stranded(struct store *store, struct damage *damage, uint64_t after);

/* Visits the changes of the sound records that were not redone. */
int recovery_each_stranded(struct store *store,
                           int (*visit)(void *context, const struct change *change), void *context);

/* Visits the place of each page that is logged in a sound record, redone or not. */
int recovery_each_logged_page(struct store *store, void (*visit)(void *context, uint64_t addr),
                              void *context);
