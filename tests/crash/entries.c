#include "tests/crash/entries.h"

#include "fs/views/view.h"
#include "tests/crash/workload.h"

int entries_list(struct fs *fs, uint64_t *digest)
{
    struct history_entry entry = {0};
    int err;
    for (*digest = 0; !(err = history_entry_after(history_book(fs->store), entry.number, &entry));)
        *digest += hash_number(entry.number << 2 | entry.state);
    return err == -ENOENT ? 0 : err;
}

static int read_mark(struct fs *fs, uint64_t seq, uint8_t *buffer, uint64_t *digest)
{
    struct view *view;
    int err = view_of_entry(fs, history_book(fs->store), seq, &view);
    if (err)
        return err;
    err = inventory_of_view(view, buffer, digest);
    view_release(view);
    return err;
}

/* Reading them all would take most of the time, and fsck has checked all their pages. */
int entries_sight(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], struct entries *entries)
{
    struct history_entry newest;
    struct history_entry oldest;
    int err = entries_list(fs, &entries->list);
    if (!err)
        err = history_entry_before(history_book(fs->store), UINT64_MAX, &newest);
    if (!err)
        err = history_entry_after(history_book(fs->store), 0, &oldest);
    if (err)
        return err == -ENOENT ? 0 : err;
    const uint64_t marks[] = {newest.before, newest.after,
                              oldest.number == newest.number ? 0 : oldest.before};
    for (size_t i = 0; !err && i < COUNT_OF(marks); i++) {
        bool is_whole = !(i < 2 ? newest : oldest).is_excerpt;
        err = marks[i] && is_whole ? read_mark(fs, marks[i], buffer, &entries->marks[i]) : 0;
    }
    return err;
}

bool entries_are_exact(const struct workload *w)
{
    const struct workload_options *options = &w->options;
    return !options->tight && !options->faulty && options->history.mode == HISTORY_RUNS &&
           !options->history.bytes;
}

/* Mostly one of the newest, since the older ones mostly conflict. */
int entries_pick(struct workload *w, struct history_entry *entry)
{
    struct history_entry older;
    int err = history_entry_before(history_book(w->fs->store), UINT64_MAX, entry);
    while (!err && !dice_one_in(&w->dice, 3) &&
           !history_entry_before(history_book(w->fs->store), entry->number, &older))
        *entry = older;
    return err || entry->after ? err : -ENOENT;
}

int entries_find_models(struct workload *w, const struct history_entry *entry,
                        const struct model *sides[2])
{
    for (int i = 0; i < 2; i++) {
        uint64_t digest;
        int err = read_mark(w->fs, i ? entry->after : entry->before, w->buffer, &digest);
        if (err)
            return err;
        sides[i] = workload_model_with(w, digest);
        if (!sides[i]) {
            workload_fail(w, "entry %" PRIu64 " has a version that never was", entry->number);
            return -EUCLEAN;
        }
    }
    return 0;
}

void entries_expect_new(struct workload *w, uint64_t before)
{
    uint64_t after = model_digest_of_names(&w->committed);
    struct history_entry entry;
    const struct model *sides[2];
    if (after == before || w->options.faulty)
        return;
    if (history_entry_find(history_book(w->fs->store), w->fs->store->tally.last_entry, &entry) ||
        entry.is_plain || entries_find_models(w, &entry, sides) ||
        model_digest_of_names(sides[0]) != before || model_digest_of_names(sides[1]) != after)
        workload_fail(w, "a recorded commit has no entry, or a wrong one");
    w->counts.entries++;
}

static uint64_t ino_at(const struct model *model, unsigned name)
{
    return model->name[name] == MODEL_NOTHING ? 0 : model->object[model->name[name]].ino;
}

static int index_of(const struct model *model, uint64_t ino)
{
    for (unsigned name = 0; ino && name < MODEL_NAMES; name++)
        if (ino_at(model, name) == ino)
            return model->name[name];
    return MODEL_NOTHING;
}

static bool same_contents(const struct object *a, const struct object *b)
{
    return model_size(a) == model_size(b) &&
           (!model_size(a) || a->contents->sum == b->contents->sum);
}

/* `to` is NULL if it goes. Returns whether that destroys later work. */
static bool take_object(struct object *now, const struct object *from, const struct object *to)
{
    bool destroys = false;
    if (!to || from->mode != to->mode) {
        destroys |= now->mode != from->mode;
        now->mode = to ? to->mode : 0;
    }
    if (!to || from->xattr != to->xattr) {
        destroys |= now->xattr != from->xattr;
        now->xattr = to ? to->xattr : 0;
    }
    if (!to || !same_contents(from, to)) {
        destroys |= !same_contents(now, from);
        now->contents = to ? to->contents : NULL;
    }
    return destroys;
}

static bool take_objects(struct model *now, const struct model *from, const struct model *to)
{
    bool destroys = false;
    for (size_t i = 0; i < MODEL_OBJECTS; i++) {
        struct object *object = &now->object[i];
        int in_from = object->links ? index_of(from, object->ino) : MODEL_NOTHING;
        int in_to = index_of(to, object->ino);
        if (in_from != MODEL_NOTHING)
            destroys |= take_object(object, &from->object[in_from],
                                    in_to == MODEL_NOTHING ? NULL : &to->object[in_to]);
    }
    return destroys;
}

static int bring_back(struct model *now, const struct object *object)
{
    int unused = MODEL_FIXED;
    for (int i = MODEL_OBJECTS - 1; i >= MODEL_FIXED; i--) {
        if (now->object[i].ino == object->ino)
            return i;
        unused = now->object[i].links ? unused : i;
    }
    now->object[unused] = *object;
    now->object[unused].links = 0;
    return unused;
}

void entries_take(struct workload *w, const struct model *from, const struct model *to)
{
    const struct model was = w->committed;
    struct model *now = &w->committed;
    bool destroys = take_objects(now, from, to);
    for (size_t i = 0; i < MODEL_OBJECTS; i++)
        if (!now->object[i].links)
            now->object[i].ino = 0;
    for (unsigned name = 0; name < MODEL_NAMES; name++) {
        if (ino_at(from, name) == ino_at(to, name))
            continue;
        destroys |= ino_at(&was, name) != ino_at(from, name);
        if (now->name[name] != MODEL_NOTHING && index_of(to, ino_at(&was, name)) == MODEL_NOTHING)
            now->object[now->name[name]].links = 0;
    }
    for (unsigned name = 0; name < MODEL_NAMES; name++) {
        if (ino_at(from, name) == ino_at(to, name))
            continue;
        int *index = &now->name[name];
        *index = ino_at(to, name) ? bring_back(now, &to->object[to->name[name]]) : MODEL_NOTHING;
        if (*index != MODEL_NOTHING)
            now->object[*index].links = 1;
    }
    for (size_t i = 0; i < MODEL_OBJECTS; i++) {
        now->object[i].links = 0;
        for (unsigned name = 0; name < MODEL_NAMES; name++)
            now->object[i].links += now->name[name] == (int)i;
    }
    if (destroys)
        workload_fail(w, "an undo has destroyed later work");
}
