/*
 * The pages that only old versions keep: snapshots, bases and marks. The meta tree lists them:
 *
 *   {death, twin << 32 | addr}  an extent that died while such a version had it, with its birth
 *
 * A version has exactly the pages with birth <= seq < death. So those that only it has are the ones
 * born after the version before it, and dead by the one after it.
 *
 * `twin` is 0, unless two owners of a shared page die in one commit.
 */
#pragma once

#include "pager/store.h"

/* -EIO if it is malformed. */
int deaths_decode(const struct item *item, struct dead_extent *dead);

/* Enters what the last change left to the old versions. */
int deaths_record(struct store *store);

/* Sets the store's tally. What cannot be read is left out. */
void deaths_count(struct store *store);

/* One version, between two others. `previous` and `next` are 0 where there is none. */
struct neighbours {
    uint64_t previous, seq, next;
};

/* Among all kinds. */
int deaths_find_neighbours(struct store *store, uint64_t seq, struct neighbours *among);

/* The pages that a snapshot or a base has, and no other of those. */
int deaths_count_own(struct store *store, uint64_t seq, uint64_t *pages);

/* Reads all that deaths_free_own() will, and adds the room that this needs to `*pages`. */
int deaths_rehearse(struct store *store, struct neighbours among, uint64_t *pages);

/* Within a commit that deletes the version. Adds the pages that it lets go of to `*pages`. */
int deaths_free_own(struct store *store, struct neighbours among, uint64_t *pages);

/* The last two for a snapshot or a base, some of whose pages may be left to marks. */
struct ending {
    struct neighbours among;
    uint64_t own;
};

int deaths_plan_ending(struct store *store, uint64_t seq, struct ending *ending, uint64_t *pages);
int deaths_end(struct store *store, const struct ending *ending);
