/*
 * For each resource, the latest time at which each right was used on it, and by whom.
 *
 * The set is bounded, and errs on the late side. Beyond STAMPS_EXACT, new resources whose keys have
 * the same major part share a stamp. Beyond STAMPS_MAX, all do.
 */
#pragma once

#include "txn/lock.h"

#define STAMPS_EXACT 16384
#define STAMPS_MAX 262144

struct stamp {
    uint64_t time;
    uint64_t by; /* a transaction's id; 0 for plain work */
};

/* All zeros is an empty set. */
struct stamps {
    struct table table;
    size_t prune_at;
    bool has_shared;
    struct stamp floor; /* stands for all resources: what there was no room to record */
};

void stamps_raise(struct stamps *stamps, struct key key, unsigned rights, struct stamp stamp);

/* The latest stamp of any of these rights. */
struct stamp stamps_latest(const struct stamps *stamps, struct key key, unsigned rights);

/* Nobody will ask about times up to `horizon` again. With STAMP_LATEST, frees everything. */
void stamps_prune(struct stamps *stamps, uint64_t horizon);
