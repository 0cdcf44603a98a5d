/* For each resource, the latest time at which each right was used on it, and by whom. */
#pragma once

#include "txn/lock.h"

struct stamp {
    uint64_t time;
    uint64_t by; /* a transaction's id; 0 for plain work */
};

/* All zeros is an empty set. */
struct stamps {
    struct table table;
    size_t prune_at;
    struct stamp
        floor; /* stands for all resources: what could not be recorded for want of memory */
};

void stamps_raise(struct stamps *stamps, struct key key, unsigned rights, struct stamp stamp);

/* The latest stamp of any of these rights. */
struct stamp stamps_latest(const struct stamps *stamps, struct key key, unsigned rights);

/* Nobody will ask about times up to `horizon` again. With STAMP_LATEST, frees everything. */
void stamps_prune(struct stamps *stamps, uint64_t horizon);
