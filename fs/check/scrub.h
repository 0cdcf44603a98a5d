/*
 * Verifying a filesystem that is in use, against what its medium holds.
 *
 * 1. Every page that a version had at the start, and still has when the scrub comes to it, is read
 *    past all caches. What is written later is left to the next scrub.
 * 2. It pins nothing, and between two steps it keeps only a key. So it holds no space back, and
 *    anything may be deleted meanwhile.
 * 3. Pages are read without the mutex, and may have been reused by then. Only one that is bad
 *    again with the mutex held is damaged.
 */
#pragma once

#include "fs/check/check.h"
#include "fs/state.h"

/* More are counted, and not reported. */
#define SCRUB_FINDINGS_MAX 10000

struct scrub;

struct scrub_finding {
    struct check_finding finding;
    bool repaired;
};

struct scrub_listener {
    void (*report)(void *context, const struct scrub_finding *found);
    void *context;
};

struct scrub_progress {
    uint64_t done, total;       /* pages; the total is an estimate */
    struct scrub_record record; /* its time is 0 until the scrub has finished */
};

/* Of this mount, or else of an earlier one. */
struct scrub_record scrub_last(const struct fs *fs);

/* NULL if out of memory. */
struct scrub *scrub_create(struct fs *fs);
void scrub_free(struct scrub *scrub);

/* Reads about a mebibyte more. Lets go of the mutex. -EBUSY while another thread is in here. */
int scrub_step(struct scrub *scrub, const struct scrub_listener *listener,
               struct scrub_progress *progress);
