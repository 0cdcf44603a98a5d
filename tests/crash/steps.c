#include "tests/crash/steps.h"

#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/ops/ending.h"
#include "fs/replay/revert.h"
#include "fs/rescue/rescue.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"
#include "pager/snapshot.h"
#include "tests/crash/actor.h"
#include "tests/crash/lasting.h"
#include "tests/crash/turns.h"
#include "tests/crash/undoing.h"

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

static int run_restore(struct workload *w, const char *name)
{
    struct revert *restore;
    struct view *view;
    int err = revert_begin_view(w->fs, name, &(struct caller){0}, &view);
    if (err)
        return err;
    struct op op = op_in(view, (struct caller){0});
    if (!(err = revert_begin(view, name, (struct selection){0}, &restore))) {
        while ((err = revert_continue(&op, restore)) == -EAGAIN)
            continue;
        revert_free(restore, err);
    }
    if (!err)
        err = view_commit(view);
    view_abort(view);
    view_release(view);
    return err;
}

static void restore_snapshot(struct workload *w)
{
    unsigned index = (unsigned)dice_below(&w->dice, MODEL_SNAPSHOTS);
    char name[MODEL_NAME_BYTES];
    model_snapshot_name(index, name);
    if (!w->committed.snapshot[index])
        return;
    turns_finish(w);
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
    turns_finish(w);
    history_close(w->fs);
    if (entries_pick(w, &entry) || entry.is_excerpt || /* the models are of whole trees */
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

void steps_take(struct workload *w)
{
    if (!w->fs)
        return;
    struct store *store = w->fs->store;
    store_lock(store);
    empty_cache(&store->cache);
    uint64_t roll = dice_below(&w->dice, 100);
    if (roll < 3 || (roll < 20 && checkpoint_is_due(store)))
        workload_checkpoint(w, CHECKPOINT_FLIP);
    else if (roll < 4)
        workload_checkpoint(w, CHECKPOINT_IDLE);
    else if (roll < 14)
        workload_sync(w);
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
        turns_take(w, true);
    if (!w->options.faulty)
        kept_audit(w);
    if (store->failure && !w->options.faulty)
        workload_fail(w, "the store turned read-only: %s", store->failure_text);
    store_unlock(store);
}

/* Work that is short of space would wait for the disk, which this very thread has. */
void steps_overlap(struct workload *w)
{
    if (!w->syncing || w->options.tight || w->options.faulty || dice_one_in(&w->dice, 2))
        return;
    store_lock(w->fs->store);
    for (int i = 0; i < 2; i++) {
        if (dice_one_in(&w->dice, 30))
            toggle_snapshot(w);
        else
            turns_take(w, false);
        w->counts.overlaps++;
    }
    store_unlock(w->fs->store);
}

void steps_crash_with_saves(struct workload *w)
{
    turns_save(w); /* the next call commits these, so that there are files to share pages with */
    turns_save(w);
    workload_reboot(w, sim_device_cut(w->sim, SIM_LOSE_ALL, 0));
    turns_save(w);
}
