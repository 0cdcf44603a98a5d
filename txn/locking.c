/* Rigorous two-phase locking: each claim is a lock, held to the end. See overtaking.h too. */
#include "txn/overtaking.h"
#include "txn/scheduler.h"

static int claim(struct txn *txn, struct resource resource, enum lock_mode mode, bool blind)
{
    (void)blind;
    int err = overtaking_admit(txn, resource, mode);
    return err ? err : txn_lock(txn, resource, mode);
}

static int validate(struct txn *txn)
{
    return txn_vet(txn, overtaking_validate(txn));
}

const struct scheduler locking_scheduler = {
    .name = "2pl",
    .escalate_at = 1024,
    .claim = claim,
    .validate = validate,
};
