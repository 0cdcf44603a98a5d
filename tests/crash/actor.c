#include "tests/crash/actor.h"

#include <fcntl.h>

#include "fs/ops/attr.h"
#include "fs/ops/names.h"
#include "fs/ops/xattr_ops.h"
#include "fs/records/xattr.h"
#include "tests/crash/applying.h"

struct op actor_op(const struct actor *actor)
{
    return op_in(actor->view, (struct caller){.pid = 1});
}

void actor_retire(struct actor *actor)
{
    *actor = (struct actor){ACTOR_IDLE};
}

static bool has(uint32_t set, unsigned index)
{
    return set >> index & 1;
}

/* A transaction may be reading the version at its start, so it leaves alone what is newer. */
static bool may_own(const struct workload *w, const struct actor *actor, bool is_name,
                    unsigned index)
{
    for (size_t i = 0; i < WORKLOAD_ACTORS; i++)
        if (has(is_name ? w->actors[i].names : w->actors[i].objects, index))
            return &w->actors[i] == actor;
    uint64_t changed = is_name ? w->name_changed[index] : w->object_changed[index];
    return actor->kind != ACTOR_TXN || changed <= actor->began;
}

static bool claim_object(struct workload *w, struct actor *actor, unsigned index)
{
    if (!may_own(w, actor, false, index))
        return false;
    if (!has(actor->objects, index))
        actor->draft.object[index] = w->committed.object[index];
    actor->objects |= 1U << index;
    return true;
}

bool actor_claim(struct workload *w, struct actor *actor, unsigned name)
{
    if (has(actor->names, name))
        return true;
    int object = w->committed.name[name];
    if (!may_own(w, actor, true, name) ||
        (object != MODEL_NOTHING && !claim_object(w, actor, (unsigned)object)))
        return false;
    actor->draft.name[name] = object;
    actor->names |= 1U << name;
    return true;
}

struct object *actor_object(struct actor *actor, unsigned name)
{
    int index = actor->draft.name[name];
    return index == MODEL_NOTHING ? NULL : &actor->draft.object[index];
}

unsigned actor_pick_name(struct workload *w)
{
    return MODEL_FIXED + (unsigned)dice_below(&w->dice, MODEL_NAMES - MODEL_FIXED);
}

void actor_record(struct workload *w)
{
    assert(w->commits < WORKLOAD_HISTORY_MAX);
    struct commit *commit = &w->history[w->commits++];
    *commit = (struct commit){w->committed, model_digest(&w->committed),
                              model_digest_of_names(&w->committed)};
    if (entries_are_exact(w) && entries_list(w->fs, &commit->entries))
        workload_fail(w, "the entries cannot be read");
    w->counts.commits++;
}

static void commit_ledger(struct workload *w, const struct actor *actor)
{
    uint64_t place = w->options.scheduling == SCHEDULING_2PL ? w->clock : actor->began;
    for (size_t i = 0; i < LEDGER_PAGES; i++) {
        if (!actor->ledger[i])
            continue;
        if (place < w->ledger_written[i]) {
            w->counts.obsolete++;
            continue;
        }
        w->ledger_written[i] = place;
        dice_fill(&(struct dice){actor->ledger[i]}, w->buffer, PAGE_BYTES);
        model_edit(&w->blobs, &w->committed.object[MODEL_LEDGER], LEDGER_PAGES * PAGE_BYTES,
                   i * PAGE_BYTES, w->buffer, PAGE_BYTES);
    }
}

void actor_commit(struct workload *w, struct actor *actor)
{
    w->clock++;
    for (unsigned i = 0; i < MODEL_NAMES; i++) {
        if (has(actor->names, i)) {
            w->committed.name[i] = actor->draft.name[i];
            w->name_changed[i] = w->clock;
        }
    }
    for (unsigned i = 0; i < MODEL_OBJECTS; i++) {
        if (has(actor->objects, i)) {
            w->committed.object[i] = actor->draft.object[i];
            w->object_changed[i] = w->clock;
        }
    }
    commit_ledger(w, actor);
    w->counts.saves_committed += actor->saved;
    actor->saved = false;
    actor_record(w);
}

/* Sizes that stay in the tree, that go into the log, and that go straight to the disk. */
static size_t pick_size(struct workload *w)
{
    const size_t limits[] = {100, 100, 2000, 2000, 2000, 9000, 9000, 9000, 30000, 100000};
    bool huge = dice_one_in(&w->dice, w->options.tight ? 3 : 60);
    size_t limit = huge ? 300000 : limits[dice_below(&w->dice, COUNT_OF(limits))];
    return 1 + dice_below(&w->dice, limit);
}

static int claim_unused_object(struct workload *w, struct actor *actor)
{
    for (unsigned i = MODEL_FIXED; i < MODEL_OBJECTS; i++)
        if (actor->kind == ACTOR_STEP ? !actor->draft.object[i].links
                                      : !has(actor->objects, i) && !w->committed.object[i].links &&
                                            claim_object(w, actor, i))
            return (int)i;
    return MODEL_NOTHING;
}

int actor_create(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    int index = claim_unused_object(w, actor);
    if (index == MODEL_NOTHING)
        return ACTOR_SKIPPED;
    struct creation what = {.mode = S_IFREG | 0644, .open = actor->kind == ACTOR_SESSION};
    if (!what.open && dice_one_in(&w->dice, 6))
        what.mode = S_IFDIR | 0755;
    else if (!what.open && dice_one_in(&w->dice, 6))
        what = (struct creation){.mode = S_IFLNK | 0777, .target = "some/where"};
    struct model_place place = model_place(&w->committed, name);
    struct inode inode;
    int err = fs_create(op, place.dir, place.name, &what, &inode);
    if (err)
        return err;
    struct object *object = &actor->draft.object[index];
    *object = (struct object){.ino = inode.ino, .mode = what.mode, .links = 1};
    if (what.target)
        model_edit(&w->blobs, object, strlen(what.target), 0, what.target, strlen(what.target));
    actor->draft.name[name] = index;
    return 0;
}

static int write_bytes(struct workload *w, struct op *op, struct object *object)
{
    size_t old_size = model_size(object);
    size_t offset = dice_below(&w->dice, MIN(old_size + old_size / 4, 400000) + 1);
    size_t size = pick_size(w);
    if (dice_one_in(&w->dice, 3))
        offset -= offset % PAGE_BYTES;
    dice_fill(&w->dice, w->buffer, size);
    struct write_request write = {.offset = offset, .size = size, .data = w->buffer};
    int err = fs_write(op, object->ino, &write);
    if (!err)
        model_edit(&w->blobs, object, MAX(old_size, offset + size), offset, w->buffer, size);
    return err;
}

static int resize(struct workload *w, struct op *op, struct object *object)
{
    size_t size = pick_size(w) - 1;
    int err = fs_setattr(op, object->ino, ATTR_SIZE, &(struct inode){.size = size});
    if (!err)
        model_edit(&w->blobs, object, size, 0, NULL, 0);
    return err;
}

static int punch(struct workload *w, struct op *op, struct object *object)
{
    size_t size = model_size(object);
    if (!size)
        return ACTOR_SKIPPED;
    size_t offset = dice_below(&w->dice, size);
    size_t length = 1 + dice_below(&w->dice, size - offset);
    int err =
        fs_allocate(op, object->ino, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length, 0);
    if (!err)
        model_edit(&w->blobs, object, size, offset, NULL, length);
    return err;
}

static int change_mode(struct workload *w, struct op *op, struct object *object)
{
    mode_t mode = (object->mode & S_IFMT) | (mode_t)dice_below(&w->dice, 0777);
    int err = fs_setattr(op, object->ino, ATTR_MODE, &(struct inode){.mode = mode});
    if (!err)
        object->mode = mode;
    return err;
}

/* A large value is many items: it overflows a log record, and makes trees spill. */
static int set_xattr(struct workload *w, struct op *op, struct object *object)
{
    size_t size = pick_size(w);
    size = MIN(size, XATTR_SIZE_MAX);
    dice_fill(&w->dice, w->buffer, size);
    int err = fs_setxattr(op, object->ino, INVENTORY_XATTR, w->buffer, size, 0);
    if (!err)
        object->xattr = inventory_bytes(w->buffer, size);
    return err;
}

int actor_edit(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    static int (*const edits[])(struct workload *, struct op *, struct object *) = {
        change_mode, set_xattr, resize, punch, write_bytes, write_bytes, write_bytes, write_bytes,
    };
    struct object *object = actor_object(actor, name);
    if (S_ISLNK(object->mode))
        return ACTOR_SKIPPED;
    return edits[dice_below(&w->dice, S_ISDIR(object->mode) ? 2 : COUNT_OF(edits))](w, op, object);
}

int actor_clone(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    unsigned other = actor_pick_name(w);
    for (int tries = 0; tries < 8 && !model_has_pages(&w->committed, other); tries++)
        other = actor_pick_name(w);
    struct object *target = actor_object(actor, name);
    const struct object *source = actor_claim(w, actor, other) ? actor_object(actor, other) : NULL;
    if (!source || source == target || !S_ISREG(source->mode) || !S_ISREG(target->mode) ||
        !model_size(source))
        return ACTOR_SKIPPED;
    size_t from = dice_one_in(&w->dice, 2) ? 0 : dice_below(&w->dice, model_size(source));
    size_t to = dice_below(&w->dice, 3) * 30 * PAGE_BYTES + from % PAGE_BYTES;
    size_t size = MIN(model_size(source) - from, 400000);
    struct copy_request copy = {source->ino, from, target->ino, to, size};
    uint64_t shared = w->fs->store->reclaim.holds.count;
    int err = fs_copy(op, &copy);
    if (err)
        return err;
    actor->had_error |= copy.size < size;
    w->counts.clones += w->fs->store->reclaim.holds.count > shared;
    model_edit(&w->blobs, target, MAX(model_size(target), to + copy.size), to,
               source->contents->bytes + from, copy.size);
    return 0;
}

int actor_unlink(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    struct object *object = actor_object(actor, name);
    struct model_place place = model_place(&w->committed, name);
    int err = (S_ISDIR(object->mode) ? fs_rmdir : fs_unlink)(op, place.dir, place.name);
    if (err)
        return err;
    object->links--;
    actor->draft.name[name] = MODEL_NOTHING;
    return 0;
}

int actor_rename(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    unsigned new_name = actor_pick_name(w);
    if (!actor_claim(w, actor, new_name))
        return ACTOR_SKIPPED;
    struct object *object = actor_object(actor, name);
    struct object *victim = actor_object(actor, new_name);
    if (victim == object)
        return ACTOR_SKIPPED;
    bool exchange =
        victim && (S_ISDIR(victim->mode) != S_ISDIR(object->mode) || dice_one_in(&w->dice, 4));
    struct model_place from = model_place(&w->committed, name);
    struct model_place to = model_place(&w->committed, new_name);
    int err = fs_rename(op, from.dir, from.name, to.dir, to.name, exchange ? RENAME_EXCHANGE : 0);
    if (err)
        return err;
    int left_behind = exchange ? actor->draft.name[new_name] : MODEL_NOTHING;
    if (victim && !exchange)
        victim->links--;
    actor->draft.name[new_name] = actor->draft.name[name];
    actor->draft.name[name] = left_behind;
    actor->file = new_name;
    return 0;
}

int actor_link(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    unsigned new_name = actor_pick_name(w);
    struct object *object = actor_object(actor, name);
    if (S_ISDIR(object->mode) || !actor_claim(w, actor, new_name) || actor_object(actor, new_name))
        return ACTOR_SKIPPED;
    struct model_place to = model_place(&w->committed, new_name);
    struct inode inode;
    int err = fs_link(op, object->ino, to.dir, to.name, &inode);
    if (err)
        return err;
    object->links++;
    actor->draft.name[new_name] = actor->draft.name[name];
    return 0;
}

int actor_apply(struct workload *w, struct actor *actor, struct kept_file file, bool force)
{
    for (unsigned i = 0; i < MODEL_NAMES; i++)
        if (has(file.names, i) && !actor_claim(w, actor, i))
            return ACTOR_SKIPPED;
    int unused = claim_unused_object(w, actor);
    struct entry applied;
    int err = unused == MODEL_NOTHING ? ACTOR_SKIPPED
                                      : reinstate_rescued(w->fs, file.id, force, &applied);
    if (err)
        return err == -EISDIR || (err == -EEXIST && !force) ? ACTOR_SKIPPED : err;
    unsigned name = (unsigned)(applied.name[0] - 'a');
    assert(has(file.names, name));
    struct object *object = actor_object(actor, name);
    if (!force && (object ? object->ino != file.beneath.ino || !kept_same(object, &file.beneath)
                          : file.beneath.ino != 0))
        workload_fail(w, "a rescued file was applied over later changes");
    file.object.ino = object ? object->ino : applied.ino;
    file.object.links = object ? object->links : 1;
    if (!object)
        actor->draft.name[name] = unused;
    *actor_object(actor, name) = file.object;
    return 0;
}

static int write_ledger(struct workload *w, struct actor *actor, struct op *op, size_t first,
                        size_t count)
{
    uint64_t seeds[LEDGER_PAGES];
    for (size_t i = 0; i < count; i++) {
        seeds[i] = dice_next(&w->dice) | 1;
        dice_fill(&(struct dice){seeds[i]}, w->buffer + i * PAGE_BYTES, PAGE_BYTES);
    }
    struct write_request write = {first * PAGE_BYTES, count * PAGE_BYTES, w->buffer};
    int err = fs_write(op, w->committed.object[MODEL_LEDGER].ino, &write);
    if (!err)
        memcpy(&actor->ledger[first], seeds, count * sizeof(*seeds));
    return err;
}

int actor_use_ledger(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    size_t page = name % LEDGER_PAGES;
    struct read_request read = {page * PAGE_BYTES, PAGE_BYTES, w->buffer};
    int err = fs_read(op, w->committed.object[MODEL_LEDGER].ino, &read);
    return err ? err : write_ledger(w, actor, op, page, 1);
}

int actor_overwrite_ledger(struct workload *w, struct actor *actor, struct op *op, unsigned name)
{
    size_t first = name % LEDGER_PAGES;
    return write_ledger(w, actor, op, first, 1 + dice_below(&w->dice, LEDGER_PAGES - first));
}
