/*
 * Timestamp ordering, with one version or many. Transactions take effect in the order in which
 * they began; all other work on the mount is stamped when it commits, and so is always the
 * youngest.
 *
 * A read is stamped when it happens and a write when it commits. Until then the writer holds a
 * lock, which is the commit bit: younger readers and all writers wait for it.
 *
 * A transaction sees the version at its start, and inherits what older ones commit later. That is
 * the state as of its timestamp. MVTO reads it whatever younger ones have done; TO aborts instead.
 */
#include "txn/inheritance.h"
#include "txn/scheduler.h"

static bool is_stamped(const struct txn *txn)
{
    return txn->locker.stamp != STAMP_LATEST;
}

static int begin(struct txn *txn)
{
    txn->locker.stamp = txn->id;
    return 0;
}

static int renew(struct txn *txn)
{
    txn_unpin(txn);
    txn->locker.stamp = ++txn->manager->clock;
    txn->has_written = false;
    return txn_pin(txn, NULL);
}

static bool younger_used(const struct txn *txn, struct key key, unsigned rights, uint64_t *by)
{
    struct stamp stamp = stamps_latest(&txn->manager->times, key, rights);
    *by = stamp.by;
    return stamp.time > txn->locker.stamp;
}

static int too_late(struct txn *txn, struct resource resource, uint64_t by)
{
    if (txn->no_wait)
        return -EAGAIN;
    txn_blame(txn, resource, by, txn_find(txn->manager, by));
    return txn_doom(txn, DOOM_TOO_LATE);
}

static int claim_read(struct txn *txn, struct resource resource, enum lock_mode mode)
{
    uint64_t by;
    /* Plain work makes no write obsolete, so it leaves the old version fit to be read. */
    if (txn->scheduler == &to_scheduler &&
        younger_used(txn, resource.key, lock_excludes(mode), &by) && (by || !txn->options.yields))
        return too_late(txn, resource, by);
    struct lock_manager *locks = &txn->manager->locks;
    if (txn->no_wait)
        return lock_is_free(locks, &txn->locker, resource.key, mode, txn->locker.stamp) ? 0
                                                                                        : -EAGAIN;
    return lock_watch(locks, &txn->locker, resource, mode, txn->locker.stamp);
}

static int claim_write(struct txn *txn, struct resource resource, enum lock_mode mode, bool blind)
{
    txn->has_written = true;
    /* Under MVTO a transaction in between may yet read this write, so it cannot be left out. */
    bool thomas = blind && txn->scheduler == &to_scheduler;
    unsigned fatal = lock_excludes(mode) & ~(thomas ? (unsigned)RIGHT_WRITE : 0);
    uint64_t by;
    if (younger_used(txn, resource.key, fatal, &by))
        return too_late(txn, resource, by);
    if (thomas && younger_used(txn, resource.key, RIGHT_WRITE, &by))
        return ACCESS_OBSOLETE;
    return txn_lock(txn, resource, mode);
}

static int claim(struct txn *txn, struct resource resource, enum lock_mode mode, bool blind)
{
    int err = mode & RIGHTS_TO_WRITE ? claim_write(txn, resource, mode, blind)
                                     : claim_read(txn, resource, mode);
    if (!err && !blind)
        stamps_raise(&txn->manager->times, resource.key, mode & ~(unsigned)RIGHTS_TO_WRITE,
                     (struct stamp){txn->locker.stamp, txn->id});
    return err;
}

/*
 * A read-only or optimistic transaction sees the commits made so far, whatever their timestamps.
 * If one began meanwhile, it may have seen a younger commit that this transaction has to come
 * before. That is harmless only if this one did no more than read the version at its start.
 */
static int validate(struct txn *txn)
{
    bool is_snapshot = !txn->has_written && !txn->inheritance;
    if (is_snapshot || txn->manager->last_reader < txn->locker.stamp)
        return txn_vet(txn, 0);
    table_each (link, &txn->claims) {
        struct claim *claim = claim_of(link);
        enum lock_mode mode = claim->blind ? MODE_X : claim->mode;
        uint64_t by;
        if (younger_used(txn, claim->key, lock_excludes(mode) & RIGHTS_TO_WRITE, &by))
            return too_late(txn, claim_resource(claim), by);
    }
    return txn_vet(txn, 0);
}

static struct txn *oldest(struct txn_manager *manager)
{
    return txn_oldest(manager,
                      manager->scheduling == SCHEDULING_TO ? &to_scheduler : &mvto_scheduler);
}

/* A write can fail after its claim, and must then make no older one obsolete. */
static unsigned rights_used(const struct txn *txn, const struct claim *claim)
{
    const struct txn_hooks *hooks = &txn->manager->hooks;
    if (!claim->blind)
        return claim->mode;
    return !hooks->has_overwritten || hooks->has_overwritten(txn, claim->key) ? RIGHT_WRITE : 0;
}

static void observe(struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    if (!oldest(manager))
        return;
    struct stamp stamp = {is_stamped(txn) ? txn->locker.stamp : ++manager->clock, txn->id};
    table_each (link, &txn->claims)
        txn_stamp(txn, &manager->times, claim_of(link), rights_used(txn, claim_of(link)), stamp);
    list_each (heir, &manager->active, struct txn, link)
        if (is_stamped(heir) && heir->locker.stamp > stamp.time)
            inheritance_add(heir, txn);
}

static void tidy(struct txn *ended)
{
    struct txn *txn = oldest(ended->manager);
    stamps_prune(&ended->manager->times, txn ? txn->id : STAMP_LATEST);
}

#define TIMESTAMP_SCHEDULER(its_name)                                                           \
    {                                                                                           \
        .name = (its_name), .escalate_at = 8192, .reads_own_version = true, .begin = begin,     \
        .renew = renew, .claim = claim, .validate = validate, .observe = observe, .tidy = tidy, \
    }

const struct scheduler to_scheduler = TIMESTAMP_SCHEDULER("to");
const struct scheduler mvto_scheduler = TIMESTAMP_SCHEDULER("mvto");
