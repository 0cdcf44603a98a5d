/* What happens to sessions, rescued files and the history as time passes. */
#pragma once

#include "fs/state.h"

#define SAVE_INTERVAL_DEFAULT (5 * SECOND)
#define MAX_APPEND_DEFAULT (5 * SECOND)

/* In nanoseconds. 0 turns each off. */
struct timers {
    uint64_t save_interval; /* a change is saved once it is this old */
    uint64_t max_session;   /* a session commits once its first change is this old */
    uint64_t max_append;    /* the same, if it has only appended */
    uint64_t keep_rescued;
};

/* Does what is due, and returns when to call it again, or NEVER. Quick if it is too soon. */
uint64_t timers_run(struct fs *fs, const struct timers *timers);

/* A writer has opened a file. Returns when to call timers_run() at the latest, or NEVER. */
uint64_t timers_watch(struct fs *fs, const struct timers *timers);
