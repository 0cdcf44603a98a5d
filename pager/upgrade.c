#include "pager/upgrade.h"

#include "pager/catalogue.h"
#include "pager/deaths.h"
#include "pager/share.h"

struct old_lists upgrade_old_lists(struct store *store)
{
    return (struct old_lists){{store, TREE_OLD_HISTORY, store->root.old.history},
                              {store, TREE_OLD_BRANCHES, store->root.old.branches}};
}

struct move {
    struct store *store;
    bool is_short;
};

/* Each list had its versions under major key 0, as a pointer and a note. */
static int move_version(struct move *move, enum catalogue_kind kind, const struct item *item)
{
    struct reader r = reader_on(item->value, item->size);
    struct version version = {kind, 0, item->key.minor, .tree.root = get_page_ref(&r)};
    version.note_size = MIN(reader_left(&r), VERSION_NOTE_MAX);
    memcpy(version.note, r.at, version.note_size);
    return catalogue_put_version(move->store, &version);
}

static int move_item(void *context, const struct tree_place *at, const struct item *item)
{
    struct move *move = context;
    bool of_history = node_kind(at->node) == TREE_OLD_HISTORY;
    if (!item->key.major)
        return move_version(move, of_history ? CATALOGUE_MARK : CATALOGUE_BASE, item);
    struct key key = of_history ? catalogue_key(0, CATALOGUE_ENTRY, item->key.minor) : item->key;
    return catalogue_put(move->store, key, item->value, item->size);
}

static int free_node(void *context, const struct tree_place *at)
{
    struct move *move = context;
    move->is_short |= !at->node;
    if (at->node && at->ref.addr)
        reclaim_node(move->store, node_kind(at->node), at->ref);
    return 0;
}

static int move_snapshots(struct move *move)
{
    struct tree *meta = &move->store->meta;
    struct item item;
    int err;
    while (!(err = tree_seek(meta, KEY_FIRST, (struct key){0, UINT64_MAX}, &item)) &&
           !(err = move_version(move, CATALOGUE_SNAPSHOT, &item)) &&
           !(err = tree_delete(meta, item.key)))
        continue;
    move->is_short |= err == -EIO;
    return err == -ENOENT || err == -EIO ? 0 : err;
}

int upgrade_store(struct store *store, struct old_lists *lists)
{
    static const struct tree_walker mover = {NULL, move_item, free_node};
    if (store->root.version == FORMAT_VERSION)
        return 0;
    struct move move = {store};
    const uint8_t *scrub = store->root.old.scrub;
    int err = move_snapshots(&move);
    if (!err)
        err = tree_walk(&lists->history, &mover, &move);
    if (!err)
        err = tree_walk(&lists->branches, &mover, &move);
    if (!err && load64(scrub))
        err = catalogue_put(store, catalogue_key(0, CATALOGUE_SCRUB, 0), scrub,
                            sizeof(store->root.old.scrub));
    tree_destroy(&lists->history);
    tree_destroy(&lists->branches);
    if (err)
        return err;
    /* What cannot be read of these two is for fsck to count. */
    deaths_count(store, &store->tally.marked);
    share_total(store, &store->tally.shared);
    return move.is_short || store->reclaim.error ? -EIO : 0;
}
