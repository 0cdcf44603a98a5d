#include "tests/fuzz/forge.h"

#include "pager/catalogue.h"
#include "tests/fuzz/specimen.h"

/* The layout of a root. Its decoder would refuse the very values that are of interest. */
enum {
    ROOT_SUM_AT = 8,
    ROOT_BODY_AT = 16,
    ROOT_REFS_AT = 112,
    ROOT_REFS = 5,
    ROOT_MAP_REF = 2, /* the others are to trees */
    ROOT_CATALOGUE_AT = 336,
    ROOT_END = 512,
};

enum role {
    ROLE_NODE,
    ROLE_INDEX,
    ROLE_BITMAP,
};

struct forge {
    struct sim_device *sim;
    uint64_t image_id;
    struct forge_pages *pages;
    bool seen[FORGE_PAGES_MAX];
};

static uint64_t sum_of(struct sim_device *sim, uint64_t addr)
{
    uint8_t page[PAGE_BYTES];
    sim_device_peek(sim, addr, page);
    return checksum(page, PAGE_BYTES);
}

void forge_map(struct sim_device *sim, uint8_t *extents, size_t size)
{
    for (struct reader r = reader_on(extents, size); reader_left(&r);) {
        get8(&r);
        unsigned count = get8(&r);
        uint64_t addr = get_varint(&r);
        get_varint(&r);
        for (const uint8_t *sum; count-- > 0 && (sum = get_bytes(&r, 8));)
            save64(extents + (sum - extents), sum_of(sim, addr++));
    }
}

static void forge_ref(struct forge *forge, uint8_t *bytes, enum role role);

static void forge_node(struct forge *forge, uint8_t *node, uint64_t addr)
{
    if (!node_is_valid(node))
        return;
    bool has_files = node_kind(node) == TREE_FILES || node_kind(node) == TREE_SAVES ||
                     node_kind(node) == TREE_BRANCH;
    for (unsigned i = 0; i < node_count(node); i++) {
        size_t size;
        uint8_t *value = node + (node_value(node, i, &size) - node);
        if (node_level(node) > 0 ||
            (node_kind(node) == TREE_CATALOGUE && catalogue_is_version(node_key(node, i)) &&
             size >= PAGE_REF_BYTES))
            forge_ref(forge, value, ROLE_NODE);
        else if (has_files && key_is_map(node_key(node, i)))
            forge_map(forge->sim, value, size);
    }
    node_stamp(node, forge->image_id, addr, node_birth(node));
}

static bool is_forgeable(const struct forge *forge, uint64_t addr)
{
    return addr && addr < MIN(sim_device_pages(forge->sim), FORGE_PAGES_MAX);
}

/* Each page is entered once, which bounds the recursion. */
static void forge_ref(struct forge *forge, uint8_t *bytes, enum role role)
{
    struct page_ref ref = page_ref_load(bytes);
    if (!is_forgeable(forge, ref.addr))
        return;
    if (!forge->seen[ref.addr]) {
        forge->seen[ref.addr] = true;
        forge->pages->addr[forge->pages->count++] = ref.addr;
        uint8_t page[PAGE_BYTES];
        sim_device_peek(forge->sim, ref.addr, page);
        if (role == ROLE_NODE)
            forge_node(forge, page, ref.addr);
        for (size_t i = 0; role == ROLE_INDEX && i < PAGE_BYTES / PAGE_REF_BYTES; i++)
            forge_ref(forge, page + i * PAGE_REF_BYTES, i ? ROLE_BITMAP : ROLE_INDEX);
        sim_device_poke(forge->sim, ref.addr, page);
        if (is_forgeable(forge, ref.mirror) && !forge->seen[ref.mirror])
            sim_device_poke(forge->sim, ref.mirror, page);
    }
    ref.sum = sum_of(forge->sim, ref.addr);
    page_ref_save(bytes, ref);
}

void forge_image(struct sim_device *sim, uint64_t log_pages, struct forge_pages *pages)
{
    struct forge forge = {.sim = sim, .pages = pages};
    pages->count = 0;
    for (unsigned slot = 0; slot < 2; slot++) {
        uint64_t addr = pages->addr[pages->count++] = root_addr(log_pages, slot);
        forge.seen[addr] = true;
    }
    for (unsigned slot = 0; slot < 2; slot++) {
        uint8_t page[PAGE_BYTES];
        struct root root;
        sim_device_peek(sim, pages->addr[slot], page);
        save64(page + ROOT_SUM_AT, checksum(page + ROOT_BODY_AT, ROOT_END - ROOT_BODY_AT));
        root_decode(page, &root);
        forge.image_id = root.image_id;
        for (size_t i = 0; i < ROOT_REFS; i++)
            forge_ref(&forge, page + ROOT_REFS_AT + i * PAGE_REF_BYTES,
                      i == ROOT_MAP_REF ? ROLE_INDEX : ROLE_NODE);
        forge_ref(&forge, page + ROOT_CATALOGUE_AT, ROLE_NODE);
        save64(page + ROOT_SUM_AT, checksum(page + ROOT_BODY_AT, ROOT_END - ROOT_BODY_AT));
        sim_device_poke(sim, pages->addr[slot], page);
    }
}

struct root forge_newest_root(struct sim_device *sim)
{
    struct root_pair pair;
    REQUIRE(!root_find(&sim->device, &pair, &(struct problem){0}));
    return pair.root[pair.newest];
}
