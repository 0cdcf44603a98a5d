#include "txn/claims.h"

#include "txn/borrowing.h"
#include "txn/nesting.h"
#include "txn/scheduler.h"

/* Escalation first only tries. At this many times the threshold it waits, to bound memory. */
#define INSIST_FACTOR 32

bool txn_needs_claim(const struct txn *txn, enum access access)
{
    if (!txn->id)
        return txn->manager->contenders > 0;
    if (txn->is_inner)
        return true;
    if (txn->options.read_only)
        return txn->is_watched;
    switch (txn->claims_all ? ISOLATION_SERIALIZABLE : txn->options.isolation) {
    case ISOLATION_SERIALIZABLE:
        return true;
    case ISOLATION_REPEATABLE_READ:
        return access != ACCESS_SEARCH;
    default:
        return access >= ACCESS_WRITE;
    }
}

struct claim *claims_find(const struct table *claims, struct key key)
{
    struct table_link *link = table_find(claims, resource_hash(key));
    while (link && !key_equal(claim_of(link)->key, key))
        link = table_find_next(link);
    return link ? claim_of(link) : NULL;
}

struct claim *txn_find_claim(const struct txn *txn, struct key key)
{
    return claims_find(&txn->claims, key);
}

bool txn_is_firming(const struct txn *txn)
{
    return txn->claims_all && txn->options.yields && txn->scheduler == &locking_scheduler;
}

enum lock_mode txn_claimed(const struct txn *txn, struct key key)
{
    const struct claim *claim = txn_find_claim(txn, key);
    return claim ? claim->mode : MODE_NONE;
}

static struct claim *add(struct txn *txn, struct resource resource)
{
    const char *label = resource.label ? resource.label : "";
    size_t size = strlen(label) + 1;
    struct claim *claim = malloc(sizeof(*claim) + size);
    if (!claim)
        return NULL;
    *claim = (struct claim){.key = resource.key};
    memcpy(claim->label, label, size);
    table_insert(&txn->claims, &claim->link, resource_hash(claim->key));
    return claim;
}

/* Asks the scheduler, and records what it grants. `*claim` is the present claim, or NULL. */
static int strengthen(struct txn *txn, struct resource resource, enum lock_mode mode, bool blind,
                      struct claim **claim)
{
    blind = blind && (!*claim || (*claim)->blind);
    int err = txn->scheduler->claim ? txn->scheduler->claim(txn, resource, mode, blind) : 0;
    if (err < 0)
        return err;
    if (!*claim)
        *claim = add(txn, resource);
    if (!*claim)
        return -ENOMEM;
    if (err != ACCESS_OBSOLETE)
        (*claim)->mode |= mode;
    (*claim)->blind = blind;
    txn->has_claimed_writes |= (mode & RIGHTS_TO_WRITE) != 0;
    return err;
}

/*
 * Counts one more claim under `parent`, and when there are many, claims all of it instead. One that
 * must stay out of others' way puts that off for as long as it can.
 */
static int escalate(struct txn *txn, struct claim *parent, enum lock_mode mode, bool for_page)
{
    uint32_t count = ++*(mode == MODE_X ? &parent->writes_below : &parent->reads_below);
    unsigned threshold = txn->scheduler->escalate_at;
    bool is_tactful = !for_page && (txn->options.yields || txn->options.is_guest);
    if (count < threshold * (is_tactful ? INSIST_FACTOR : 1) ||
        (txn->scheduler->is_exact && !for_page))
        return 0;
    bool no_wait = txn->no_wait;
    bool may_not_write = txn->may_not_write;
    txn->no_wait = no_wait || count < threshold * INSIST_FACTOR * (is_tactful ? INSIST_FACTOR : 1);
    txn->may_not_write |= txn->options.is_guest && !for_page;
    int err = strengthen(txn, claim_resource(parent), mode, false, &parent);
    txn->no_wait = no_wait;
    txn->may_not_write = may_not_write;
    return err == -EAGAIN ? 0 : err;
}

/* A lock that gives way does not stand for one that is asked for by name. */
static bool covers(const struct txn *txn, const struct claim *claim, enum lock_mode mode)
{
    return claim && lock_covers(claim->mode, mode) && !txn_is_firming(txn);
}

static int descend(struct txn *txn, const struct resource *path, size_t length, enum access access,
                   bool only_intend)
{
    assert(txn->state == TXN_ACTIVE);
    if (!txn_needs_claim(txn, access))
        return 0;
    enum lock_mode full = access_mode(access);
    struct claim *parent = NULL;
    bool blind = access == ACCESS_OVERWRITE;
    for (size_t i = 0; i < length; i++) {
        bool last = i + 1 == length && !only_intend;
        enum lock_mode mode = last ? full : access_intention(access);
        struct claim *claim = txn_find_claim(txn, path[i].key);
        bool is_loose = !txn->scheduler->is_exact || i + 1 == length || path[i + 1].is_page;
        if (is_loose && covers(txn, claim, full))
            return 0;
        if (!covers(txn, claim, mode)) {
            int err = parent ? escalate(txn, parent, full, path[i].is_page) : 0;
            if (err ||
                (covers(txn, parent, full) && (!txn->scheduler->is_exact || path[i].is_page)))
                return err;
            err = strengthen(txn, path[i], mode, last && blind, &claim);
            if (err)
                return err;
        }
        /* It could read the write back through this claim, unnoticed. */
        blind = blind && !(claim->mode & RIGHT_READ);
        parent = claim;
    }
    return 0;
}

static enum lock_mode mode_to_write(size_t index, size_t length, bool only_intend)
{
    return index + 1 == length && !only_intend ? MODE_X : MODE_IX;
}

/* No write of an inner transaction is blind, since it may yet be taken back. */
static int claim_outwards(struct txn *txn, const struct resource *path, size_t length,
                          enum access access, bool only_intend)
{
    struct txn *outer = txn->outer;
    if (!outer)
        return descend(txn, path, length, access, only_intend);
    access = MIN(access, ACCESS_WRITE);
    for (size_t i = 0; access == ACCESS_WRITE && i < length; i++)
        if (txn_admit_inner(txn, path[i], mode_to_write(i, length, only_intend),
                            i + 1 < length && path[i + 1].is_page))
            return -EDEADLK;
    outer->guard = txn->guard;
    outer->aim = txn->aim;
    outer->may_not_write = txn->may_not_write;
    outer->no_wait = txn->no_wait;
    int err = claim_outwards(outer, path, length, access, only_intend);
    outer->no_wait = false;
    return err ? err : descend(txn, path, length, access, only_intend);
}

static int claim_path(struct txn *txn, const struct resource *path, size_t length,
                      enum access access, bool only_intend)
{
    int err = claim_outwards(txn, path, length, access, only_intend);
    for (size_t i = 0; !err && access >= ACCESS_WRITE && !list_empty(&txn->inners) && i < length;
         i++)
        txn_disturb_inners(txn, path[i], mode_to_write(i, length, only_intend));
    return err;
}

int txn_access(struct txn *txn, const struct resource *path, size_t length, enum access access)
{
    return claim_path(txn, path, length, access, false);
}

int txn_intend(struct txn *txn, const struct resource *path, size_t length, enum access access)
{
    return claim_path(txn, path, length, access, true);
}

void txn_mark_claims(struct txn *txn)
{
    table_each (link, &txn->claims)
        claim_of(link)->marked = claim_of(link)->mode;
}

void txn_unwind_claims(struct txn *txn)
{
    table_each (link, &txn->claims) {
        struct claim *claim = claim_of(link);
        claim->mode = claim->marked;
        if (!claim->mode && !claim->blind) {
            table_remove(&txn->claims, link);
            free(claim);
        }
    }
}

bool txn_reads_newest(const struct txn *txn)
{
    return txn->state == TXN_ACTIVE && !txn->pin && !txn->branch && list_empty(&txn->inners);
}

void txn_forget_claim(struct txn *txn, struct key key)
{
    struct claim *claim = txn_find_claim(txn, key);
    if (!claim)
        return;
    table_remove(&txn->claims, &claim->link);
    free(claim);
    lock_downgrade(&txn->manager->locks, &txn->locker, key, MODE_NONE);
}

static bool is_unclaimed(const struct txn *txn, const struct lock_request *request)
{
    return !request->wanted && !lock_covers(txn_claimed(txn, request->lock->key), request->held);
}

void txn_release_unclaimed(struct txn *txn)
{
    list_each (request, &txn->locker.requests, struct lock_request, in_requests)
        if (is_unclaimed(txn, request))
            lock_downgrade(&txn->manager->locks, &txn->locker, request->lock->key,
                           txn_claimed(txn, request->lock->key));
}

bool txn_holds_unclaimed(const struct txn *txn)
{
    list_each (request, &txn->locker.requests, struct lock_request, in_requests)
        if (is_unclaimed(txn, request))
            return true;
    return false;
}

/* All their waits end first, or what one gives back would go to the next. */
void txn_overtake_patient(struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    list_each (other, &manager->active, struct txn, link)
        if (other->id > txn->id && other->locker.patient)
            lock_cancel_waits(&manager->locks, &other->locker);
    list_each (other, &manager->active, struct txn, link)
        if (other->id > txn->id && other->locker.patient)
            txn_release_unclaimed(other);
}

int txn_lock(struct txn *txn, struct resource resource, enum lock_mode mode)
{
    struct lock_manager *locks = &txn->manager->locks;
    borrowing_reveal(txn->manager, resource.key);
    if (txn->state != TXN_ACTIVE) /* for want of memory there */
        return -EDEADLK;
    bool gives = txn->options.yields && !txn->claims_all;
    txn->locker.give = gives ? GIVES_TO_PLAIN : GIVES_TO_NOBODY;
    if (txn->may_not_write)
        txn->locker.give = GIVES_TO_ALL;
    int err = txn->no_wait ? lock_try(locks, &txn->locker, resource, mode)
                           : lock_acquire(locks, &txn->locker, resource, mode);
    if (err == -EWAITING && !txn->id && list_empty(&txn->link))
        list_insert(&txn->manager->waited, &txn->link);
    return err;
}

void txn_drop_claims(struct txn *txn)
{
    struct txn_manager *manager = txn->manager;
    lock_cancel_waits(&manager->locks, &txn->locker);
    while (lock_release_one(&manager->locks, &txn->locker))
        breath_offer(manager->store);
    table_each (link, &txn->claims) {
        free(claim_of(link));
        breath_offer(manager->store);
    }
    table_clear(&txn->claims);
    array_free(&txn->locker.passes_idle);
}
