#include "tests/crash/lasting.h"

#include <stdio.h>

#include "fs/ops/ending.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"
#include "tests/crash/actor.h"
#include "tests/crash/naming.h"
#include "tests/crash/turns.h"
#include "tests/crash/undoing.h"

static void create(struct workload *w, const char *name, struct model_named *named)
{
    if (!workload_worked(w, naming_create(w->fs, name), "making a named transaction"))
        return;
    named->settled = named->head = model_keep(&w->blobs, &w->committed);
    actor_record(w);
}

static void add_step(struct workload *w, const char *name, struct model_named *named)
{
    struct actor actor = {ACTOR_STEP, .draft = *named->head, .names = ~0U, .objects = ~0U};
    if (!workload_worked(w, naming_begin_step(w->fs, name, &actor.view), "beginning a step"))
        return;
    for (uint64_t left = 1 + dice_below(&w->dice, 5); left > 0; left--)
        turns_change(w, &actor, actor_pick_name(w));
    if (dice_one_in(&w->dice, 6)) {
        view_abort(actor.view);
        view_release(actor.view);
    } else if (workload_worked(w, undoing_commit(actor.view), "a step")) {
        named->head = model_keep(&w->blobs, &actor.draft);
        w->counts.steps++;
        actor_record(w);
    }
}

static const struct object *object_at(const struct model *model, unsigned name)
{
    return model->name[name] == MODEL_NOTHING ? NULL : &model->object[model->name[name]];
}

/* Whether it has edited a file that has this name alone, and so would bring nothing along. */
static bool is_lone_edit(const struct model_named *named, unsigned name)
{
    const struct object *was = object_at(named->settled, name);
    const struct object *is = object_at(named->head, name);
    return was && is && was->ino == is->ino && was->links == 1 && is->links == 1 &&
           !kept_same(was, is);
}

static void path_of(unsigned name, char path[2 * MODEL_NAME_BYTES])
{
    unsigned dir = name % MODEL_FIXED;
    snprintf(path, 2 * MODEL_NAME_BYTES, "%.1s%s%.1s", dir ? model_name(dir).name : "",
             dir ? "/" : "", model_name(name).name);
}

static void commit(struct workload *w, const char *name, struct model_named *named, bool in_part)
{
    struct model to = *named->head;
    char path[2 * MODEL_NAME_BYTES] = "";
    for (unsigned i = MODEL_FIXED; in_part && !path[0] && i < MODEL_NAMES; i++) {
        if (!is_lone_edit(named, i))
            continue;
        to = *named->settled;
        to.object[to.name[i]] = *object_at(named->head, i);
        path_of(i, path);
    }
    turns_finish(w);
    int err = naming_commit(w->fs, name, path[0] ? path : NULL, false);
    w->counts.merges_lost += err == -EDEADLK;
    if (!workload_worked(w, err, "committing a named transaction"))
        return;
    entries_take(w, named->settled, &to);
    named->settled = model_keep(&w->blobs, &to);
    /* What is left may be only times, which the model lacks. */
    bool has_ended = !named_find(w->fs, name);
    if (has_ended ? model_digest_of_names(&to) != model_digest_of_names(named->head) : !path[0])
        workload_fail(w, "a commit has left a named transaction in the wrong state");
    if (has_ended)
        *named = (struct model_named){0};
    ++*(has_ended ? &w->counts.merges : &w->counts.merges_in_part);
    actor_record(w);
    orphan_reap_all(w->fs);
}

static void discard(struct workload *w, struct named *found, struct model_named *named)
{
    if (!workload_worked(w, named_delete(found), "aborting a named transaction"))
        return;
    *named = (struct model_named){0};
    w->counts.named_aborts++;
    actor_record(w);
}

void lasting_act(struct workload *w)
{
    unsigned index = (unsigned)dice_below(&w->dice, MODEL_NAMED);
    struct model_named *named = &w->committed.named[index];
    char name[MODEL_NAME_BYTES];
    model_named_name(index, name);
    struct named *found = named_find(w->fs, name);
    uint64_t roll = dice_below(&w->dice, 12);
    if (!found != !named->head && !store_is_writable(w->fs->store))
        return; /* the commit that ended it has failed the store, and the disk will be judged */
    if (!found != !named->head)
        workload_fail(w, "a named transaction has come or gone by itself");
    else if (!found)
        create(w, name, named);
    else if (roll < 1)
        workload_worked(w, named_forget_steps(found, 0, dice_below(&w->dice, 4)), "forgetting");
    else if (roll < 3)
        discard(w, found, named);
    else if (roll < 5)
        commit(w, name, named, roll == 3);
    if (!named->head || w->failure[0] || (found && roll < 5))
        return;
    add_step(w, name, named);
    if (dice_one_in(&w->dice, 3)) /* before other work can get in its way */
        commit(w, name, named, !dice_one_in(&w->dice, 3));
}
