#include "txn/overtaking.h"

#include "txn/inheritance.h"
#include "txn/scheduler.h"

static unsigned spoiled_by(enum lock_mode mode)
{
    return lock_excludes(mode & RIGHTS_TO_WRITE);
}

/* A claim of the writer's on something that the reader has used, or NULL. */
static const struct claim *first_clash(const struct txn *writer, const struct txn *reader)
{
    table_each (link, &writer->claims) {
        const struct claim *claim = claim_of(link);
        unsigned spoiled = spoiled_by(claim->mode);
        if (spoiled && (txn_claimed(reader, claim->key) & spoiled))
            return claim;
    }
    return NULL;
}

void overtaking_prepare(struct txn *committing)
{
    struct txn_manager *manager = committing->manager;
    list_each (txn, &manager->active, struct txn, link) {
        if (!txn->locker.yielded || txn->pin || txn == committing || !first_clash(committing, txn))
            continue;
        int err = txn_pin(txn, NULL);
        if (err)
            txn_ruin(txn, err);
        else
            manager->overtaken++;
    }
}

int overtaking_admit(struct txn *txn, struct resource resource, enum lock_mode mode)
{
    if (!txn_is_overtaken(txn) || !(mode & RIGHTS_TO_WRITE))
        return 0;
    struct stamp written =
        stamps_latest(&txn->manager->versions, resource.key, spoiled_by(mode) & RIGHTS_TO_WRITE);
    if (written.time <= txn->pin->seq)
        return 0;
    if (txn->no_wait)
        return -EAGAIN;
    txn_blame(txn, resource, written.by, NULL);
    return txn_doom(txn, DOOM_VALIDATION);
}

/*
 * Whether an active transaction is ordered after an overtaken one that commits now, though its
 * version lacks that commit. Of two that were overtaken together, the first to commit is first. An
 * optimistic writer is ordered at its own commit, and validates its own reads.
 */
static bool comes_after(const struct txn *other, const struct txn *txn)
{
    if (other == txn || !other->pin)
        return false;
    if (txn_is_overtaken(other))
        return other->pin->seq >= txn->pin->seq;
    return other->pin->seq > txn->pin->seq && txn_needs_claim(other, ACCESS_READ) &&
           !txn_has_changes(other);
}

int overtaking_validate(struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    if (!txn_is_overtaken(txn) || !txn_has_changes(txn))
        return 0;
    bool seen = false;
    table_each (link, &txn->claims) {
        const struct claim *claim = claim_of(link);
        unsigned spoiled = spoiled_by(claim->mode);
        struct stamp read =
            spoiled ? stamps_latest(&manager->reads, claim->key, spoiled) : (struct stamp){0};
        if (read.time > txn->pin->seq) {
            txn_blame(txn, claim_resource(claim), read.by, NULL);
            seen = true;
        }
    }
    list_each (other, &manager->active, struct txn, link) {
        const struct claim *claim =
            !seen && comes_after(other, txn) ? first_clash(txn, other) : NULL;
        if (claim) {
            txn_blame(txn, claim_resource(claim), other->id, other);
            seen = true;
        }
    }
    return seen ? txn_doom(txn, DOOM_SEEN) : 0;
}

void overtaking_bequeath(struct txn *committed)
{
    if (!txn_is_overtaken(committed))
        return;
    list_each (heir, &committed->manager->active, struct txn, link)
        if (comes_after(heir, committed))
            inheritance_add(heir, committed);
}

/* Whether the reader has used anything that is not as it was in the overtaken one's version. */
static bool saw_beyond(const struct txn *reader, const struct txn *overtaken)
{
    const struct txn_manager *manager = reader->manager;
    struct overlay version = {.base = &overtaken->pin->tree};
    table_each (link, &reader->claims) {
        const struct claim *claim = claim_of(link);
        struct stamp written =
            stamps_latest(&manager->versions, claim->key, lock_excludes(claim->mode));
        if (written.time > overtaken->pin->seq ||
            (manager->hooks.exists && !manager->hooks.exists(&version, claim->key)))
            return true;
    }
    return false;
}

/* One that has changed nothing can be put as early as what it saw allows. */
static uint64_t place_of(const struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    if (txn_has_changes(txn))
        return txn_is_overtaken(txn) ? txn->pin->seq : manager->store->seq;
    uint64_t latest = txn->pin ? txn->pin->seq : manager->store->seq;
    uint64_t place = 0;
    list_each (other, &manager->active, struct txn, link)
        if (txn_is_overtaken(other) && other->pin->seq >= place && other->pin->seq < latest &&
            saw_beyond(txn, other))
            place = other->pin->seq + 1;
    return place;
}

/* Plain reads are not transactions, and most never reach the daemon. */
void overtaking_note_reads(struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    if (!manager->overtaken || (!txn->id && !txn_has_changes(txn)))
        return;
    struct stamp stamp = {place_of(txn), txn->id};
    table_each (link, &txn->claims) {
        const struct claim *claim = claim_of(link);
        /* What it has written, rule 1 sees to. */
        bool is_written = txn_has_changes(txn) && (claim->mode == MODE_X || claim->mode == MODE_IX);
        if (stamp.time && !is_written)
            txn_stamp(txn, &manager->reads, claim, claim->mode & ~(unsigned)RIGHTS_TO_WRITE, stamp);
    }
}

uint64_t overtaking_horizon(struct txn_manager *manager)
{
    uint64_t horizon = STAMP_LATEST;
    if (manager->overtaken)
        list_each (txn, &manager->active, struct txn, link)
            if (txn_is_overtaken(txn))
                horizon = MIN(horizon, txn->pin->seq);
    return horizon;
}
