/*
 * An input is a row of edits to the roots, nodes and allocation map of a sound image: page, kind,
 * item, offset and size, a byte each, and then that many bytes. Most of an image is padding or
 * file data, so mutating it directly would seldom touch anything that is decoded.
 */
#include "tests/fuzz/forge.h"
#include "tests/fuzz/target.h"

enum edit_how {
    FLIP_IN_PAGE,
    FLIP_IN_KEY,
    FLIP_IN_VALUE,
    REPLACE_VALUE,
    COPY_ITEM, /* under a key with these bits flipped */
    REMOVE_ITEM,
    EDIT_HOWS,
};

static struct {
    struct sim_device *sim;
    uint64_t log_pages;
    struct forge_pages pages;
} sound;

static void flip(void *target, size_t room, size_t offset, struct reader bits)
{
    while (room && reader_left(&bits))
        ((uint8_t *)target)[offset++ % room] ^= get8(&bits);
}

/* Keeps the node in order, so that the item gets past the node's own checks. */
static void put_item(uint8_t *node, const struct item *item)
{
    unsigned index = node_search(node, item->key);
    if (index < node_count(node) && key_equal(node_key(node, index), item->key))
        node_remove(node, index);
    if (node_used(node) + NODE_SLOT_BYTES + item->size <= NODE_ROOM)
        node_insert(node, index, item->key, item->value, item->size);
}

static void edit_item(uint8_t *node, enum edit_how how, unsigned index, size_t offset,
                      struct reader bytes)
{
    struct item item;
    node_item(node, index, &item);
    if (how != COPY_ITEM)
        node_remove(node, index);
    if (how == FLIP_IN_KEY || how == COPY_ITEM)
        flip(&item.key, sizeof(item.key), offset, bytes);
    if (how == FLIP_IN_VALUE)
        flip(item.value, item.size, offset, bytes);
    if (how == REPLACE_VALUE && bytes.at) {
        offset = MIN(offset, item.size);
        item.size = offset + reader_left(&bytes);
        memcpy(item.value + offset, bytes.at, reader_left(&bytes));
    }
    if (how != REMOVE_ITEM)
        put_item(node, &item);
}

static void edit(struct sim_device *sim, struct reader *input)
{
    uint64_t addr = sound.pages.addr[get8(input) % sound.pages.count];
    enum edit_how how = get8(input) % EDIT_HOWS;
    unsigned index = get8(input);
    size_t offset = get8(input);
    size_t size = get8(input) % 32;
    size = MIN(size, reader_left(input));
    struct reader bytes = reader_on(input->at, size);
    get_bytes(input, size);
    uint8_t page[PAGE_BYTES];
    sim_device_peek(sim, addr, page);
    if (how != FLIP_IN_PAGE && node_is_valid(page))
        edit_item(page, how, index % node_count(page), offset, bytes);
    else
        flip(page, PAGE_BYTES, how == FLIP_IN_PAGE ? index * 256 + offset : offset, bytes);
    sim_device_poke(sim, addr, page);
}

void target_run(struct reader input)
{
    struct sim_device *sim = sim_device_copy(sound.sim);
    while (reader_left(&input))
        edit(sim, &input);
    struct forge_pages reached;
    forge_image(sim, sound.log_pages, &reached);
    specimen_exercise(sim);
    device_close(&sim->device);
}

void target_prepare(void)
{
    sound.sim = specimen_new(true);
    sound.log_pages = forge_newest_root(sound.sim).log_pages;
    forge_image(sound.sim, sound.log_pages, &sound.pages);
    REQUIRE(specimen_exercise(sound.sim).clean);
    for (size_t i = 0; i < sound.pages.count * EDIT_HOWS; i++) {
        uint8_t seed[] = {i / EDIT_HOWS, i % EDIT_HOWS, 0, i, 1, 1};
        target_seed(&(struct writer){seed, seed + sizeof(seed)});
    }
}
