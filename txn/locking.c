/* Rigorous two-phase locking: each claim is a lock, held to the end. */
#include "txn/scheduler.h"

static int claim(struct txn *txn, struct resource resource, enum lock_mode mode, bool blind)
{
    (void)blind;
    return txn_lock(txn, resource, mode);
}

static int validate(struct txn *txn)
{
    return txn_vet(txn, 0);
}

const struct scheduler locking_scheduler = {
    .name = "2pl",
    .escalate_at = 1024,
    .claim = claim,
    .validate = validate,
};
