#include "tests/crash/turns.h"

#include "fs/fs.h"
#include "fs/history/history.h"
#include "fs/ops/ending.h"
#include "fs/rescue/saving.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"
#include "tests/crash/actor.h"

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

void turns_change(struct workload *w, struct actor *actor, unsigned name)
{
    attempt(w, actor, pick_change(w, actor, name), name);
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
    actor_retire(actor);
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
        actor_retire(actor);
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
    actor_retire(actor);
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
    actor_retire(actor);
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

static int commit_file(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    (void)name;
    int err = fs_commit_file(op, actor->ino);
    if (!err)
        actor_commit(w, actor);
    return err;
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

/*
 * The name goes at once. What the session wrote stays uncommitted, unless it made the file or the
 * history is to have it. The burst ends first: moving it makes a version that the model never had.
 */
static void unlink_open_file(struct workload *w, struct actor *actor)
{
    int *name = &w->committed.name[actor->file];
    bool is_recorded = w->options.history.mode == HISTORY_ALL;
    if (is_recorded)
        history_close(w->fs);
    bool commits =
        *name == MODEL_NOTHING || (is_recorded && w->committed.object[*name].links == 1 &&
                                   !session_failure(session_find(w->fs, actor->ino)));
    if (commits ? attempt_after_commit(w, actor, actor_unlink)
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
        workload_sync(w);
}

static void begin_transaction(struct workload *w, struct actor *actor)
{
    struct txn_options options = {.optimistic = w->options.optimistic && !dice_one_in(&w->dice, 4)};
    if (!workload_worked(w, view_begin(w->fs, &options, &actor->view), "begin"))
        actor_retire(actor);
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
    actor_retire(actor);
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
            turns_change(w, actor, name);
    }
    if (dice_one_in(&w->dice, 2) && end_transaction(w, actor, !dice_one_in(&w->dice, 6)) &&
        may_sync)
        workload_sync(w);
}

void turns_take(struct workload *w, bool may_sync)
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

void turns_finish(struct workload *w)
{
    for (struct actor *actor = w->actors; actor < w->actors + WORKLOAD_ACTORS; actor++) {
        if (actor->kind == ACTOR_SESSION)
            end_session(w, actor);
        else if (actor->kind == ACTOR_TXN)
            end_transaction(w, actor, true);
    }
}

void turns_save(struct workload *w)
{
    if (!w->fs)
        return;
    store_lock(w->fs->store);
    turns_finish(w);
    for (struct actor *actor = w->actors; actor < w->actors + 3; actor++) {
        *actor = (struct actor){ACTOR_SESSION, &w->fs->plain};
        begin_session(w, actor);
        for (int i = 0; i < 2 && actor->kind == ACTOR_SESSION; i++)
            attempt(w, actor, actor_edit, actor->file);
    }
    save_sessions(w);
    workload_sync(w);
    store_unlock(w->fs->store);
}
