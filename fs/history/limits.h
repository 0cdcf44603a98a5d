/*
 * Forgetting entries of the history: on request, and the oldest first to stay within the limits.
 *
 * The size is that of the pages which nothing but the history keeps. By default it is limited to a
 * quarter of the filesystem, except that the last hour's entries stay: it must be possible to take
 * back the removal of most of the files. On a host that is nearly full, the history holds no more
 * than the host has left.
 */
#pragma once

#include "fs/state.h"

#define HISTORY_AGE_DEFAULT (SECOND * 7 * 24 * 3600)
#define HISTORY_BYTES_MIN (64 * KIB)

uint64_t history_pages(const struct fs *fs);
uint64_t history_pages_max(const struct fs *fs);

/* One commit. Orphans that lingered for the entry are left for orphan_reap_all(). */
int history_forget(struct fs *fs, const struct history_entry *entry);

/* The rest may let go of the mutex. */

/* Enforces the limits if enough has been written or kept since the last time. Quick if not. */
void history_mind_growth(struct fs *fs);

/* The same if it is time. Returns when it next will be, or NEVER. */
uint64_t history_watch_limits(struct fs *fs);

/* Forgets entries until `pages` wait to be reclaimed. Returns whether it forgot any. */
bool history_give_way(struct fs *fs, uint64_t pages);
