/*
 * Keeping the history within its age and its size.
 *
 * The size is that of the pages which nothing but the history keeps. By default it is at most a
 * quarter of what the host would have free without them. To get there, entries of whole trees are
 * cut down to what they changed; then the largest contents go, the oldest first; then the oldest
 * entries. The default spares the newest command: it must be possible to take back the removal of
 * most of the files.
 */
#pragma once

#include "fs/state.h"

#define HISTORY_AGE_DEFAULT (SECOND * 7 * 24 * 3600)
#define HISTORY_BYTES_MIN (64 * KIB)

uint64_t history_pages(const struct fs *fs);
uint64_t history_pages_max(const struct fs *fs);

/* One commit. Orphans that were deferred for the entry are left for orphan_reap_all(). */
int history_forget(struct fs *fs, const struct history_entry *entry);

/* The rest may let go of the mutex. */

/* Enforces the limits if enough has been written or kept since the last time. Quick if not. */
void history_mind_growth(struct fs *fs);

/* The same if it is time. Returns when it next will be, or NEVER. */
uint64_t history_watch_limits(struct fs *fs);

/* Forgets entries until `pages` wait to be reclaimed. Returns whether it forgot any. */
bool history_give_way(struct fs *fs, uint64_t pages);
