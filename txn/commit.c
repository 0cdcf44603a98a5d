/* The one commit path: for plain changes, file sessions and explicit transactions alike. */
#include "pager/commit.h"
#include "pager/share.h"
#include "txn/nesting.h"
#include "txn/overtaking.h"
#include "txn/scheduler.h"

/* What the meta tree takes for each extent that dies while an old version has it. */
#define DEAD_ITEM_BYTES 40
/* Ample for the drafts that ending one lender leaves in the saves tree. */
#define LENDER_PAGES 16

/* Counts what a commit will do to the store's tree. Edits come in key order. */
struct forecast {
    struct key bound[NODE_LEVELS]; /* of the node last touched at each level */
    unsigned survivors;            /* items of that leaf that are not known to go */
    uint64_t nodes, bytes, deaths;
    uint64_t kept; /* the newest old version: a page born later dies unlisted */
};

static void touch(struct forecast *forecast, const struct tree_path *path, bool removes)
{
    for (unsigned level = 0; level < path->height; level++) {
        const struct tree_step *step = &path->step[level];
        if (key_equal(forecast->bound[level], step->bound))
            break;
        forecast->bound[level] = step->bound;
        forecast->nodes++;
        forecast->deaths++;
        if (level == 0)
            forecast->survivors = node_count(step->page->bytes);
    }
    if (removes && --forecast->survivors == 0)
        forecast->nodes--; /* a leaf that is emptied needs no new page */
}

static int foresee_map(struct forecast *forecast, const struct tree_path *path,
                       const struct item *edit, bool *removes)
{
    struct map_patch patch;
    struct page_map map;
    struct reader r = reader_on(edit->value, edit->size);
    int err = map_patch_decode(&r, &patch);
    size_t size;
    const uint8_t *value = node_value(path->step[0].page->bytes, path->step[0].index, &size);
    r = reader_on(value, size);
    if (err || map_decode(&r, &map))
        return -EIO;
    struct extent run;
    for (uint64_t slots = map.present & patch.mask; slots;)
        forecast->deaths += map.page[map_take_run(&map, &slots, &run)].birth <= forecast->kept;
    *removes = !patch.map.present && !(map.present & ~patch.mask);
    return 0;
}

/* A run may lie in two segments. */
static int foresee_shares(struct forecast *forecast, const struct item *edit)
{
    struct map_patch patch;
    struct reader r = reader_on(edit->value, edit->size);
    int err = map_patch_decode(&r, &patch);
    struct extent run;
    for (uint64_t slots = err ? 0 : map_born_slots(&patch.map); slots;
         forecast->bytes += 2 * SHARE_ITEM_BYTES)
        map_take_run(&patch.map, &slots, &run);
    return err;
}

static int foresee(struct forecast *forecast, const struct tree *files, const struct edit *edit)
{
    struct tree_path path;
    int err = tree_descend(files, edit->item.key, &path);
    if (err)
        return err;
    bool found = tree_path_found(&path, edit->item.key);
    bool removes = found && edit->kind == EDIT_DELETE;
    if (found && edit->kind == EDIT_MAP)
        err = foresee_map(forecast, &path, &edit->item, &removes);
    touch(forecast, &path, removes);
    if (!removes && edit->kind != EDIT_DELETE)
        forecast->bytes += edit->item.size + NODE_SLOT_BYTES;
    return err;
}

int txn_rehearse(struct txn *txn, const struct tree *version, uint64_t more)
{
    struct store *store = txn->manager->store;
    struct forecast forecast = {.kept = store_newest_kept(store)};
    struct edit edit;
    int err;
    for (struct key at = KEY_FIRST; !(err = workspace_seek(&txn->workspace, at, KEY_LAST, &edit));
         at = key_next(edit.item.key)) {
        err = foresee(&forecast, version, &edit);
        if (!err && edit.kind == EDIT_MAP && txn->workspace.shared)
            err = foresee_shares(&forecast, &edit.item);
        if (err)
            return err;
    }
    if (err != -ENOENT)
        return err;
    if (store_newest_kept(store) && version == &store->files)
        forecast.bytes += forecast.deaths * DEAD_ITEM_BYTES;
    /* Any node touched may split, but only as often as there are new items to cause it. */
    uint64_t splits = MIN(forecast.nodes, forecast.bytes / (2 * NODE_SLOT_BYTES)) / 8 +
                      forecast.bytes / (NODE_ROOM / 3);
    uint64_t lenders = MIN(txn->workspace.lenders.count * LENDER_PAGES, store->saves.nodes);
    return store_room(store, forecast.nodes + splits + lenders + NODE_LEVELS / 2 + more,
                      ROOM_TO_FINISH);
}

static int apply(struct tree *tree, merge_fn *merge, const struct edit *edit)
{
    static const enum change_kind kinds[] = {[EDIT_PUT] = CHANGE_PUT,
                                             [EDIT_DELETE] = CHANGE_DELETE,
                                             [EDIT_PATCH] = CHANGE_PUT,
                                             [EDIT_MAP] = CHANGE_MAP};
    const struct item *item = &edit->item;
    struct item merged;
    if (edit->kind == EDIT_PATCH) {
        int err = tree_get(tree, item->key, &merged);
        if (err || (err = merge(&merged, false, item)))
            return err == -ENOENT ? 0 : err; /* what it would change is gone */
        item = &merged;
    }
    return commit_to(tree, &(struct change){kinds[edit->kind], item->key, item->value, item->size});
}

static int apply_all(struct tree *tree, const struct workspace *workspace)
{
    struct edit edit;
    int err;
    for (struct key at = KEY_FIRST; !(err = workspace_seek(workspace, at, KEY_LAST, &edit));
         at = key_next(edit.item.key)) {
        err = apply(tree, workspace->merge, &edit);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

int txn_move_to(struct txn *txn, struct tree *version)
{
    struct tree next = *version;
    int err = apply_all(&next, &txn->workspace);
    if (!err)
        err = tree_seal(&next);
    txn->workspace.pages = 0;
    workspace_clear(&txn->workspace);
    if (err)
        tree_destroy(&next);
    else
        *version = next;
    return err;
}

static int end_loans(struct store *store, struct workspace *workspace)
{
    if (!workspace->lenders.count)
        return 0;
    commit_bypass_log(store);
    int err = workspace_take_over(workspace);
    return err ? err : workspace->repay(workspace);
}

static int carry_out(struct txn *txn)
{
    struct store *store = txn->manager->store;
    int err = txn_rehearse(txn, &store->files, 0);
    if (err)
        return err;
    commit_begin(store);
    err = end_loans(store, &txn->workspace);
    err = commit_end(store, err ? err : apply_all(&store->files, &txn->workspace));
    if (!err)
        txn_announce(txn);
    txn->workspace.pages = 0; /* they are the store's now, even if it has failed */
    return err;
}

int txn_commit(struct txn *txn)
{
    const struct txn_hooks *hooks = &txn->manager->hooks;
    assert(!txn->scheduler->is_exact);
    int err = txn_check(txn);
    if (!err)
        err = txn_flatten(txn);
    if (!err && txn_has_changes(txn))
        overtaking_prepare(txn);
    if (!err && txn->scheduler->validate)
        err = txn->scheduler->validate(txn);
    if (err)
        return err;
    if (txn_has_changes(txn)) {
        if (hooks->before_commit && (err = hooks->before_commit(txn)))
            return err;
        err = carry_out(txn);
        if (hooks->after_commit)
            hooks->after_commit(txn, err);
    }
    if (!err)
        txn_end(txn, TXN_COMMITTED);
    return err;
}
