#include "fs/named/settled.h"

#include "fs/records/inode.h"
#include "fs/views/changes.h"
#include "fs/views/view.h"
#include "pager/commit.h"
#include "txn/nesting.h"

static int next_settled(const struct named *named, uint64_t seq, struct version *version)
{
    return catalogue_next(named->fs->store, named->header.id, CATALOGUE_SETTLED, seq, version);
}

static uint64_t step_of(const struct version *settled)
{
    struct reader r = reader_on(settled->note, settled->note_size);
    return settled->note_size ? get_varint(&r) : 0;
}

static bool is_listed(const struct named *named, const struct version *settled)
{
    struct history_entry step;
    return step_of(settled) && !history_entry_find(named_book(named), step_of(settled), &step);
}

/* Within a commit. `version` follows the one at `since`. */
static int put_settled(struct named *named, struct version *version, uint64_t since)
{
    version->pages = branch_count(&version->tree, since);
    if (version->seq >= named->settled.seq) {
        named->pages += version->pages - named->settled.pages;
        named->settled = *version;
    }
    return catalogue_put_version(named->fs->store, version);
}

/* Within a commit: drops those that no undo or redo can ask for. */
static int prune(struct named *named)
{
    uint64_t since = named->header.id;
    struct version version;
    struct version next;
    int err = next_settled(named, since, &version);
    for (; !err && !(err = next_settled(named, version.seq, &next)); version = next) {
        if (is_listed(named, &version) || is_listed(named, &next)) {
            since = version.seq;
            continue;
        }
        view_end_of_entry(named->fs, version.seq);
        branch_free(&version.tree, since, &next.tree);
        if (!(err = catalogue_delete(named->fs->store, catalogue_key_of(&version))))
            err = put_settled(named, &next, since);
    }
    return err == -ENOENT ? 0 : err;
}

int settled_forget_updates(struct named *named)
{
    struct store *store = named->fs->store;
    uint64_t id = named->header.id;
    int err = catalogue_rehearse(store, catalogue_key(id, CATALOGUE_SETTLED, 0),
                                 catalogue_key(id, CATALOGUE_READ, 0));
    if (err || (err = store_room(store, NAMED_LIST_PAGES, ROOM_TO_FINISH)))
        return err;
    commit_begin(store);
    commit_bypass_log(store);
    for (struct version each = {.seq = id}; !err && !(err = next_settled(named, each.seq, &each));)
        if (is_listed(named, &each))
            err = catalogue_delete(store, catalogue_key(id, CATALOGUE_ENTRY, step_of(&each)));
    return commit_end(store, err == -ENOENT ? prune(named) : err);
}

int settled_find_update(const struct named *named, uint64_t step, struct tree *before,
                        struct tree *after)
{
    struct version each = {.seq = named->header.id};
    int err;
    *before = branch_tree(named->fs->store, named->header.base);
    while (!(err = next_settled(named, each.seq, &each)) && step_of(&each) != step)
        *before = each.tree;
    *after = each.tree;
    return err;
}

/* A step counts as having read the inodes that it makes, but these are the work of others. */
static int forget_read(const struct txn *txn, uint64_t ino, void *context)
{
    const struct named *named = context;
    struct key key = catalogue_key(named->header.id, CATALOGUE_READ, ino);
    struct item item;
    int err = inode_is_new(txn, ino) ? tree_get(&named->fs->store->catalogue, key, &item) : -ENOENT;
    if (!err)
        err = catalogue_delete(named->fs->store, key);
    return err == -ENOENT ? 0 : err;
}

/* `step` is 0 after an undo or a redo, and after an update that has left the head as it was. */
static int settle(struct named *named, struct txn *txn, uint64_t step, bool is_update)
{
    struct version version = {CATALOGUE_SETTLED, named->header.id, named->fs->store->seq,
                              named->settled.tree};
    struct writer w = writer_on(version.note, sizeof(version.note));
    put_varint(&w, step);
    version.note_size = writer_size(&w);
    int err = is_update ? changes_each_inode(txn, forget_read, named) : 0;
    if (err || (err = txn_move_to(txn, &version.tree)) ||
        (err = put_settled(named, &version, named->settled.seq)))
        return err;
    return prune(named);
}

/* An update has claimed nothing, so nobody else may have worked in the transaction meanwhile. */
static bool is_overtaken(const struct view *step)
{
    const struct txn *outer = step->outer->txn;
    return step->merging->head != step->merging->named->head.seq || txn_has_changes(outer) ||
           outer->inners.next != outer->inners.prev;
}

int settled_add_step(struct named *named, struct view *inner)
{
    struct merging *merging = inner->merging;
    if (!merging || !merging->settling)
        return named_add_step(named, inner);
    struct store *store = named->fs->store;
    struct txn *settling = merging->settling->txn;
    bool is_update = merging->head;
    uint64_t steps = named->header.steps;
    int err = is_update && is_overtaken(inner)
                  ? -EBUSY
                  : txn_rehearse(settling, &named->settled.tree,
                                 store->promised + UINT64_C(2) * NAMED_LIST_PAGES);
    inner->merging = NULL; /* so that it stays the `user`, and the settled version as it is */
    if (!err)
        err = named_add_step(named, inner);
    inner->merging = merging;
    if (err)
        return err;
    uint64_t step = named->header.steps > steps ? named->header.steps : 0;
    commit_begin(store);
    commit_bypass_log(store);
    return commit_end(store, settle(named, settling, step, is_update));
}
