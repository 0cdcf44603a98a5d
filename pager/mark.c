#include "pager/mark.h"

#include "pager/commit.h"
#include "pager/deaths.h"

int mark_decode(const struct item *item, struct page_ref *root)
{
    struct reader r = reader_on(item->value, item->size);
    *root = get_page_ref(&r);
    return reader_done(&r) && root->addr ? 0 : -EIO;
}

int mark_read(struct store *store, uint64_t seq, struct tree *version)
{
    struct item item;
    *version = (struct tree){.store = store, .kind = TREE_FILES};
    int err = tree_get(&store->history, mark_key(seq), &item);
    if (err)
        return err == -ENOENT ? -EIO : err;
    return mark_decode(&item, &version->root);
}

int mark_load(struct store *store)
{
    struct item item;
    int err = tree_seek_back(&store->history, mark_key(UINT64_MAX), KEY_FIRST, &item);
    store->newest_mark = err ? 0 : item.key.minor;
    if (store->newest_mark > store->seq)
        return -EIO;
    return err == -ENOENT ? 0 : err;
}

int mark_put(struct store *store, uint64_t seq, struct page_ref root)
{
    uint8_t value[PAGE_REF_BYTES];
    page_ref_save(value, root);
    store->newest_mark = MAX(store->newest_mark, seq);
    return tree_put(&store->history, mark_key(seq), value, sizeof(value));
}

int mark_apply(struct store *store, const struct change *change)
{
    if (change->kind == CHANGE_MARK)
        return mark_put(store, change->key.minor, store->files.root);
    store->last_note = MAX(store->last_note, change->key.minor);
    return tree_put(&store->history, change->key, change->value, change->size);
}

/* Reads the nodes that changing the item will. */
static int rehearse(struct store *store, struct key key)
{
    struct tree_path path;
    return tree_descend(&store->history, key, &path);
}

int mark_commit(struct store *store, const struct item *note, bool with_mark)
{
    struct change mark = {CHANGE_MARK, mark_key(store->seq + 1), (const uint8_t *)"", 0};
    int err = note->key.minor < ROOT_COUNTER_LIMIT ? rehearse(store, note->key) : -EOVERFLOW;
    if (!err)
        err = rehearse(store, mark.key);
    if (!err)
        err = store_room(store, MARK_PAGES / 2, ROOM_TO_FINISH);
    if (!err && with_mark)
        err = tree_seal(&store->files);
    if (err)
        return err;
    commit_begin(store);
    commit_use_feature(store, FEATURE_HISTORY);
    err = with_mark ? commit_change(store, &mark) : 0;
    if (!err)
        err =
            commit_change(store, &(struct change){CHANGE_NOTE, note->key, note->value, note->size});
    return commit_end(store, err);
}

/* The second will have the first's neighbour by then. */
static int rehearse_deletion(struct store *store, uint64_t first, uint64_t last, uint64_t *room)
{
    struct neighbours older;
    struct neighbours newer;
    int err = deaths_find_neighbours(store, first, &older);
    if (!err)
        err = deaths_rehearse(store, older, room);
    if (err || !last || (err = deaths_find_neighbours(store, last, &newer)))
        return err;
    newer.previous = newer.previous == first ? older.previous : newer.previous;
    return deaths_rehearse(store, newer, room);
}

static int erase(struct store *store, uint64_t seq)
{
    struct neighbours among;
    uint64_t freed = 0;
    int err = deaths_find_neighbours(store, seq, &among);
    if (!err)
        err = deaths_free_own(store, among, &freed);
    store->tally.marked -= MIN(freed, store->tally.marked);
    return err ? err : tree_delete(&store->history, mark_key(seq));
}

int mark_delete(struct store *store, uint64_t number, uint64_t first, uint64_t last)
{
    struct tree version;
    uint64_t room = MARK_PAGES;
    /* Freeing the pages of a version that is no mark would take them from a snapshot. */
    int err = mark_read(store, first, &version);
    if (!err && last)
        err = mark_read(store, last, &version);
    if (!err)
        err = rehearse_deletion(store, first, last, &room);
    if (!err)
        err = store_room(store, room, ROOM_TO_FINISH);
    if (err)
        return err;

    commit_begin(store);
    commit_bypass_log(store);
    err = erase(store, first);
    if (!err && last)
        err = erase(store, last);
    if (!err)
        err = tree_delete(&store->history, note_key(number));
    return commit_end(store, err ? err : mark_load(store));
}
