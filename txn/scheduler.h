/* The one interface to concurrency control. All schedulers share the workspace and the commit. */
#pragma once

#include "txn/claims.h"

struct scheduler {
    const char *name;
    unsigned escalate_at;   /* claims under one parent */
    bool reads_own_version; /* pinned at the start, instead of the newest */
    bool is_exact; /* locks nothing; no claim stands for those below, but a file's for its pages */

    /* Each may be NULL. */
    int (*begin)(struct txn *txn);
    /* Gives one that has done nothing yet the place of one that begins now. */
    int (*renew)(struct txn *txn);
    /* Returns as txn_access(). `blind`: the write does not depend on what it replaces. */
    int (*claim)(struct txn *txn, struct resource resource, enum lock_mode mode, bool blind);
    /* The last word before a transaction commits. */
    int (*validate)(struct txn *txn);
    /* Some transaction, of any scheduler, has committed its workspace and still has its claims. */
    void (*observe)(struct txn *txn);
    /* Some transaction, of any scheduler, has ended. */
    void (*tidy)(struct txn *txn);
};

extern const struct scheduler locking_scheduler, optimistic_scheduler, to_scheduler, mvto_scheduler;

/* The rest is for the schedulers and the commit path. */

/* NULL if out of memory. */
struct txn *txn_create(struct txn_manager *manager, const struct scheduler *scheduler);

/* Takes the lock, or only tries to if the transaction must not wait. */
int txn_lock(struct txn *txn, struct resource resource, enum lock_mode mode);

/* An active explicit transaction, or NULL. */
struct txn *txn_find(struct txn_manager *manager, uint64_t id);

/* The oldest active transaction under this scheduler, or NULL. */
struct txn *txn_oldest(struct txn_manager *manager, const struct scheduler *scheduler);

/* Has it read the newest version from now on, or that of `model`. */
int txn_pin(struct txn *txn, const struct txn *model);
void txn_unpin(struct txn *txn);

/* Raises the claim's stamp, unless the resource is too new for any pinned version to have it. */
void txn_stamp(const struct txn *txn, struct stamps *stamps, const struct claim *claim,
               unsigned rights, struct stamp stamp);

/* Ends each scheduler's `validate`: adds the guard's word to the scheduler's own. */
int txn_vet(struct txn *txn, int verdict);

/* Tells every scheduler in use of a commit. */
void txn_announce(struct txn *txn);

/* Gives up everything that an active transaction holds. Allocates nothing of its own. */
void txn_end(struct txn *txn, enum txn_state state);
