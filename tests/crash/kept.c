#include "tests/crash/kept.h"

#include "fs/ops/names.h"
#include "fs/records/inode.h"
#include "fs/records/save.h"
#include "fs/rescue/saving.h"
#include "tests/crash/actor.h"
#include "tests/crash/wrap.h"

static struct places places_in(const struct model *model)
{
    struct places places = {0};
    for (unsigned i = 0; i < MODEL_NAMES; i++)
        places.ino[i] = model->name[i] == MODEL_NOTHING ? 0 : model->object[model->name[i]].ino;
    for (unsigned i = 1; i < MODEL_FIXED; i++)
        places.dir_mode[i] = model->object[i].mode;
    return places;
}

static int find_places(struct fs *fs, struct places *places)
{
    struct op op = op_in(&fs->plain, (struct caller){0});
    struct model model = {0};
    *places = (struct places){0};
    for (unsigned i = 0; i < MODEL_NAMES; i++) {
        struct model_place place = model_place(&model, i);
        struct inode inode = {0};
        int err = fs_lookup(&op, place.dir, place.name, &inode);
        if (err && err != -ENOENT)
            return err;
        places->ino[i] = inode.ino;
        if (i > 0 && i < MODEL_FIXED) {
            model.object[i].ino = inode.ino;
            places->dir_mode[i] = inode.mode;
        }
    }
    return 0;
}

int kept_sight(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], struct sighting *sighting)
{
    *sighting = (struct sighting){0};
    int err = inventory(fs, buffer, &sighting->digest);
    if (!err)
        err = inventory_rescued(fs, buffer, &sighting->rescued);
    store_lock(fs->store);
    if (!err)
        err = find_places(fs, &sighting->places);
    if (!err)
        err = entries_sight(fs, buffer, &sighting->entries);
    store_unlock(fs->store);
    return err;
}

static bool has_name(const struct kept_file *file, const struct places *places, unsigned name)
{
    return file->created_as == (int)name || places->ino[name] == file->object.ino;
}

/* 0 if the file has no name left. */
static uint64_t digest_of(const struct kept_file *file, const struct places *places)
{
    if (!file->id || file->digest)
        return file->digest;
    const struct object *object = &file->object;
    struct facts facts = {
        .ino = file->id,
        .mode = object->mode,
        .size = model_size(object),
        .contents = object->contents ? object->contents->sum : 0,
        .xattr = object->xattr,
    };
    for (unsigned i = MODEL_FIXED; i < MODEL_NAMES; i++)
        facts.links += has_name(file, places, i);
    uint64_t digest = 0;
    for (unsigned i = MODEL_FIXED; i < MODEL_NAMES; i++) {
        unsigned dir = i % MODEL_FIXED;
        facts.dir = dir ? inventory_copy(model_name(dir).name, places->dir_mode[dir]) : 0;
        digest += has_name(file, places, i) ? inventory_name(model_name(i).name, &facts) : 0;
    }
    return digest;
}

/* Whether the files from `first` on can add up to `digest`. */
static bool may_give(const struct kept *kept, size_t first, const struct places *places,
                     uint64_t digest)
{
    for (size_t i = first; i < KEPT_MAX; i++) {
        if (kept->file[i].leftover && may_give(kept, i + 1, places, digest))
            return true;
        digest -= digest_of(&kept->file[i], places);
    }
    return digest == 0;
}

ssize_t kept_find(const struct workload *w, const struct sighting *sighting)
{
    for (size_t i = w->kept.acknowledged; i < w->kept.count; i++)
        if (may_give(&w->kept.past[i], 0, &sighting->places, sighting->rescued))
            return (ssize_t)i;
    return -1;
}

static void record(struct workload *w, size_t floor)
{
    assert(w->kept.count < KEPT_HISTORY_MAX);
    w->kept.now.floor = floor;
    w->kept.past[w->kept.count++] = w->kept.now;
}

void kept_record(struct workload *w)
{
    record(w, w->commits - 1);
}

static void rescue(struct workload *w, struct kept_file *file)
{
    struct places places = places_in(&w->committed);
    file->digest = digest_of(file, &places);
    for (unsigned i = MODEL_FIXED; i < MODEL_NAMES; i++) {
        file->names |= (uint32_t)has_name(file, &places, i) << i;
        if (places.ino[i] == file->object.ino)
            file->beneath = w->committed.object[w->committed.name[i]];
    }
    if (file->digest)
        w->counts.rescues++;
    else
        *file = (struct kept_file){0};
}

void kept_resume(struct workload *w, size_t index)
{
    w->kept.now = w->kept.past[index];
    for (struct kept_file *file = w->kept.now.file; file < w->kept.now.file + KEPT_MAX; file++)
        if (file->id && !file->digest)
            rescue(w, file);
    w->kept.count = w->kept.acknowledged = 0;
    kept_record(w);
}

static struct kept_file *find(struct workload *w, uint64_t id)
{
    for (struct kept_file *file = w->kept.now.file; file < w->kept.now.file + KEPT_MAX; file++)
        if (file->id == id)
            return file;
    return NULL;
}

struct kept_file *kept_of(struct workload *w, const struct actor *actor)
{
    for (struct kept_file *file = w->kept.now.file; file < w->kept.now.file + KEPT_MAX; file++)
        if (file->id && !file->digest && !file->leftover && file->object.ino == actor->ino)
            return file;
    return NULL;
}

void kept_abandon(struct workload *w, const struct actor *actor)
{
    struct kept_file *file = kept_of(w, actor);
    if (!file)
        return;
    file->leftover = true;
    kept_record(w);
}

struct kept_file *kept_pick(struct workload *w)
{
    struct kept_file *picked = NULL;
    uint64_t seen = 0;
    for (struct kept_file *file = w->kept.now.file; file < w->kept.now.file + KEPT_MAX; file++)
        if (file->digest && dice_one_in(&w->dice, ++seen))
            picked = file;
    return picked;
}

size_t kept_count(const struct workload *w)
{
    size_t count = 0;
    for (size_t i = 0; i < KEPT_MAX; i++)
        count += w->kept.now.file[i].id != 0;
    return count;
}

static struct actor *session_on(struct workload *w, uint64_t ino)
{
    for (struct actor *actor = w->actors; actor < w->actors + WORKLOAD_ACTORS; actor++)
        if (actor->kind == ACTOR_SESSION && actor->ino == ino)
            return actor;
    return NULL;
}

static void follow_save(struct workload *w, const struct save *save)
{
    struct actor *actor = session_on(w, save->ino);
    struct kept_file *file = find(w, save->id);
    w->counts.saves++;
    w->counts.saves_again += file != NULL;
    file = file ? file : find(w, 0);
    assert(actor && file);
    bool unborn =
        actor_object(actor, actor->file) && w->committed.name[actor->file] == MODEL_NOTHING;
    *file = (struct kept_file){save->id, actor->draft.object[actor->object],
                               unborn ? (int)actor->file : MODEL_NOTHING};
    actor->saved = true;
    kept_record(w);
}

static void follow_erasure(struct workload *w, struct kept_file *file)
{
    struct actor *actor = file->digest || file->leftover ? NULL : session_on(w, file->object.ino);
    bool commits =
        actor && actor_object(actor, actor->file) && w->fs && session_find(w->fs, actor->ino);
    commits |= file->id == w->kept.discarding && w->kept.applying;
    if (file->digest && file->id != w->kept.discarding)
        workload_fail(w, "a rescued file went though nobody discarded it");
    if (actor && !commits && !actor->killed && actor_object(actor, actor->file))
        workload_fail(w, "the save of a session that failed was thrown away");
    if (actor && !actor_object(actor, actor->file))
        actor->saved = false;
    *file = (struct kept_file){0};
    /* No state may have lost the save and not yet have the commit, which is recorded next. */
    record(w, w->commits - !commits);
}

static void follow_log(void *context, int priority, const char *line)
{
    struct workload *w = context;
    if (priority <= LOG_ERR && !w->options.faulty)
        workload_fail(w, "the log says: %s", line);
}

struct logger kept_follower(struct workload *w)
{
    return (struct logger){follow_log, w};
}

static struct workload *follower_of(const struct store *store)
{
    const struct logger *logger = &store->options.logger;
    return logger->write == follow_log ? logger->context : NULL;
}

WRAP(int, save_put, struct store *store, const struct save *save)
{
    struct workload *w = follower_of(store);
    struct kept_file *file = w ? find(w, save->id) : NULL;
    if (w && !save->rescued) {
        follow_save(w, save);
    } else if (file && !file->digest) {
        rescue(w, file);
        kept_record(w);
    }
    return real_save_put(store, save);
}

WRAP(int, save_erase, struct store *store, uint64_t id)
{
    struct workload *w = follower_of(store);
    struct kept_file *file = w ? find(w, id) : NULL;
    if (file)
        follow_erasure(w, file);
    return real_save_erase(store, id);
}

bool kept_same(const struct object *a, const struct object *b)
{
    return a->mode == b->mode && a->xattr == b->xattr && model_size(a) == model_size(b) &&
           (!model_size(a) || a->contents->sum == b->contents->sum);
}

void kept_expect_current(struct workload *w)
{
    for (struct actor *actor = w->actors; actor < w->actors + WORKLOAD_ACTORS; actor++) {
        const struct object *draft =
            actor->kind == ACTOR_SESSION ? actor_object(actor, actor->file) : NULL;
        if (!draft || actor->had_error)
            continue;
        const struct kept_file *file = kept_of(w, actor);
        const struct object *committed = &w->committed.object[actor->object];
        if (file ? !kept_same(&file->object, draft)
                 : committed->ino != actor->ino || !kept_same(committed, draft))
            workload_fail(w, "a session has work that was not saved");
    }
}

void kept_audit(struct workload *w)
{
    for (struct actor *actor = w->actors; actor < w->actors + WORKLOAD_ACTORS; actor++)
        if (actor->saved && !kept_of(w, actor))
            workload_fail(w, "a session has lost its save");
    for (struct kept_file *file = w->kept.now.file; file < w->kept.now.file + KEPT_MAX; file++) {
        const struct actor *actor = session_on(w, file->object.ino);
        if (file->id && !file->digest && !(actor && actor->saved))
            workload_fail(w, "a save has outlived its session, or that session's commit");
    }
}
