#include "tests/crash/workload.h"

#include <stdarg.h>

#include "fs/fs.h"
#include "fs/ops/names.h"
#include "fs/ops/revert.h"
#include "fs/views/history.h"
#include "fs/views/history_limits.h"
#include "fs/views/orphan.h"
#include "fs/views/rescue.h"
#include "fs/views/session_save.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"
#include "pager/snapshot.h"
#include "tests/crash/actor.h"
#include "tests/crash/lasting.h"
#include "tests/crash/undoing.h"

void workload_fail(struct workload *w, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    if (!w->failure[0])
        vsnprintf(w->failure, sizeof(w->failure), format, arguments);
    va_end(arguments);
}

static bool is_conflict(int err)
{
    return err == -EWAITING || err == -EDEADLK || err == -ECANCELED;
}

bool workload_worked(struct workload *w, int err, const char *doing)
{
    bool from_fault = err == -EIO || err == -EROFS || err == -ENOMEM || err == -ENOSPC;
    w->counts.refusals += err == -ENOSPC;
    w->counts.conflicts += is_conflict(err);
    if (err < 0 && !is_conflict(err) && !(w->options.tight && err == -ENOSPC) &&
        !(w->options.faulty && from_fault))
        workload_fail(w, "%s: %s", doing, strerror(-err));
    return !err;
}

static int attempt(struct workload *w, struct actor *actor, actor_change *change, unsigned name)
{
    struct op op = actor_op(actor);
    int err = change(w, actor, &op, name);
    if (err == -EWAITING)
        op_cancel(&op);
    actor->had_error |= err < 0;
    workload_worked(w, err, "a change");
    return err;
}

static actor_change *pick_change(struct workload *w, struct actor *actor, unsigned name)
{
    static actor_change *const changes[] = {
        actor_edit, actor_edit,   actor_edit,   actor_edit,
        actor_edit, actor_rename, actor_unlink, actor_link,
    };
    if (!actor_object(actor, name))
        return actor_create;
    if (actor->kind >= ACTOR_TXN && dice_one_in(&w->dice, 4))
        return actor_clone;
    return changes[dice_below(&w->dice, COUNT_OF(changes))];
}

void workload_change(struct workload *w, struct actor *actor, unsigned name)
{
    attempt(w, actor, pick_change(w, actor, name), name);
}

static void retire(struct actor *actor)
{
    *actor = (struct actor){ACTOR_IDLE};
}

/* Now and then it is to one of the two directories, which rescued files have copies of. */
static void do_plain_change(struct workload *w, struct actor *actor)
{
    unsigned name =
        dice_one_in(&w->dice, 10) ? 1 + (unsigned)dice_below(&w->dice, 2) : actor_pick_name(w);
    if (actor_claim(w, actor, name)) {
        actor_change *change = name < MODEL_FIXED ? actor_edit : pick_change(w, actor, name);
        int err = attempt(w, actor, change, name);
        if (!err)
            actor_commit(w, actor);
        if (err == -ENOSPC && change == actor_unlink && !w->options.faulty &&
            !w->fs->store->newest_snapshot && !w->fs->named_count)
            workload_fail(w, "a full filesystem refused to delete");
    }
    retire(actor);
}

static int open_existing(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    struct object *object = actor_object(actor, name);
    bool truncate = dice_one_in(&w->dice, 3);
    if (!S_ISREG(object->mode))
        return ACTOR_SKIPPED;
    int err = fs_open_writer(op, object->ino, truncate ? WRITE_TRUNCATE : 0);
    if (!err && truncate)
        object->contents = NULL;
    return err;
}

static void begin_session(struct workload *w, struct actor *actor)
{
    unsigned name = actor_pick_name(w);
    /* A file with pages has some to share with its save. */
    for (int tries = 0; tries < 3 && !model_has_pages(&w->committed, name); tries++)
        name = actor_pick_name(w);
    if (!actor_claim(w, actor, name) ||
        attempt(w, actor, actor_object(actor, name) ? open_existing : actor_create, name)) {
        retire(actor);
        return;
    }
    actor->file = name;
    actor->object = (unsigned)actor->draft.name[name];
    actor->ino = actor_object(actor, name)->ino;
}

static void end_session(struct workload *w, struct actor *actor)
{
    bool rolled_back = false;
    fs_close_writer(actor->view, actor->ino, &rolled_back);
    if (!rolled_back)
        actor_commit(w, actor);
    else if (!actor->had_error && !w->options.faulty && actor_object(actor, actor->file))
        workload_fail(w, "a session whose writes were all accepted was rolled back");
    kept_abandon(w, actor);
    retire(actor);
}

/* As the daemon does when a signal has ended the writer. The save must go with the session. */
static void kill_writer(struct workload *w, struct actor *actor)
{
    const struct kept_file *save = kept_of(w, actor);
    session_find(w->fs, actor->ino)->ruin = -EINTR;
    actor->killed = true;
    bool rolled_back = false;
    fs_close_writer(actor->view, actor->ino, &rolled_back);
    if (save && save->id && !w->options.faulty)
        workload_fail(w, "the save of a killed writer was kept");
    w->counts.saves_rolled_back += save != NULL;
    kept_abandon(w, actor);
    retire(actor);
}

/* The newest entries of the two histories. */
struct mark {
    size_t commit, kept;
};

static struct mark mark_now(const struct workload *w)
{
    return (struct mark){w->commits - 1, w->kept.count - 1};
}

static void acknowledge(struct workload *w, struct mark mark)
{
    w->acknowledged = mark.commit;
    w->kept.acknowledged = mark.kept;
}

static void sync_all(struct workload *w)
{
    struct mark newest = mark_now(w);
    w->syncing = true;
    if (workload_worked(w, fs_sync(w->fs), "sync"))
        acknowledge(w, newest);
    w->syncing = false;
}

static bool all_must_work(const struct workload *w)
{
    return !w->options.tight && !w->options.faulty;
}

static void save_sessions(struct workload *w)
{
    if (kept_count(w) + WORKLOAD_ACTORS > KEPT_MAX / 2)
        return;
    session_save_all(w->fs, 0);
    if (all_must_work(w))
        kept_expect_current(w);
}

static void discard_rescued(struct workload *w)
{
    const struct kept_file *file = kept_pick(w);
    if (!file)
        return;
    w->kept.discarding = file->id;
    if (workload_worked(w, rescue_discard(w->fs, file->id), "discarding") && file->id)
        workload_fail(w, "a discarded file is still there");
    w->counts.discards += !file->id;
    w->kept.discarding = 0;
}

static int commit_file(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    (void)name;
    int err = fs_commit_file(op, actor->ino);
    if (!err)
        actor_commit(w, actor);
    return err;
}

static void apply_rescued_file(struct workload *w)
{
    const struct kept_file *file = kept_pick(w);
    if (!file)
        return;
    struct actor actor = {ACTOR_PLAIN, &w->fs->plain};
    w->kept.discarding = file->id;
    w->kept.applying = true;
    if (workload_worked(w, actor_apply(w, &actor, *file, dice_one_in(&w->dice, 2)), "applying")) {
        actor_commit(w, &actor);
        w->counts.applied++;
        if (file->id)
            workload_fail(w, "an applied file is still there");
    }
    w->kept.discarding = 0;
    w->kept.applying = false;
}

/* For a change that commits the session first. That stands even if the change then fails. */
static int attempt_after_commit(struct workload *w, struct actor *actor, actor_change *change)
{
    struct actor before = *actor;
    int err = attempt(w, actor, change, actor->file);
    if (!err || !txn_has_changes(session_find(w->fs, actor->ino)->txn)) {
        actor_commit(w, &before);
        actor->saved = false;
    }
    return err;
}

static void rename_or_link_open_file(struct workload *w, struct actor *actor)
{
    if (!attempt_after_commit(w, actor, dice_one_in(&w->dice, 3) ? actor_link : actor_rename))
        actor_commit(w, actor);
}

/* The name goes at once. What the session wrote stays uncommitted, unless it made the file. */
static void unlink_open_file(struct workload *w, struct actor *actor)
{
    int *name = &w->committed.name[actor->file];
    if (*name == MODEL_NOTHING ? attempt_after_commit(w, actor, actor_unlink)
                               : attempt(w, actor, actor_unlink, actor->file))
        return;
    w->committed.object[*name].links--;
    w->name_changed[actor->file] = w->object_changed[*name] = ++w->clock;
    *name = MODEL_NOTHING;
    actor_record(w);
}

static void edit_and_maybe_save(struct workload *w, struct actor *actor)
{
    attempt(w, actor, dice_one_in(&w->dice, 4) ? actor_clone : actor_edit, actor->file);
    if (dice_one_in(&w->dice, 3))
        save_sessions(w);
}

static void continue_session(struct workload *w, struct actor *actor, bool may_sync)
{
    uint64_t roll = actor_object(actor, actor->file) ? dice_below(&w->dice, 24) : 0;
    if (roll < 4)
        end_session(w, actor);
    else if (roll < 5)
        kill_writer(w, actor);
    else if (roll < 6)
        unlink_open_file(w, actor);
    else if (roll < 8 && !actor->had_error) /* after one it may be due to be rolled back */
        rename_or_link_open_file(w, actor);
    else if (roll >= 10)
        edit_and_maybe_save(w, actor);
    else if (!attempt(w, actor, commit_file, actor->file) && may_sync)
        sync_all(w);
}

static void begin_transaction(struct workload *w, struct actor *actor)
{
    struct txn_options options = {.optimistic = w->options.optimistic && !dice_one_in(&w->dice, 4)};
    if (!workload_worked(w, view_begin(w->fs, &options, &actor->view), "begin"))
        retire(actor);
    else if (!dice_one_in(&w->dice, 4))
        history_enrol(actor->view, "a command");
}

static bool end_transaction(struct workload *w, struct actor *actor, bool commit)
{
    uint64_t before = model_digest_of_names(&w->committed);
    if (commit)
        history_expect_commit(actor->view);
    bool committed = commit && workload_worked(w, view_commit(actor->view), "commit");
    if (committed)
        actor_commit(w, actor);
    else
        view_abort(actor->view);
    if (committed && actor->view->is_enrolled)
        entries_expect_new(w, before);
    w->counts.transactions += committed;
    view_release(actor->view);
    retire(actor);
    if (committed && dice_one_in(&w->dice, 2))
        orphan_reap_all(w->fs);
    return committed;
}

/* A younger transaction overwrites some pages and commits, and then this one writes there too. */
static void overwrite_late(struct workload *w, struct actor *actor)
{
    struct actor younger = {ACTOR_TXN, .began = ++w->clock};
    begin_transaction(w, &younger);
    if (younger.kind == ACTOR_TXN)
        end_transaction(w, &younger,
                        !attempt(w, &younger, actor_overwrite_ledger, actor_pick_name(w)));
    attempt(w, actor, actor_overwrite_ledger, actor_pick_name(w));
}

/* Errors are ignored, as a careless program would: a failed call must have left no trace. */
static void continue_transaction(struct workload *w, struct actor *actor, bool may_sync)
{
    for (int i = 0; i < 3; i++) {
        unsigned name = actor_pick_name(w);
        uint64_t roll = dice_below(&w->dice, 16);
        if (roll < 2)
            attempt(w, actor, actor_use_ledger, name);
        else if (roll < 3)
            attempt(w, actor, actor_overwrite_ledger, name);
        else if (roll < (w->options.scheduling == SCHEDULING_TO ? 7 : 4))
            overwrite_late(w, actor);
        else if (actor_claim(w, actor, name))
            workload_change(w, actor, name);
    }
    if (dice_one_in(&w->dice, 2) && end_transaction(w, actor, !dice_one_in(&w->dice, 6)) &&
        may_sync)
        sync_all(w);
}

static void act(struct workload *w, bool may_sync)
{
    struct actor *actor = &w->actors[dice_below(&w->dice, WORKLOAD_ACTORS)];
    if (actor->kind == ACTOR_SESSION) {
        continue_session(w, actor, may_sync);
        return;
    }
    if (actor->kind == ACTOR_TXN) {
        continue_transaction(w, actor, may_sync);
        return;
    }
    *actor =
        (struct actor){ACTOR_PLAIN + dice_below(&w->dice, 3), &w->fs->plain, .began = ++w->clock};
    if (actor->kind == ACTOR_PLAIN)
        do_plain_change(w, actor);
    else if (actor->kind == ACTOR_SESSION)
        begin_session(w, actor);
    else
        begin_transaction(w, actor);
}

static void toggle_snapshot(struct workload *w)
{
    struct store *store = w->fs->store;
    unsigned index = (unsigned)dice_below(&w->dice, MODEL_SNAPSHOTS);
    uint64_t *digest = &w->committed.snapshot[index];
    struct snapshot snapshot = {0};
    model_snapshot_name(index, snapshot.name);
    int err =
        *digest ? view_delete_snapshot(w->fs, snapshot.name) : snapshot_create(store, &snapshot);
    if (!workload_worked(w, err, "a snapshot"))
        return;
    w->counts.snapshots += !*digest;
    *digest = *digest ? 0 : model_digest_of_names(&w->committed);
    actor_record(w);
}

static void checkpoint(struct workload *w, enum checkpoint_kind kind)
{
    struct mark newest = mark_now(w);
    w->syncing = true;
    if (workload_worked(w, checkpoint_run(w->fs->store, kind), "a checkpoint"))
        acknowledge(w, newest);
    w->syncing = false;
}

void workload_finish_actors(struct workload *w)
{
    for (struct actor *actor = w->actors; actor < w->actors + WORKLOAD_ACTORS; actor++) {
        if (actor->kind == ACTOR_SESSION)
            end_session(w, actor);
        else if (actor->kind == ACTOR_TXN)
            end_transaction(w, actor, true);
    }
}

static int run_restore(struct workload *w, const char *name)
{
    struct revert *restore;
    int err = revert_begin(w->fs, name, &(struct caller){0}, &restore);
    if (err)
        return err;
    struct op op = op_in(restore->view, (struct caller){0});
    do
        err = revert_step(&op, restore);
    while (err == -EAGAIN);
    if (!err)
        err = view_commit(restore->view);
    revert_free(restore);
    return err;
}

static void restore_snapshot(struct workload *w)
{
    unsigned index = (unsigned)dice_below(&w->dice, MODEL_SNAPSHOTS);
    char name[MODEL_NAME_BYTES];
    model_snapshot_name(index, name);
    if (!w->committed.snapshot[index])
        return;
    workload_finish_actors(w);
    if (!workload_worked(w, run_restore(w, name), "a restore"))
        return;
    const struct model *then = workload_model_with(w, w->committed.snapshot[index]);
    memcpy(w->committed.name, then->name, sizeof(then->name));
    memcpy(w->committed.object, then->object, sizeof(then->object));
    w->counts.restores++;
    actor_record(w);
}

static void undo_or_redo(struct workload *w)
{
    struct history_entry entry;
    const struct model *sides[2];
    workload_finish_actors(w);
    history_close(w->fs);
    if (entries_pick(w, &entry) ||
        !workload_worked(w, entries_find_models(w, &entry, sides), "a mark"))
        return;
    bool forward = entry.state == HISTORY_UNDONE;
    int err = undoing_toggle(w->fs, &entry);
    w->counts.superseded += err == -EDEADLK;
    if (!workload_worked(w, err, "an undo"))
        return;
    entries_take(w, sides[!forward], sides[forward]);
    actor_record(w);
    ++*(forward ? &w->counts.redos : &w->counts.undos);
    w->counts.burst_undos += entry.is_plain;
    if (dice_one_in(&w->dice, 2))
        orphan_reap_all(w->fs);
}

static void forget_entry(struct workload *w)
{
    struct history_entry entry;
    history_close(w->fs);
    if (entries_pick(w, &entry) || !workload_worked(w, history_forget(w->fs, &entry), "forgetting"))
        return;
    w->counts.forgotten++;
    actor_record(w);
}

/*
 * Its pin must keep the pages of which a rescued file was the last owner. It would leave a tight
 * image no room to delete, and under timestamps it would make the late writers lose.
 */
static void toggle_reader(struct workload *w)
{
    if (w->reader) {
        uint64_t digest;
        if (workload_worked(w, inventory_of_view(w->reader, w->buffer, &digest),
                            "reading an old version") &&
            digest != w->reader_digest)
            workload_fail(w, "an old version has changed under its reader");
        w->counts.old_reads += digest != model_digest_of_names(&w->committed);
        view_abort(w->reader);
        view_release(w->reader);
        w->reader = NULL;
    } else if (!w->options.tight && w->options.scheduling == SCHEDULING_2PL) {
        struct view *view;
        if (workload_worked(w, view_begin(w->fs, &(struct txn_options){.read_only = true}, &view),
                            "begin"))
            w->reader = view;
        w->reader_digest = model_digest_of_names(&w->committed);
    }
}

/* These trees mostly fit the smallest cache, and a node that is never read cannot fail to be. */
static void empty_cache(struct cache *cache)
{
    list_each (page, &cache->clean, struct page, link)
        cache_forget(cache, (struct extent){page->addr, 1});
}

void workload_step(struct workload *w)
{
    if (!w->fs)
        return;
    struct store *store = w->fs->store;
    store_lock(store);
    empty_cache(&store->cache);
    uint64_t roll = dice_below(&w->dice, 100);
    if (roll < 3 || (roll < 20 && checkpoint_is_due(store)))
        checkpoint(w, CHECKPOINT_FLIP);
    else if (roll < 4)
        checkpoint(w, CHECKPOINT_IDLE);
    else if (roll < 14)
        sync_all(w);
    else if (roll < 16)
        discard_rescued(w);
    else if (roll < 19)
        apply_rescued_file(w);
    else if (roll < 22)
        toggle_reader(w);
    else if (roll >= 97)
        toggle_snapshot(w);
    else if (roll >= 95)
        restore_snapshot(w);
    else if (roll >= 89)
        undo_or_redo(w);
    else if (roll >= 87)
        forget_entry(w);
    else if (roll >= 72 && w->options.named)
        lasting_act(w);
    else
        act(w, true);
    if (!w->options.faulty)
        kept_audit(w);
    if (store->failure && !w->options.faulty)
        workload_fail(w, "the store turned read-only: %s", store->failure_text);
    store_unlock(store);
}

/* Work that is short of space would wait for the disk, which this very thread has. */
void workload_overlap(struct workload *w)
{
    if (!w->syncing || w->options.tight || w->options.faulty || dice_one_in(&w->dice, 2))
        return;
    store_lock(w->fs->store);
    for (int i = 0; i < 2; i++) {
        if (dice_one_in(&w->dice, 30))
            toggle_snapshot(w);
        else
            act(w, false);
        w->counts.overlaps++;
    }
    store_unlock(w->fs->store);
}

/* Returns the filesystem, for the caller to end with its sessions. */
static struct fs *drop_transactions(struct workload *w)
{
    struct fs *fs = w->fs;
    store_lock(fs->store);
    for (size_t i = 0; i < WORKLOAD_ACTORS; i++)
        if (w->actors[i].kind == ACTOR_TXN)
            view_release(w->actors[i].view);
    if (w->reader)
        view_release(w->reader);
    store_unlock(fs->store);
    w->reader = NULL;
    w->fs = NULL;
    return fs;
}

void workload_close(struct workload *w)
{
    if (!w->fs)
        return;
    if (workload_worked(w, fs_close(drop_transactions(w)), "closing"))
        acknowledge(w, mark_now(w));
    if (!w->options.faulty)
        kept_expect_current(w);
}

static void open_filesystem(struct workload *w)
{
    struct fs_options options = {
        .store = {.cache_bytes = STORE_CACHE_MIN, .logger = kept_follower(w)},
        .scheduling = w->options.scheduling,
        .history = w->options.history,
    };
    struct problem problem;
    if (fs_open(&w->sim->device, &options, &w->fs, &problem)) {
        w->fs = NULL;
        workload_fail(w, "opening: %s", problem.text);
    }
}

static void power_off(struct workload *w)
{
    w->sim->observer = NULL;
    if (w->fs)
        fs_abandon(drop_transactions(w));
    for (size_t i = 0; i < WORKLOAD_ACTORS; i++)
        retire(&w->actors[i]);
    if (w->sim->unreserved)
        workload_fail(w, "pages were written where no room had been reserved");
    device_close(&w->sim->device);
}

ssize_t workload_find(const struct workload *w, size_t floor, uint64_t digest, uint64_t entries)
{
    for (size_t i = w->commits; i-- > floor;)
        if (w->history[i].digest == digest &&
            (w->history[i].entries == entries || !entries_are_exact(w)))
            return (ssize_t)i;
    return -1;
}

const struct model *workload_model_with(const struct workload *w, uint64_t names)
{
    for (size_t i = w->commits; i-- > 0;)
        if (w->history[i].names == names)
            return &w->history[i].model;
    return NULL;
}

ssize_t workload_floor(const struct workload *w, const struct sighting *sighting)
{
    ssize_t kept = kept_find(w, sighting);
    return kept < 0 ? kept : (ssize_t)MAX(w->acknowledged, w->kept.past[kept].floor);
}

bool workload_allows(const struct workload *w, const struct sighting *sighting)
{
    ssize_t floor = workload_floor(w, sighting);
    return floor >= 0 &&
           workload_find(w, (size_t)floor, sighting->digest, sighting->entries.list) >= 0;
}

/* Without a write, so that the model is ready for what opening does. */
static bool preview(struct workload *w, struct sighting *sighting)
{
    struct fs *fs;
    struct problem problem;
    if (fs_open(&w->sim->device, &(struct fs_options){.store.read_only = true}, &fs, &problem)) {
        workload_fail(w, "opening: %s", problem.text);
        return false;
    }
    bool read = workload_worked(w, kept_sight(fs, w->buffer, sighting), "reading after a reboot");
    fs_abandon(fs);
    return read;
}

void workload_reboot(struct workload *w, struct sim_device *sim)
{
    power_off(w);
    w->sim = sim;
    struct sighting sighting;
    if (!preview(w, &sighting))
        return;
    if (!workload_allows(w, &sighting)) {
        workload_fail(w, "a reboot found a state that lacks an acknowledged commit, or is none");
        return;
    }
    w->acknowledged =
        (size_t)workload_find(w, w->acknowledged, sighting.digest, sighting.entries.list);
    w->committed = w->history[w->acknowledged].model;
    w->commits = w->acknowledged + 1;
    kept_resume(w, (size_t)kept_find(w, &sighting));
    open_filesystem(w);
    w->counts.sharing_reboots += w->fs && !tree_is_empty(&w->fs->store->shares);
}

void workload_save(struct workload *w)
{
    if (!w->fs)
        return;
    store_lock(w->fs->store);
    workload_finish_actors(w);
    for (struct actor *actor = w->actors; actor < w->actors + 3; actor++) {
        *actor = (struct actor){ACTOR_SESSION, &w->fs->plain};
        begin_session(w, actor);
        for (int i = 0; i < 2 && actor->kind == ACTOR_SESSION; i++)
            attempt(w, actor, actor_edit, actor->file);
    }
    save_sessions(w);
    sync_all(w);
    store_unlock(w->fs->store);
}

void workload_crash_with_saves(struct workload *w)
{
    workload_save(w); /* the next call commits these, so that there are files to share pages with */
    workload_save(w);
    workload_reboot(w, sim_device_cut(w->sim, SIM_LOSE_ALL, 0));
    workload_save(w);
}

static int make_fixed_names(struct workload *w)
{
    struct model *model = &w->committed;
    struct op op = op_in(&w->fs->plain, (struct caller){0});
    for (unsigned i = 0; i < MODEL_NAMES; i++)
        model->name[i] = i < MODEL_FIXED ? (int)i : MODEL_NOTHING;
    for (unsigned i = 0; i < MODEL_FIXED; i++) {
        struct creation what = {.mode = i == MODEL_LEDGER ? S_IFREG | 0644 : S_IFDIR | 0755};
        struct inode inode;
        int err = fs_create(&op, ROOT_INO, model_place(model, i).name, &what, &inode);
        if (err)
            return err;
        model->object[i] = (struct object){.ino = inode.ino, .mode = what.mode, .links = 1};
    }
    struct object *ledger = &model->object[MODEL_LEDGER];
    size_t size = LEDGER_PAGES * PAGE_BYTES;
    dice_fill(&w->dice, w->buffer, size);
    model_edit(&w->blobs, ledger, size, 0, w->buffer, size);
    actor_record(w);
    kept_record(w);
    int err = fs_write(&op, ledger->ino, &(struct write_request){0, size, w->buffer});
    history_close(w->fs);
    if (!err && w->fs->history.entries) /* the model has no state for its start */
        history_give_way(w->fs, UINT64_MAX);
    return err ? err : fs_sync(w->fs);
}

struct workload *workload_new(const struct workload_options *options)
{
    struct workload *w = sim_allocate(sizeof(*w));
    memset(w, 0, offsetof(struct workload, buffer));
    w->options = *options;
    w->dice.state = options->seed;
    w->sim = sim_device_new();
    if (options->host_pages)
        w->sim->host_pages = options->host_pages;
    struct problem problem;
    if (fs_format(&w->sim->device, options->image_bytes, 0, 0, &problem))
        workload_fail(w, "formatting: %s", problem.text);
    open_filesystem(w);
    if (w->fs) {
        store_lock(w->fs->store);
        workload_worked(w, make_fixed_names(w), "making the first files");
        store_unlock(w->fs->store);
    }
    return w;
}

void workload_free(struct workload *w)
{
    power_off(w);
    model_free_blobs(w->blobs);
    free(w);
}
