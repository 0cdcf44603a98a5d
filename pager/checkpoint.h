/* Making commits durable, by a log record or by a checkpoint. All of these let go of the mutex. */
#pragma once

#include "pager/store.h"

/* Returns once commit `seq` is durable. Everyone who calls meanwhile shares the next sync. */
int store_sync(struct store *store, uint64_t seq);

/* Syncs the pages written so far, and no commit: that leaves less for the sync that is awaited. */
int store_sync_ahead(struct store *store);

enum checkpoint_kind {
    CHECKPOINT_FLIP,   /* replace the older root */
    CHECKPOINT_SETTLE, /* replace one root, then the other: frees all that is aging */
    CHECKPOINT_IDLE,   /* that, and give the host back all the space that can go */
    CHECKPOINT_LAST,   /* that, and mark the image as closed */
};

int checkpoint_run(struct store *store, enum checkpoint_kind kind);

/* Reads the roots from the medium, into a page-aligned page. Returns a bit for each bad slot. */
unsigned checkpoint_verify_roots(struct store *store, uint8_t *page);

/* Whether enough log, drafts or dead pages have built up for a checkpoint. */
bool checkpoint_is_due(const struct store *store);

/* After -ENOSPC: frees the pages that only wait for checkpoints. False if there were none. */
bool checkpoint_make_room(struct store *store);

/* Whether the image would have to grow for that many pages, while it has plenty that wait for one.
 */
bool checkpoint_is_overdue(const struct store *store, uint64_t pages);
