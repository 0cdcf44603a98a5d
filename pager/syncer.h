/*
 * The background thread: it syncs within the commit interval, checkpoints when one is due, and
 * gives free pages back to the host while little is being written.
 */
#pragma once

#include "pager/store.h"

/* Call these two without the mutex. Stopping what was never started does nothing. */
int syncer_start(struct store *store, uint64_t commit_interval);
void syncer_stop(struct store *store);

/* Wakes the thread if what has just happened gives it work sooner than it planned. */
void syncer_notice(struct store *store);
