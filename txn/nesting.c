#include "txn/nesting.h"

#include "txn/inheritance.h"
#include "txn/scheduler.h"

/* One more for an inheritance, one for the workspace, and one that the layer above may borrow. */
_Static_assert(OVERLAY_LAYERS >= TXN_DEPTH_MAX + 3, "an overlay has room for them all");

static const struct scheduler inner_scheduler = {
    .name = "inner", .escalate_at = 8192, .is_exact = true};
static const struct scheduler branch_scheduler = {
    .name = "named", .escalate_at = 8192, .is_exact = true};

void txn_restack(struct txn *txn)
{
    struct overlay *sees = &txn->sees;
    sees->base = txn->pin ? &txn->pin->tree : &txn->manager->store->files;
    sees->base = txn->branch ? txn->branch : sees->base;
    sees->count = 0;
    if (txn->outer)
        *sees = txn->outer->sees;
    if (txn->inheritance)
        sees->layer[sees->count++] = inheritance_workspace(txn);
    for (size_t i = 0; i < txn->savepoints.count; i++)
        sees->layer[sees->count++] = &txn->savepoints.at[i];
    sees->layer[sees->count++] = &txn->workspace;
    list_each (inner, &txn->inners, struct txn, link)
        txn_restack(inner);
}

unsigned txn_depth(const struct txn *txn)
{
    return txn->sees.count - 1 - (txn_outermost(txn)->inheritance != NULL);
}

int txn_save(struct txn *txn)
{
    if (!list_empty(&txn->inners) || txn->workspace.lenders.count)
        return -EBUSY;
    int err =
        txn_depth(txn) > TXN_DEPTH_MAX ? -ELOOP : array_push(&txn->savepoints, txn->workspace);
    if (err)
        return err;
    workspace_init(&txn->workspace, txn->manager->store, txn->workspace.merge);
    txn_restack(txn);
    return 0;
}

int txn_release(struct txn *txn, size_t number)
{
    if (number <= txn->savepoints.count && !list_empty(&txn->inners))
        return -EBUSY;
    while (txn->savepoints.count >= number) {
        struct workspace *beneath = &txn->savepoints.at[txn->savepoints.count - 1];
        int err = workspace_merge(beneath, &txn->workspace);
        if (err) {
            txn_ruin(txn, err);
            return err;
        }
        txn->workspace = *beneath;
        txn->savepoints.count--;
        txn_restack(txn);
    }
    return 0;
}

void txn_roll_back(struct txn *txn)
{
    assert(txn->savepoints.count && list_empty(&txn->inners));
    workspace_clear(&txn->workspace);
}

int txn_begin_inner(struct txn *outer, const struct txn_options *options, struct txn **begun)
{
    struct txn_manager *manager = outer->manager;
    if (outer->state != TXN_ACTIVE || outer->workspace.lenders.count)
        return outer->state == TXN_ACTIVE ? -EBUSY : -ECANCELED;
    if (txn_depth(outer) >= TXN_DEPTH_MAX || manager->open[options->is_guest] >= TXN_OPEN_MAX)
        return txn_depth(outer) >= TXN_DEPTH_MAX ? -ELOOP : -EMFILE;
    struct txn *txn = txn_create(manager, &inner_scheduler);
    if (!txn)
        return -ENOMEM;
    txn->id = ++manager->clock;
    txn->options = *options;
    txn->options.read_only |= outer->options.read_only;
    txn->options.isolation = outer->options.isolation;
    txn->options.yields = outer->options.yields;
    txn->locker.age = txn->id;
    txn->is_inner = true;
    txn->outer = outer;
    list_insert(&outer->inners, &txn->link);
    manager->open[options->is_guest]++;
    txn_restack(txn);
    *begun = txn;
    return 0;
}

static int lose(struct txn *inner, const struct claim *claim)
{
    const struct txn *other = inner->outer;
    list_each (sibling, &inner->outer->inners, struct txn, link)
        other = sibling->id == claim->outdated_by ? sibling : other;
    if (claim->outdated_by && other == inner->outer)
        txn_blame(inner, claim_resource(claim), claim->outdated_by, NULL);
    else
        txn_blame(inner, claim_resource(claim), other->id, other);
    return txn_doom(inner, DOOM_VALIDATION);
}

int txn_admit_inner(struct txn *txn, struct resource resource, enum lock_mode mode, bool for_page)
{
    const struct claim *claim = txn_find_claim(txn, resource.key);
    if (!claim || !claim->spoiled)
        return 0;
    bool has_read_it = for_page && (claim->mode & RIGHT_READ);
    return has_read_it || (lock_excludes(mode & RIGHTS_TO_WRITE) & claim->spoiled)
               ? lose(txn, claim)
               : 0;
}

/* `by` is the id of the inner transaction that is committing this change, or 0. */
static void disturb(struct txn *outer, struct key key, enum lock_mode mode, uint64_t by)
{
    unsigned excluded = lock_excludes(mode & RIGHTS_TO_WRITE);
    list_each (inner, &outer->inners, struct txn, link) {
        struct claim *claim = inner->id == by ? NULL : txn_find_claim(inner, key);
        if (!claim || !(claim->mode & excluded))
            continue;
        inner->is_disturbed = true;
        claim->spoiled |= mode & RIGHTS_TO_WRITE;
        claim->outdated_by = by ? by : claim->outdated_by;
        if (claim->mode & excluded & RIGHTS_TO_WRITE)
            lose(inner, claim);
    }
}

void txn_disturb_inners(struct txn *txn, struct resource resource, enum lock_mode mode)
{
    disturb(txn, resource.key, mode, 0);
}

static void doom_inners(struct txn *txn)
{
    list_each (inner, &txn->inners, struct txn, link) {
        inner->doom.other_id = txn->id;
        txn_doom(inner, DOOM_OUTER);
    }
}

int txn_flatten(struct txn *txn)
{
    if (txn->savepoints.count)
        doom_inners(txn);
    return txn_release(txn, 1);
}

int txn_validate_inner(struct txn *txn)
{
    int err = txn_check(txn);
    if (err || (err = txn_flatten(txn)) || !txn_has_changes(txn))
        return err;
    if (txn->is_disturbed)
        table_each (link, &txn->claims)
            if (claim_of(link)->outdated_by)
                return lose(txn, claim_of(link));
    txn->has_written = true;
    return 0;
}

static void disturb_siblings(struct txn *txn)
{
    struct txn *outer = txn->outer;
    if (txn->has_written && outer->inners.next != outer->inners.prev)
        table_each (link, &txn->claims)
            if (claim_of(link)->mode & RIGHTS_TO_WRITE)
                disturb(outer, claim_of(link)->key, claim_of(link)->mode, txn->id);
    outer->serves_users |= txn->serves_users;
}

void txn_continue_inner(struct txn *txn)
{
    disturb_siblings(txn);
    txn->has_written = false;
    table_each (link, &txn->claims) {
        struct claim *claim = claim_of(link);
        claim->mode &= ~(unsigned)RIGHTS_TO_WRITE;
        claim->spoiled = 0;
        claim->outdated_by = 0;
    }
    txn_mark_claims(txn);
}

int txn_commit_inner(struct txn *txn)
{
    struct txn *outer = txn->outer;
    disturb_siblings(txn);
    int err = workspace_merge(&outer->workspace, &txn->workspace);
    if (err)
        txn_ruin(outer, err);
    else
        txn_end(txn, TXN_COMMITTED);
    return err;
}

struct txn *txn_begin_on_branch(struct txn_manager *manager, const struct txn_options *options,
                                const struct tree *branch)
{
    struct txn *txn = txn_create(manager, &branch_scheduler);
    if (!txn)
        return NULL;
    txn->id = ++manager->clock;
    txn->options = *options;
    txn->branch = branch;
    txn_restack(txn);
    return txn;
}

void txn_end_nesting(struct txn *txn)
{
    doom_inners(txn);
    for (size_t i = 0; i < txn->savepoints.count; i++)
        workspace_clear(&txn->savepoints.at[i]);
    array_free(&txn->savepoints);
    if (txn->outer) /* whatever else waits in that name asks again */
        lock_cancel_waits(&txn->manager->locks, &txn_outermost(txn)->locker);
    txn->outer = NULL;
    txn->branch = NULL;
}
