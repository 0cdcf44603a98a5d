#include "pager/commit.h"

#include "pager/catalogue.h"
#include "pager/deaths.h"
#include "pager/share.h"
#include "pager/syncer.h"

void commit_begin(struct store *store)
{
    assert(store_is_writable(store));
    struct pending *pending = &store->pending;
    store->seq++;
    if (!pending->record.first_seq) {
        pending->record.first_seq = store->seq;
        pending->since = clock_now();
    }
    pending->record.last_seq = store->seq;
}

static int adopt(struct store *store, struct extent run)
{
    if (store->recovering) {
        int err = space_claim(&store->space, run);
        return err ? err : space_set_live(&store->space, run, true);
    }
    store->pending.vouched += run.count;
    for (uint64_t i = 0; store->cache.dirty_count && i < run.count; i++) {
        struct page *page = cache_find(&store->cache, run.addr + i);
        if (page && page->dirty)
            cache_set_unlogged(&store->cache, page, true);
    }
    return space_set_live(&store->space, run, true);
}

/* Redo would find a page that has lost its last owner on its way to being free. */
static int adopt_shared(struct store *store, struct extent run)
{
    bool revived = false;
    int err = share_adopt(store, run, &revived);
    if (revived && store->recovering)
        return -EUCLEAN;
    if (revived)
        commit_bypass_log(store);
    return err;
}

static int apply_map(struct tree *tree, const struct change *change)
{
    struct store *store = tree->store;
    struct map_patch patch;
    struct reader r = reader_on(change->value, change->size);
    if (map_patch_decode(&r, &patch))
        return -EUCLEAN;
    struct item item;
    int err = tree_get(tree, change->key, &item);
    if (err && err != -ENOENT)
        return err;
    struct page_map map;
    r = reader_on(item.value, err ? 0 : item.size);
    err = map_decode(&r, &map);

    struct extent run;
    for (uint64_t slots = patch.map.present; !err && slots;) {
        unsigned first = map_take_run(&patch.map, &slots, &run);
        err = patch.map.page[first].birth ? adopt_shared(store, run) : adopt(store, run);
        for (unsigned i = 0; i < run.count; i++)
            patch.map.page[first + i].birth = store->seq;
    }
    for (uint64_t slots = map.present & patch.mask; !err && slots && tree->kind == TREE_FILES;) {
        unsigned first = map_take_run(&map, &slots, &run);
        reclaim_data(store, run, map.page[first].birth);
    }
    if (err)
        return err;
    map_apply(&map, &patch);
    if (!map.present)
        return tree_delete(tree, change->key);
    struct writer w = writer_on(item.value, VALUE_MAX);
    map_encode(&w, &map);
    return tree_put(tree, change->key, item.value, writer_size(&w));
}

static int apply_to(struct tree *tree, const struct change *change)
{
    if (change->kind == CHANGE_MAP)
        return apply_map(tree, change);
    return change->kind == CHANGE_PUT ? tree_put(tree, change->key, change->value, change->size)
                                      : tree_delete(tree, change->key);
}

int commit_apply_to_history(struct store *store, const struct change *change)
{
    if (change->kind == CHANGE_MARK)
        return catalogue_put_version(
            store, &(struct version){CATALOGUE_MARK, 0, change->key.minor, store->files});
    return catalogue_put(store, catalogue_key(0, CATALOGUE_ENTRY, change->key.minor), change->value,
                         change->size);
}

int commit_apply(struct store *store, const struct change *change)
{
    int err = change_is_to_files(change) ? apply_to(&store->files, change)
                                         : commit_apply_to_history(store, change);
    if (!err)
        err = deaths_record(store);
    return err ? err : store->reclaim.error;
}

void commit_bypass_log(struct store *store)
{
    store->pending.overflowed = true;
}

void commit_hurry(struct store *store)
{
    store->pending.urgent = true;
}

int commit_change(struct store *store, const struct change *change)
{
    assert(key_is_map(change->key) == (change->kind == CHANGE_MAP));
    int err = commit_apply(store, change);
    struct pending *pending = &store->pending;
    /* Limiting what a record vouches for bounds the time that recovery takes. */
    if (log_record_pages(&pending->record) >= log_record_pages_max(&store->root) ||
        pending->vouched > store->root.log_pages)
        commit_bypass_log(store);
    if (!err && !pending->overflowed)
        log_add_change(&pending->record, change);
    return err;
}

int commit_to(struct tree *tree, const struct change *change)
{
    assert(tree->kind == TREE_FILES || tree->store->pending.overflowed);
    return tree->kind == TREE_FILES ? commit_change(tree->store, change) : apply_to(tree, change);
}

int commit_put(struct store *store, struct key key, const void *value, size_t size)
{
    return commit_change(store, &(struct change){CHANGE_PUT, key, value, size});
}

int commit_delete(struct store *store, struct key key)
{
    return commit_change(store, &(struct change){CHANGE_DELETE, key, NULL, 0});
}

int commit_map(struct store *store, struct key key, const struct map_patch *patch)
{
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    map_patch_encode(&w, patch);
    return commit_change(store, &(struct change){CHANGE_MAP, key, value, writer_size(&w)});
}

int commit_end(struct store *store, int err)
{
    if (!err)
        err = store->reclaim.error;
    if (err) {
        store->files.broken = true;
        return store_fail(store, err, "applying a commit");
    }
    syncer_notice(store);
    return 0;
}
