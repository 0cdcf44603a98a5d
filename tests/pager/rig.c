#include "tests/pager/rig.h"

#include "pager/data.h"

#define ITEM_BYTES 100

void rig_start(struct rig *rig, uint64_t max_bytes)
{
    *rig = (struct rig){.sim = sim_device_new(), .options.cache_bytes = STORE_CACHE_MIN};
    assert_ok(store_format(&rig->sim->device, max_bytes, &rig->problem));
    assert_ok(rig_open(rig));
}

static void abandon(struct rig *rig)
{
    if (rig->store) {
        store_unlock(rig->store);
        store_abandon(rig->store);
    }
    rig->store = NULL;
}

void rig_end(struct rig *rig)
{
    abandon(rig);
    assert_int_equal(rig->sim->unreserved, 0);
    device_close(&rig->sim->device);
}

int rig_open(struct rig *rig)
{
    int err = store_open(&rig->sim->device, &rig->options, &rig->store, &rig->problem);
    if (err)
        rig->store = NULL;
    else
        store_lock(rig->store);
    return err;
}

void rig_close(struct rig *rig)
{
    store_unlock(rig->store);
    assert_ok(store_close(rig->store));
    rig->store = NULL;
}

void rig_cut_power(struct rig *rig)
{
    struct sim_device *after = sim_device_cut(rig->sim, SIM_LOSE_ALL, 0);
    rig_end(rig);
    rig->sim = after;
}

void rig_flip_bit(struct rig *rig, uint64_t addr, size_t byte)
{
    uint8_t page[PAGE_BYTES];
    sim_device_peek(rig->sim, addr, page);
    page[byte] ^= 1;
    sim_device_poke(rig->sim, addr, page);
}

void rig_sync(struct rig *rig)
{
    assert_ok(store_sync(rig->store, rig->store->seq));
}

static struct key item_key(uint64_t number)
{
    return (struct key){1, number};
}

static struct key map_key(uint64_t object)
{
    return (struct key){object << 8 | MAP_KEY_TAG, 0};
}

void rig_put(struct rig *rig, uint64_t number, uint64_t tag)
{
    uint8_t value[ITEM_BYTES] = {0};
    save64(value, tag);
    commit_begin(rig->store);
    int err = commit_put(rig->store, item_key(number), value, sizeof(value));
    assert_ok(commit_end(rig->store, err));
}

uint64_t rig_get(const struct tree *tree, uint64_t number)
{
    struct item item;
    int err = tree_get(tree, item_key(number), &item);
    if (err == -ENOENT)
        return 0;
    assert_ok(err);
    assert_int_equal(item.size, ITEM_BYTES);
    return load64(item.value);
}

static void fill_page(uint8_t *page, unsigned slot, uint64_t tag)
{
    dice_fill(&(struct dice){tag * MAP_PAGES + slot}, page, PAGE_BYTES);
    save64(page, tag);
}

static void commit_patch(struct rig *rig, uint64_t object, const struct map_patch *patch)
{
    commit_begin(rig->store);
    assert_ok(commit_end(rig->store, commit_map(rig->store, map_key(object), patch)));
}

void rig_write(struct rig *rig, uint64_t object, unsigned first, unsigned count, uint64_t tag)
{
    uint8_t *bytes = malloc(count * PAGE_BYTES);
    assert_non_null(bytes);
    for (unsigned i = 0; i < count; i++)
        fill_page(bytes + i * PAGE_BYTES, first + i, tag);
    struct map_patch patch = {map_bits(first, count), {map_bits(first, count)}};
    assert_ok(data_write(rig->store, bytes, count, patch.map.page + first));
    free(bytes);
    commit_patch(rig, object, &patch);
}

void rig_punch(struct rig *rig, uint64_t object, unsigned first, unsigned count)
{
    commit_patch(rig, object, &(struct map_patch){.mask = map_bits(first, count)});
}

static void decode_map(const struct item *item, struct page_map *map)
{
    struct reader r = reader_on(item->value, item->size);
    assert_ok(map_decode(&r, map));
}

uint64_t rig_read(const struct tree *tree, uint64_t object, unsigned slot)
{
    struct item item;
    int err = tree_get(tree, map_key(object), &item);
    if (err == -ENOENT)
        return 0;
    assert_ok(err);
    struct page_map map;
    decode_map(&item, &map);
    if (!(map.present & map_bit(slot)))
        return 0;
    uint8_t page[PAGE_BYTES];
    uint8_t expected[PAGE_BYTES];
    assert_ok(data_read(tree->store, &map.page[slot], 1, page));
    fill_page(expected, slot, load64(page));
    assert_ok(memcmp(page, expected, PAGE_BYTES));
    return load64(page);
}

static void mark_data(const uint8_t *leaf, unsigned index, uint16_t *marks)
{
    struct item item;
    struct page_map map;
    node_item(leaf, index, &item);
    decode_map(&item, &map);
    for (unsigned slot = 0; slot < MAP_PAGES; slot++)
        if (map.present & map_bit(slot))
            marks[map.page[slot].addr]++;
}

static uint64_t mark_node(const struct tree *tree, struct page_ref ref, uint16_t *marks)
{
    struct page *page;
    assert_int_not_equal(ref.addr, 0);
    assert_ok(tree_load(tree, ref, TREE_ANY_LEVEL, &page));
    marks[ref.addr]++;
    marks[ref.mirror] += ref.mirror != 0;
    uint64_t nodes = 1;
    for (unsigned i = 0; i < node_count(page->bytes); i++) {
        if (node_level(page->bytes) > 0)
            nodes += mark_node(tree, node_child(page->bytes, i), marks);
        else if (tree->kind == TREE_FILES && key_is_map(node_key(page->bytes, i)))
            mark_data(page->bytes, i, marks);
    }
    return nodes;
}

uint64_t rig_mark(const struct tree *tree, uint16_t *marks)
{
    return tree_is_empty(tree) ? 0 : mark_node(tree, tree->root, marks);
}

void rig_audit(struct rig *rig)
{
    struct store *store = rig->store;
    const struct space *space = &store->space;
    assert_ok(checkpoint_run(store, CHECKPOINT_SETTLE));
    uint16_t *marks = calloc(space->length, sizeof(*marks));
    assert_non_null(marks);
    assert_int_equal(rig_mark(&store->files, marks), store->files.nodes);
    rig_mark(&store->meta, marks);
    assert_int_equal(rig_mark(&store->catalogue, marks), store->catalogue.nodes);
    struct snapshot snapshot = {0};
    while (!snapshot_next(store, snapshot.seq, &snapshot))
        rig_mark(&(struct tree){store, TREE_FILES, snapshot.root}, marks);
    for (uint64_t addr = 0; addr < space->length; addr++)
        if (space_is_live(space, addr) != (marks[addr] > 0))
            fail_msg("page %" PRIu64 " is reached %d times, but its live bit disagrees", addr,
                     marks[addr]);
    free(marks);

    uint64_t own = store->spacemap.index.count;
    for (size_t i = 0; i < space->groups.count; i++)
        own += space->groups.at[i]->saved.addr != 0;
    assert_int_equal(space->busy, space->live + own + reclaim_pinned_pages(&store->reclaim));
}
