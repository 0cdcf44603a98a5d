/*
 * Making a commit: begin, any number of changes, end, all without letting go of the mutex. Each
 * change goes into the newest version and into the pending log record. Nothing waits for the disk.
 *
 * There is no way back, so the caller makes sure beforehand of room, and that the keys can be
 * read. A change that fails all the same fails the store.
 */
#pragma once

#include "pager/store.h"

void commit_begin(struct store *store);

int commit_put(struct store *store, struct key key, const void *value, size_t size);
int commit_delete(struct store *store, struct key key);

/*
 * The patch's new pages become the store's, its shared ones, which must be held, get another owner,
 * and those that it replaces die.
 */
int commit_map(struct store *store, struct key key, const struct map_patch *patch);

/* Any kind of change. */
int commit_change(struct store *store, const struct change *change);

/* A change to the store's files tree, or to the next version of a branch. */
int commit_to(struct tree *tree, const struct change *change);

/* The commit changes what the log cannot express, so only a checkpoint makes it durable. */
void commit_bypass_log(struct store *store);

/* Has the syncer make the commit durable at once. */
void commit_hurry(struct store *store);

/* `err` is how the changes went. Afterwards the commit's number is the store's `seq`. */
int commit_end(struct store *store, int err);

/* Changes the newest version alone. Recovery redoes the log through this. */
int commit_apply(struct store *store, const struct change *change);

/* The part of that for a mark, which needs the files tree sealed, or an entry. */
int commit_apply_to_history(struct store *store, const struct change *change);
