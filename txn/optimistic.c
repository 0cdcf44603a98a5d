/*
 * Backward validation. The transaction reads the version at its start and takes no locks. It may
 * commit if nothing that it claimed has been written since, and is then ordered at its commit.
 * Snapshot isolation is the same with no claims for reads.
 */
#include "txn/borrowing.h"
#include "txn/overtaking.h"
#include "txn/scheduler.h"

static bool blame_stale_claims(struct txn *txn)
{
    bool any = false;
    table_each (link, &txn->claims) {
        struct claim *claim = claim_of(link);
        struct stamp written =
            stamps_latest(&txn->manager->versions, claim->key, lock_excludes(claim->mode));
        if (written.time > txn->pin->seq) {
            txn_blame(txn, claim_resource(claim), written.by, NULL);
            any = true;
        }
    }
    return any;
}

/*
 * Its writes must not spoil what a locking transaction has used, so it waits for those, holding
 * nothing. Under timestamps it commits as the youngest, so it waits for writers of what it read
 * too.
 */
static int wait_for_lockers(struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    table_each (link, &txn->claims) {
        struct claim *claim = claim_of(link);
        enum lock_mode mode = claim->mode;
        if (manager->scheduling == SCHEDULING_2PL && mode != MODE_X)
            mode = lock_covers(mode, MODE_IX) ? MODE_IX : MODE_NONE;
        if (mode)
            borrowing_reveal(manager, claim->key);
        int err =
            lock_watch(&manager->locks, &txn->locker, claim_resource(claim), mode, STAMP_LATEST);
        if (err)
            return err;
    }
    return 0;
}

static int validate(struct txn *txn)
{
    if (!txn_has_changes(txn))
        return 0; /* it is ordered at its start, as a read-only one is */
    return blame_stale_claims(txn) ? txn_doom(txn, DOOM_VALIDATION)
                                   : txn_vet(txn, wait_for_lockers(txn));
}

/* The oldest version against which somebody will be validated, or STAMP_LATEST. */
static uint64_t horizon(struct txn_manager *manager)
{
    const struct txn *txn = txn_oldest(manager, &optimistic_scheduler);
    return MIN(txn && txn->pin ? txn->pin->seq : STAMP_LATEST, overtaking_horizon(manager));
}

static void observe(struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    if (!manager->overtaken && !txn_oldest(manager, &optimistic_scheduler))
        return;
    struct stamp stamp = {manager->store->seq, txn->id};
    table_each (link, &txn->claims)
        txn_stamp(txn, &manager->versions, claim_of(link), claim_of(link)->mode & RIGHTS_TO_WRITE,
                  stamp);
}

static void tidy(struct txn *ended)
{
    struct txn_manager *manager = ended->manager;
    if (manager->versions.table.count)
        stamps_prune(&manager->versions, horizon(manager));
}

const struct scheduler optimistic_scheduler = {
    .name = "optimistic",
    .escalate_at = 8192,
    .reads_own_version = true,
    .validate = validate,
    .observe = observe,
    .tidy = tidy,
};
