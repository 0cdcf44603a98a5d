#include "fs/replay/merge.h"

#include "fs/ops/operation.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/views/access.h"
#include "fs/views/view.h"
#include "txn/nesting.h"

static bool is_fit(const struct view *view, bool force)
{
    const struct txn *txn = view->txn;
    return !view->outer && !view->named && !txn_has_changes(txn) && !txn->savepoints.count &&
           txn->options.optimistic && !txn->options.read_only &&
           (txn->options.isolation == ISOLATION_SERIALIZABLE ||
            (force && txn->options.isolation == ISOLATION_SNAPSHOT));
}

static int begin_update(struct op *op, struct named *named, struct merge **begun)
{
    struct merge *merge = calloc(1, sizeof(*merge));
    if (!merge)
        return -ENOMEM;
    *merge = (struct merge){named, named->head.tree, named->settled.tree};
    int err = update_begin(op, &merge->update);
    if (err)
        merge_free(merge, err);
    else
        *begun = merge;
    return err;
}

int merge_begin(struct op *op, struct named *named, struct selection *selection, bool force,
                struct merge **begun)
{
    struct view *view = op->view;
    int err = txn_check(view->txn);
    if (!err && view->outer && view->outer->named == named && !selection->paths.count)
        return begin_update(op, named, begun);
    if (!err && (!is_fit(view, force) || view->txn->pin->seq < named->settled.seq))
        err = is_fit(view, force) ? -EBUSY : -EINVAL;
    if (!err)
        err = named_has_step_under_way(named) ? -EBUSY : named_save(named);
    if (!err && view->review.version && view->review.version != named->head.seq)
        err = -ESTALE;
    struct merge *merge = err ? NULL : calloc(1, sizeof(*merge));
    if (!merge || (err = named_start_merging(named, view))) {
        selection_clear(selection);
        free(merge);
        return err ? err : -ENOMEM;
    }
    *merge = (struct merge){named, named->head.tree, named->settled.tree};
    merge->replay = (struct replay){view,
                                    {.base = &merge->settled},
                                    {.base = &merge->head},
                                    *selection,
                                    DOOM_VALIDATION,
                                    "other work",
                                    .began = (time_t)named->header.began};
    merge->replay.is_forced = force;
    merge->replay.selection.is_answers = view->review.version && !merge_is_landing(view);
    merge->next_read = force ? KEY_LAST : catalogue_key(named->header.id, CATALOGUE_READ, 0);
    merge->head_seq = named->head.seq;
    *selection = (struct selection){0};
    *begun = merge;
    return 0;
}

void merge_free(struct merge *merge, int err)
{
    struct view *view = merge->replay.view;
    replay_end(&merge->settling, 0);
    view_release(merge->settling.view);
    replay_end(&merge->replay, err);
    update_end(&merge->update, err);
    if (err && view && view->txn->state == TXN_ACTIVE && txn_has_changes(view->txn))
        txn_ruin(view->txn, err);
    if (err && view)
        named_stop_merging(view);
    free(merge);
}

static bool is_left_out(const struct replay *replay, uint64_t ino)
{
    replay_each_step (step, replay, ino)
        if (step->is_chosen)
            return false;
    return replay_first_step(replay, ino);
}

/* 0 if there is none, or it cannot be read. */
static uint64_t ino_named(const struct replay *replay, const struct overlay *sees, uint64_t dir,
                          const char *name)
{
    struct place place;
    int err = place_find_in(sees, replay->view->fs->seed, dir, name, &place);
    return !err && place.exists ? place.inode.ino : 0;
}

static void blame_name(struct replay *replay, uint64_t dir, const char *name)
{
    if (is_left_out(replay, ino_named(replay, &replay->from, dir, name)) ||
        is_left_out(replay, ino_named(replay, &replay->to, dir, name)))
        return;
    struct overlay now = replay_now(replay);
    const struct overlay *versions[] = {&now, &replay->from};
    bool is_excepted = false;
    for (size_t i = 0; replay->selection.excepts && i < COUNT_OF(versions); i++) {
        char *path = path_in_full(replay->view->fs, versions[i], dir, name);
        is_excepted |= path && selection_lists(&replay->selection, path);
        free(path);
    }
    if (!is_excepted)
        replay_refuse(replay, -EDEADLK, dir, name);
}

static int blame_inode(struct replay *replay, uint64_t ino)
{
    int excepted = replay->selection.excepts ? replay_lists(replay, ino) : 0;
    if (!excepted && !is_left_out(replay, ino))
        replay_refuse(replay, -EDEADLK, ino, NULL);
    return MIN(excepted, 0);
}

/* The entries from `at` to `last`; with a `name`, only that one. */
static int check_entries(struct replay *replay, struct key at, struct key last, const char *name)
{
    struct overlay now = replay_now(replay);
    const struct overlay *versions[] = {&now, &replay->from};
    int err;
    for (; !(err = overlay_seek_difference(&replay->from, &now, &at, last)); at = key_next(at)) {
        struct entry entry;
        for (size_t i = 0; i < COUNT_OF(versions); i++)
            if (!entry_seek(versions[i], key_ino(at), at.minor, at.minor, &entry) &&
                (!name || !strcmp(name, entry.name)))
                blame_name(replay, entry.dir, entry.name);
    }
    return err == -ENOENT ? 0 : err;
}

/* An inode as the settled version has it, and as it is. Where it has no name, it has no links. */
struct sides {
    struct inode from, now;
};

static int read_sides(const struct replay *replay, uint64_t ino, struct sides *sides)
{
    struct overlay now = replay_now(replay);
    int err = replay_read(&replay->from, ino, &sides->from);
    return err ? err : replay_read(&now, ino, &sides->now);
}

static int check_name(struct op *op, struct replay *replay, const struct item *item)
{
    struct entry link;
    struct sides dir;
    int err = link_decode(item, &link);
    if (err || (err = read_sides(replay, link.dir, &dir)) || !dir.from.nlink || !dir.now.nlink)
        return err;
    uint64_t hash = entry_hash(op->view->fs->seed, link.name);
    err = check_entries(replay, item_key(link.dir, ITEM_ENTRY, hash),
                        item_key(link.dir, ITEM_ENTRY, hash + ENTRY_SLOTS - 1), link.name);
    return err ? err : access_name(op_txn(op), link.dir, link.name, ACCESS_SEARCH);
}

static int claim_reads(struct txn *txn, const struct inode *inode, unsigned reads)
{
    if ((reads & READ_DATA) && !S_ISDIR(inode->mode))
        return access_tree(txn, inode, ACCESS_READ);
    int err = access_attributes(txn, inode, ACCESS_READ);
    return err || !(reads & READ_LISTING) || !S_ISDIR(inode->mode) ? err
                                                                   : access_names(txn, inode->ino);
}

static int check_inode(struct op *op, struct replay *replay, uint64_t ino, unsigned reads)
{
    struct sides is;
    int err = ino && ino < INO_LIMIT ? read_sides(replay, ino, &is) : -EIO;
    if (err || !is.from.nlink)
        return err;
    if (!is.now.nlink)
        return blame_inode(replay, ino);
    int changed = replay_compare_later(replay, &is.from, &is.now);
    if (changed < 0)
        return changed;
    unsigned seen = ASPECT_NAMES | (reads & READ_DATA ? ASPECT_DATA : 0);
    if (reads & READ_ATTRIBUTES)
        seen |= ASPECT_MODE | ASPECT_OWNER | ASPECT_XATTRS | ASPECT_MTIME |
                (is.from.size != is.now.size ? ASPECT_DATA : 0);
    err = (unsigned)changed & seen ? blame_inode(replay, ino) : 0;
    if (!err && (reads & READ_LISTING))
        err = check_entries(replay, item_key(ino, ITEM_ENTRY, 0), item_last(ino, ITEM_ENTRY), NULL);
    return err ? err : claim_reads(op_txn(op), &is.now, reads);
}

static int check_every_inode(struct op *op, struct replay *replay)
{
    struct overlay now = replay_now(replay);
    struct inode root;
    int err;
    for (struct key at = item_key(ROOT_INO, 0, 0);
         !(err = overlay_seek_difference(&replay->from, &now, &at, KEY_LAST));
         at = item_key(key_ino(at) + 1, 0, 0))
        if ((err = check_inode(op, replay, key_ino(at), READ_ALL)))
            return err;
    if (err == -ENOENT)
        err = inode_read(&now, ROOT_INO, &root);
    return err ? err : access_tree(op_txn(op), &root, ACCESS_READ);
}

static int check_next_read(struct op *op, struct merge *merge)
{
    struct item item;
    struct key last = catalogue_key(merge->named->header.id, CATALOGUE_READ_NAME, UINT64_MAX);
    int err = op_start(op);
    if (!err)
        err = tree_seek(&op->view->fs->store->catalogue, merge->next_read, last, &item);
    merge->next_read = err ? KEY_LAST : key_next(item.key);
    if (!err && key_type(item.key) == CATALOGUE_READ_NAME)
        err = check_name(op, &merge->replay, &item);
    else if (!err && item.size == 1 && (item.value[0] & READ_EVERYTHING))
        err = check_every_inode(op, &merge->replay);
    else if (!err)
        err =
            item.size == 1 ? check_inode(op, &merge->replay, item.key.minor, item.value[0]) : -EIO;
    return op_finish(op, err == -ENOENT ? 0 : err);
}

static int begin_settling(struct merge *merge)
{
    const struct replay *replay = &merge->replay;
    struct replay *settling = &merge->settling;
    int err = rebase_begin_settling(replay->view, settling, replay->to);
    settling->phase = REPLAY_CHANGE;
    for (size_t i = 0; !err && i < replay->steps.count; i++)
        err = array_push(&settling->steps, replay->steps.at[i]);
    return err;
}

static int conclude_plan(struct op *op, struct merge *merge)
{
    bool lands = merge_is_landing(op->view);
    int err = settled_was_updated(merge->named)
                  ? markers_search(&merge->search, &merge->replay, lands)
                  : 0;
    merge->is_planned = !err;
    if (!err && merge->replay.leaves_some && !lands)
        err = begin_settling(merge);
    return err || !merge->replay.is_forced ? err : replay_force(&merge->replay, op->caller.uid);
}

/* Tells the settled version which times the files have got: see times.c. */
static int pass_times_on(struct merge *merge)
{
    const struct replay *replay = &merge->replay;
    struct replay *settling = &merge->settling;
    int err = 0;
    for (size_t i = 0; !err && i < replay->renewals.count; i++)
        err = array_push(&settling->renewals, replay->renewals.at[i]);
    for (size_t i = 0; !err && i < settling->steps.count; i++) {
        const struct replay_step *step = &settling->steps.at[i];
        struct inode inode;
        if (step->is_chosen && !step->is_dir &&
            !(err = replay_read(&replay->view->txn->sees, step->ino, &inode)) && inode.nlink)
            err = array_push(&settling->renewals, (struct renewal){inode.ino, inode.mtime});
    }
    return err;
}

/* The view may have ended while the mutex was let go, and then the named transaction may have. */
int merge_continue(struct op *op, struct merge *merge)
{
    struct replay *replay = &merge->replay;
    if (!op->view->merging)
        return -ECANCELED;
    if (merge->update.landing)
        return update_continue(op, &merge->update);
    if (replay->phase == REPLAY_PLAN)
        return replay_continue(op, replay);
    if (!merge->is_planned) {
        int err = conclude_plan(op, merge);
        return err ? err : -EAGAIN;
    }
    if (key_less(merge->next_read, KEY_LAST)) {
        int err = check_next_read(op, merge);
        return err ? err : -EAGAIN;
    }
    int err = merge->is_replayed ? 0 : replay_continue(op, replay);
    if (!err && !merge->is_replayed && merge->settling.view)
        err = pass_times_on(merge);
    merge->is_replayed |= !err;
    struct op on_settled = op_in(merge->settling.view, (struct caller){0});
    if (!err && merge->settling.view)
        err = replay_continue(&on_settled, &merge->settling);
    if (!err && !op->view->merging)
        return -ECANCELED;
    if (!err && merge->settling.view && settled_was_updated(merge->named))
        err = settled_forget_updates(merge->named);
    if (!err)
        op->view->merging->head = merge->head_seq;
    return err;
}

bool merge_takes(const struct merge *merge, uint64_t ino)
{
    const struct replay *chosen = merge->settling.view ? &merge->settling : NULL;
    return !chosen || (replay_first_step(chosen, ino) && !is_left_out(chosen, ino));
}

static int find_reads(const struct named *named, uint64_t ino)
{
    struct item item;
    if (!named_notes_reads(named))
        return READ_ALL;
    int err = tree_get(&named->fs->store->catalogue,
                       catalogue_key(named->header.id, CATALOGUE_READ, ino), &item);
    if (err)
        return err == -ENOENT ? 0 : err;
    return item.size == 1 ? item.value[0] & READ_ALL : -EIO;
}

int merge_seek_stale_read(const struct view *view, uint64_t *ino)
{
    const struct named *named = view->merging->named;
    struct replay replay = {(struct view *)view, {.base = &named->settled.tree}};
    struct overlay now = replay_now(&replay);
    int result;
    for (; !(result = version_seek_changed(&replay.from, &now, ino)); ++*ino) {
        struct sides is;
        int reads = find_reads(named, *ino);
        result = reads > 0 ? read_sides(&replay, *ino, &is) : reads;
        if (!result && reads && is.from.nlink && !S_ISDIR(is.from.mode))
            result = is.now.nlink ? replay_compare_later(&replay, &is.from, &is.now) : 1;
        if (result)
            return result < 0 ? result : reads;
    }
    return result;
}
