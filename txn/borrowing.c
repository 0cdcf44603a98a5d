#include "txn/borrowing.h"

#include "txn/scheduler.h"

/*
 * Under timestamps a read has to be stamped when it happens. An inner transaction's reads are its
 * outer one's too, and only one on a branch is sure to keep them.
 */
bool txn_may_borrow(const struct txn *txn)
{
    if (txn->options.beneath || !txn_prevents_phantoms(txn))
        return false;
    if (txn->is_inner)
        return txn->outer->branch != NULL;
    if (!txn_needs_claim(txn, ACCESS_READ))
        return true;
    return txn->scheduler == &optimistic_scheduler ||
           (txn->scheduler == &locking_scheduler && !txn->options.is_guest);
}

void txn_offer_reads(struct txn *txn)
{
    txn->offers_reads = true;
}

static enum lock_mode read_part(enum lock_mode mode)
{
    return mode & ~(unsigned)RIGHTS_TO_WRITE;
}

void borrowing_end(struct txn *txn)
{
    list_remove(&txn->in_borrowers);
    if (!txn->offers_reads || !txn_needs_claim(txn, ACCESS_READ))
        return;
    if (txn->has_claimed_writes || txn->is_disturbed) {
        table_each (link, &txn->claims) {
            struct claim *claim = claim_of(link);
            claim->mode = read_part(claim->mode);
            claim->blind = false;
            claim->writes_below = 0;
            claim->spoiled = 0;
            claim->outdated_by = 0;
        }
    }
    txn->past_reads = txn->claims;
    txn->claims = (struct table){0};
}

/* A reader goes past a file that is open for writing by yielding. Nothing else can be passed. */
static bool can_pass_writers(const struct txn *txn, const struct table *reads, bool *must_yield)
{
    table_each (link, &txn->manager->locks.locks) {
        struct lock *lock = container_of(link, struct lock, link);
        const struct claim *claim = claims_find(reads, lock->key);
        list_each (request, &lock->requests, struct lock_request, in_lock) {
            if (!claim || lock_compatible(claim->mode, request->held | request->wanted))
                continue;
            if (!request->locker->plain || !txn->options.yields)
                return false;
            *must_yield = true;
        }
    }
    return true;
}

bool txn_borrow_reads(struct txn *txn, struct txn *ended)
{
    assert(!txn->claims.count);
    bool locks = txn->scheduler == &locking_scheduler;
    bool must_yield = false;
    if (locks && !can_pass_writers(txn, &ended->past_reads, &must_yield))
        return false;
    txn->claims = ended->past_reads;
    ended->past_reads = (struct table){0};
    txn->locker.yielded = must_yield;
    if (locks)
        list_insert(&txn->manager->borrowers, &txn->in_borrowers);
    return true;
}

void borrowing_reveal(struct txn_manager *manager, struct key key)
{
    list_each (txn, &manager->borrowers, struct txn, in_borrowers) {
        const struct claim *claim = txn_find_claim(txn, key);
        if (!claim || !claim->mode)
            continue;
        if (lock_assume(&manager->locks, &txn->locker, claim_resource(claim),
                        read_part(claim->mode),
                        txn->options.yields ? GIVES_TO_PLAIN : GIVES_TO_NOBODY))
            txn_ruin(txn, -ENOMEM);
    }
}
