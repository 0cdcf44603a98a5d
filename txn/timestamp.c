/*
 * Timestamp ordering, with one version or many. Transactions take effect in the order of their
 * ids; all other work on the mount is stamped when it commits, and so is always the youngest.
 *
 * A read is stamped when it happens and a write when it commits. Until then the writer holds a
 * lock, which is the commit bit: younger readers and all writers wait for it.
 *
 * A transaction sees the version at its start, and inherits what older ones commit later. That is
 * the state as of its timestamp. MVTO reads it whatever younger ones have done; TO aborts instead.
 */
#include "txn/scheduler.h"

struct inheritance {
    struct workspace workspace;
    ARRAY(struct pin *) pins; /* keep the pages that the workspace points to */
    bool writes;              /* the transaction has, even if every write was left out */
};

static bool is_stamped(const struct txn *txn)
{
    return txn->locker.stamp != STAMP_LATEST;
}

static int make_heir(struct txn *txn)
{
    txn->inheritance = calloc(1, sizeof(*txn->inheritance));
    if (!txn->inheritance)
        return -ENOMEM;
    workspace_init(&txn->inheritance->workspace, txn->manager->store, txn->workspace.merge);
    txn->sees.layer[0] = &txn->inheritance->workspace;
    txn->sees.layer[txn->sees.count++] = &txn->workspace;
    return 0;
}

static int begin(struct txn *txn)
{
    int err = make_heir(txn);
    if (!err)
        txn->locker.stamp = txn->id;
    return err;
}

int timestamp_copy_inheritance(struct txn *txn, const struct txn *from)
{
    const struct inheritance *model = from->inheritance;
    int err = make_heir(txn);
    if (!err)
        err = array_reserve(&txn->inheritance->pins, model->pins.count);
    for (size_t i = 0; !err && i < model->pins.count; i++) {
        struct pin *pin = malloc(sizeof(*pin));
        if (!pin)
            return -ENOMEM;
        pin_version(txn->manager->store, pin, model->pins.at[i]->tree.root, model->pins.at[i]->seq);
        txn->inheritance->pins.at[txn->inheritance->pins.count++] = pin;
    }
    return err ? err : workspace_absorb(&txn->inheritance->workspace, &model->workspace);
}

static bool younger_used(const struct txn *txn, struct key key, unsigned rights, uint64_t *by)
{
    struct stamp stamp = stamps_latest(&txn->manager->times, key, rights);
    *by = stamp.by;
    return stamp.time > txn->id;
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
    if (txn->scheduler == &to_scheduler &&
        younger_used(txn, resource.key, lock_excludes(mode), &by))
        return too_late(txn, resource, by);
    struct lock_manager *locks = &txn->manager->locks;
    if (txn->no_wait)
        return lock_is_free(locks, &txn->locker, resource.key, mode, txn->id) ? 0 : -EAGAIN;
    return lock_watch(locks, &txn->locker, resource, mode, txn->id);
}

static int claim_write(struct txn *txn, struct resource resource, enum lock_mode mode, bool blind)
{
    txn->inheritance->writes = true;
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
                     (struct stamp){txn->id, txn->id});
    return err;
}

/*
 * A read-only or optimistic transaction sees the commits made so far, whatever their timestamps.
 * If one began meanwhile, it may have seen a younger commit that this transaction has to come
 * before. That is harmless only if this one did no more than read the version at its start.
 */
static int validate(struct txn *txn)
{
    const struct inheritance *inheritance = txn->inheritance;
    bool is_snapshot = !inheritance->writes && tree_is_empty(&inheritance->workspace.tree);
    if (is_snapshot || txn->manager->last_reader < txn->id)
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

static int inherit(struct txn *heir, const struct workspace *committed, bool has_pages)
{
    struct inheritance *inheritance = heir->inheritance;
    if (has_pages) {
        struct pin *pin = malloc(sizeof(*pin));
        int err = pin ? array_reserve(&inheritance->pins, 1) : -ENOMEM;
        if (!err)
            err = pin_newest(heir->manager->store, pin);
        if (err) {
            free(pin);
            return err;
        }
        inheritance->pins.at[inheritance->pins.count++] = pin;
    }
    return workspace_absorb(&inheritance->workspace, committed);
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
    struct stamp stamp = {is_stamped(txn) ? txn->id : ++manager->clock, txn->id};
    table_each (link, &txn->claims)
        stamps_raise(&manager->times, claim_of(link)->key, rights_used(txn, claim_of(link)), stamp);
    list_each (heir, &manager->active, struct txn, link) {
        if (!is_stamped(heir) || heir->id <= stamp.time)
            continue;
        heir->doom.error = inherit(heir, &txn->workspace, txn->workspace.pages > 0);
        if (heir->doom.error)
            txn_doom(heir, DOOM_ERROR);
    }
}

static void tidy(struct txn *ended)
{
    struct inheritance *inheritance = ended->inheritance;
    if (inheritance) {
        workspace_clear(&inheritance->workspace);
        for (size_t i = 0; i < inheritance->pins.count; i++) {
            pin_release(inheritance->pins.at[i]);
            free(inheritance->pins.at[i]);
        }
        array_free(&inheritance->pins);
        free(inheritance);
        ended->inheritance = NULL;
    }
    struct txn *txn = oldest(ended->manager);
    stamps_prune(&ended->manager->times, txn ? txn->id : STAMP_LATEST);
}

#define TIMESTAMP_SCHEDULER(its_name)                                                       \
    {                                                                                       \
        .name = (its_name), .escalate_at = 8192, .reads_own_version = true, .begin = begin, \
        .claim = claim, .validate = validate, .observe = observe, .tidy = tidy,             \
    }

const struct scheduler to_scheduler = TIMESTAMP_SCHEDULER("to");
const struct scheduler mvto_scheduler = TIMESTAMP_SCHEDULER("mvto");
