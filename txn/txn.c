#include "txn/txn.h"

#include <inttypes.h>
#include <stdio.h>

#include "txn/borrowing.h"
#include "txn/inheritance.h"
#include "txn/nesting.h"
#include "txn/overtaking.h"
#include "txn/scheduler.h"

const char *const txn_isolation_names[] = {"serializable", "snapshot", "repeatable-read",
                                           "read-committed", NULL};
const char *const txn_scheduling_names[] = {"2pl", "to", "mvto", NULL};
const char *const txn_deadlock_names[] = {"detect", "wait-die", "wound-wait", NULL};

/* It changes nothing, so its version is all that it needs. */
static const struct scheduler read_only_scheduler = {
    .name = "read-only", .escalate_at = 8192, .reads_own_version = true};

static const struct scheduler *mount_scheduler(const struct txn_manager *manager)
{
    if (manager->scheduling == SCHEDULING_2PL)
        return &locking_scheduler;
    return manager->scheduling == SCHEDULING_TO ? &to_scheduler : &mvto_scheduler;
}

static const struct scheduler *choose_scheduler(const struct txn_manager *manager,
                                                const struct txn_options *options)
{
    bool weak = options->isolation > ISOLATION_SNAPSHOT;
    if (weak && (options->read_only || options->optimistic))
        return NULL;
    if (options->read_only)
        return &read_only_scheduler;
    if (options->optimistic || options->isolation == ISOLATION_SNAPSHOT)
        return &optimistic_scheduler;
    return weak ? &locking_scheduler : mount_scheduler(manager);
}

static void evict(struct lock_manager *locks, const struct lock_conflict *conflict)
{
    (void)locks;
    txn_doom_for_lock(DOOM_DEADLOCK, conflict);
}

void txn_manager_init(struct txn_manager *manager, struct store *store,
                      const struct txn_hooks *hooks, enum scheduling scheduling,
                      enum deadlock_policy policy)
{
    *manager = (struct txn_manager){.store = store, .hooks = *hooks, .scheduling = scheduling};
    /* The Thomas rule has older writers wait for younger ones, which the age rules would undo. */
    manager->locks.policy = scheduling == SCHEDULING_2PL ? policy : DEADLOCK_DETECT;
    manager->locks.evict = evict;
    list_init(&manager->active);
    list_init(&manager->waited);
    list_init(&manager->borrowers);
}

void txn_manager_destroy(struct txn_manager *manager)
{
    assert(!manager->open[0] && !manager->open[1] && manager->locks.locks.count == 0);
    table_clear(&manager->locks.locks);
}

struct txn *txn_create(struct txn_manager *manager, const struct scheduler *scheduler)
{
    struct txn *txn = malloc(sizeof(*txn));
    if (!txn)
        return NULL;
    *txn = (struct txn){.manager = manager, .scheduler = scheduler};
    list_init(&txn->link);
    locker_init(&txn->locker, 0, true);
    workspace_init(&txn->workspace, manager->store, manager->hooks.merge);
    list_init(&txn->inners);
    list_init(&txn->in_borrowers);
    txn_restack(txn);
    return txn;
}

struct txn *txn_begin_plain(struct txn_manager *manager, uid_t uid, pid_t pid)
{
    struct txn *txn = txn_create(manager, &locking_scheduler);
    if (txn) {
        txn->options.uid = uid;
        txn->options.pid = pid;
    }
    return txn;
}

/* Finds the transaction whose version this one is to read; NULL stands for the newest. */
static int find_model(struct txn_manager *manager, const struct txn_options *options,
                      const struct txn **model)
{
    *model = NULL;
    if (!options->beneath)
        return 0;
    const struct txn *txn = txn_find(manager, options->age);
    if (!txn || (options->uid != 0 && options->uid != txn->options.uid))
        return txn ? -EPERM : -ESRCH;
    *model = txn->pin ? txn : NULL;
    return 0;
}

int txn_pin(struct txn *txn, const struct txn *model)
{
    struct store *store = txn->manager->store;
    struct pin *pin = malloc(sizeof(*pin));
    int err = pin ? 0 : -ENOMEM;
    if (pin && model)
        pin_version(store, pin, model->pin->tree.root, model->pin->seq);
    else if (pin)
        err = pin_newest(store, pin);
    if (err) {
        free(pin);
        return err;
    }
    txn->pin = pin;
    txn->manager->unseen_ids = store->next_id;
    txn_restack(txn);
    return model && model->inheritance ? inheritance_copy(txn, model) : 0;
}

void txn_unpin(struct txn *txn)
{
    inheritance_drop(txn);
    if (txn->pin)
        pin_release(txn->pin);
    free(txn->pin);
    txn->pin = NULL;
    txn_restack(txn);
}

int txn_renew(struct txn *txn)
{
    if (!txn->scheduler->renew || txn->claims.count || txn_has_changes(txn))
        return 0;
    txn->doom.error = txn->scheduler->renew(txn);
    return txn->doom.error ? txn_doom(txn, DOOM_ERROR) : 0;
}

void txn_stamp(const struct txn *txn, struct stamps *stamps, const struct claim *claim,
               unsigned rights, struct stamp stamp)
{
    const struct txn_manager *manager = txn->manager;
    if (!manager->hooks.id_of || manager->hooks.id_of(claim->key) < manager->unseen_ids)
        stamps_raise(stamps, claim->key, rights, stamp);
}

int txn_begin(struct txn_manager *manager, const struct txn_options *options, struct txn **begun)
{
    const struct scheduler *scheduler = choose_scheduler(manager, options);
    if (!scheduler || options->age > manager->clock)
        return -EINVAL;
    if (!options->read_only && !store_is_writable(manager->store))
        return -EROFS;
    if (manager->open[options->is_guest] >= TXN_OPEN_MAX)
        return -EMFILE;
    const struct txn *model;
    int err = find_model(manager, options, &model);
    struct txn *txn = err ? NULL : txn_create(manager, scheduler);
    if (!txn)
        return err ? err : -ENOMEM;
    txn->id = ++manager->clock;
    txn->options = *options;
    locker_init(&txn->locker, options->age ? options->age : txn->id, false);
    list_insert(&manager->active, &txn->link);
    manager->open[options->is_guest]++;
    manager->contenders += !options->read_only;
    if ((options->read_only && !model) || scheduler == &optimistic_scheduler)
        manager->last_reader = txn->id;
    txn->is_watched = manager->overtaken && options->read_only && !options->beneath &&
                      options->isolation == ISOLATION_SERIALIZABLE;

    err = scheduler->reads_own_version ? txn_pin(txn, model) : 0;
    if (!err && scheduler->begin)
        err = scheduler->begin(txn);
    if (err)
        txn_free(txn);
    else
        *begun = txn;
    return err;
}

struct txn *txn_find(struct txn_manager *manager, uint64_t id)
{
    list_each (txn, &manager->active, struct txn, link)
        if (txn->id == id)
            return txn;
    return NULL;
}

struct txn *txn_oldest(struct txn_manager *manager, const struct scheduler *scheduler)
{
    list_each (txn, &manager->active, struct txn, link)
        if (txn->scheduler == scheduler)
            return txn;
    return NULL;
}

int txn_check(struct txn *txn)
{
    if (txn->state == TXN_DOOMED && txn->doom.cause != DOOM_ERROR && !txn->doom.told) {
        txn->doom.told = true;
        return -EDEADLK;
    }
    if (txn->state == TXN_ACTIVE)
        return 0;
    return txn->state == TXN_COMMITTED ? -EROFS : -ECANCELED;
}

void txn_announce(struct txn *txn)
{
    optimistic_scheduler.observe(txn);
    overtaking_bequeath(txn);
    if (mount_scheduler(txn->manager)->observe)
        mount_scheduler(txn->manager)->observe(txn);
}

int txn_vet(struct txn *txn, int verdict)
{
    if (!txn->guard || !txn_has_changes(txn) || (verdict && verdict != -EWAITING))
        return verdict;
    int err = txn->guard->vet(txn, verdict == -EWAITING);
    return err ? err : verdict;
}

static void free_entries(struct table *table)
{
    table_each (link, table)
        free(link);
    table_clear(table);
}

/* Those on branches have a limit of their own. */
static bool is_counted(const struct txn *txn)
{
    return txn->is_inner || !txn->scheduler->is_exact;
}

void txn_end(struct txn *txn, enum txn_state state)
{
    assert(txn->state == TXN_ACTIVE);
    struct txn_manager *manager = txn->manager;
    txn->state = state;
    list_remove(&txn->link);
    manager->overtaken -= txn_is_overtaken(txn);
    if (!txn->scheduler->is_exact && (state == TXN_COMMITTED || txn->options.read_only))
        overtaking_note_reads(txn);
    txn_end_nesting(txn);
    workspace_clear(&txn->workspace);
    borrowing_end(txn);
    txn_drop_claims(txn);
    free_entries(&txn->losses);
    free_entries(&txn->known);
    txn_unpin(txn);
    if (!txn->id)
        return;

    /* Whatever waits in its name must learn that it has ended. */
    txn->locker.woken = manager->locks.stirred = true;
    manager->open[txn->options.is_guest] -= state != TXN_DOOMED && is_counted(txn);
    if (txn->scheduler->is_exact)
        return;
    manager->contenders -= !txn->options.read_only;
    manager->counters.commits += state == TXN_COMMITTED;
    manager->counters.aborts += state != TXN_COMMITTED;
    if (manager->reads.table.count)
        stamps_prune(&manager->reads, overtaking_horizon(manager));
    optimistic_scheduler.tidy(txn);
    if (mount_scheduler(manager)->tidy)
        mount_scheduler(manager)->tidy(txn);
}

void txn_abort(struct txn *txn)
{
    if (txn->state == TXN_ACTIVE) {
        txn_end(txn, TXN_ABORTED);
    } else if (txn->state == TXN_DOOMED) {
        txn->state = TXN_ABORTED;
        txn->manager->open[txn->options.is_guest] -= is_counted(txn);
    }
}

void txn_restart(struct txn *txn)
{
    assert(!txn->id && txn->state != TXN_ACTIVE);
    txn->state = TXN_ACTIVE;
}

static void free_account(struct account *account)
{
    for (size_t i = 0; i < account->paths.count; i++)
        free(account->paths.at[i]);
    array_free(&account->paths);
}

void txn_free(struct txn *txn)
{
    if (!txn)
        return;
    txn_abort(txn);
    free_entries(&txn->past_reads);
    free_account(&txn->doom.full);
    free_account(&txn->doom.for_owner);
    free(txn);
}

int txn_doom(struct txn *txn, enum doom_cause cause)
{
    assert(txn->id);
    if (txn->state != TXN_ACTIVE)
        return -EDEADLK;
    txn->doom.cause = cause;
    txn->manager->counters.conflicts += cause != DOOM_ERROR && cause != DOOM_OUTER;
    txn_end(txn, TXN_DOOMED);
    if (txn->manager->hooks.doomed)
        txn->manager->hooks.doomed(txn);
    return -EDEADLK;
}

static void describe(const struct txn *txn, bool with_label, char text[TXN_PARTY_BYTES])
{
    const char *label = with_label ? txn->options.label : "";
    int pid = (int)txn->options.pid;
    if (txn->id)
        snprintf(text, TXN_PARTY_BYTES, "transaction %" PRIu64 " (%s%spid %d)", txn->id, label,
                 label[0] ? ", " : "", pid);
    else
        snprintf(text, TXN_PARTY_BYTES, "plain work (pid %d)", pid);
}

void txn_describe(const struct txn *txn, char text[TXN_PARTY_BYTES])
{
    describe(txn, true, text);
}

static void name_party(struct account *account, uint64_t id, const struct txn *other,
                       bool with_label)
{
    if (other)
        describe(other, with_label, account->other);
    else if (id)
        snprintf(account->other, sizeof(account->other), "transaction %" PRIu64, id);
    else
        snprintf(account->other, sizeof(account->other), "plain work");
}

/* Takes over `path`. The reason is a courtesy: what there is no memory for is left out. */
static void add_path(struct account *account, char *path)
{
    bool known = !path;
    for (size_t i = 0; !known && i < account->paths.count; i++)
        known = !strcmp(account->paths.at[i], path);
    if (known || array_push(&account->paths, path))
        free(path);
}

void txn_blame(struct txn *txn, struct resource resource, uint64_t other_id,
               const struct txn *other)
{
    struct doom *doom = &txn->doom;
    if (other && txn->manager->hooks.narrow)
        resource = txn->manager->hooks.narrow(other, resource);
    doom->other_id = other_id;
    doom->other_pid = other ? other->options.pid : 0;
    name_party(&doom->full, other_id, other, true);
    name_party(&doom->for_owner, other_id, other, other && other->options.uid == txn->options.uid);
    if (MAX(doom->full.paths.count, doom->for_owner.paths.count) == TXN_CONFLICTS_MAX)
        return;
    add_path(&doom->full, txn->manager->hooks.name(txn, resource));
    if (txn->guard)
        add_path(&doom->for_owner, txn->guard->name(txn, resource));
}

void txn_blame_path(struct txn *txn, const char *other, char *path, char *for_owner)
{
    snprintf(txn->doom.full.other, TXN_PARTY_BYTES, "%s", other);
    snprintf(txn->doom.for_owner.other, TXN_PARTY_BYTES, "%s", other);
    add_path(&txn->doom.full, path);
    add_path(&txn->doom.for_owner, for_owner);
}

void txn_ruin(struct txn *txn, int err)
{
    if (txn->state != TXN_ACTIVE)
        return;
    txn->doom.error = err;
    txn_doom(txn, DOOM_ERROR);
}

void txn_doom_for_lock(enum doom_cause cause, const struct lock_conflict *conflict)
{
    struct txn *victim = txn_of_locker(conflict->victim);
    const struct txn *other = txn_of_locker(conflict->other);
    txn_blame(victim, (struct resource){conflict->lock->key, conflict->lock->label}, other->id,
              other);
    txn_doom(victim, cause);
}

const char *txn_scheduler_name(const struct txn *txn)
{
    return txn->scheduler->name;
}

bool txn_reads_repeat(const struct txn *txn)
{
    return txn->state == TXN_ACTIVE && txn->options.isolation != ISOLATION_READ_COMMITTED;
}

bool txn_prevents_phantoms(const struct txn *txn)
{
    return txn->state == TXN_ACTIVE && txn->options.isolation <= ISOLATION_SNAPSHOT;
}
