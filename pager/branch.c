#include "pager/branch.h"

int branch_load(struct store *store)
{
    struct item item;
    int err = tree_seek_back(&store->branches, branch_base_key(UINT64_MAX), KEY_FIRST, &item);
    store->newest_base = err ? 0 : item.key.minor;
    if (store->newest_base > store->seq)
        return -EIO;
    return err == -ENOENT ? 0 : err;
}

struct walk {
    const struct tree *version;
    uint64_t since;
    const struct branch_visitor *visitor;
    uint64_t budget; /* of nodes: a damaged tree may have one many times */
};

static int copy_node(struct walk *walk, const struct tree_step *at, unsigned level, uint8_t *node)
{
    struct page *page;
    cache_trim(&walk->version->store->cache);
    int err = walk->budget ? tree_load(walk->version, at->ref, level, &page) : -EIO;
    if (err)
        return err;
    walk->budget--;
    memcpy(node, page->bytes, PAGE_BYTES);
    bool is_own = node_kind(node) == TREE_BRANCH && node_birth(node) == at->ref.birth;
    return is_own && node_is_within(node, at->floor, at->bound) ? 0 : -EIO;
}

/* Recurses no deeper than NODE_LEVELS. */
static int walk_node(struct walk *walk, struct tree_step at, unsigned level)
{
    const struct branch_visitor *visitor = walk->visitor;
    if (at.ref.birth <= walk->since)
        return visitor->older ? visitor->older(visitor->context, at.ref) : 0;
    struct page copy;
    uint8_t *node = copy.bytes;
    int err = copy_node(walk, &at, level, node);
    if (err)
        return visitor->skips_damage ? 0 : err;
    at.page = &copy;
    for (unsigned i = 0; !err && i < node_count(node); i++) {
        struct item item;
        if (node_level(node) > 0) {
            err = walk_node(walk, tree_step_down(&at, i), node_level(node) - 1);
        } else if (visitor->item) {
            node_item(node, i, &item);
            err = visitor->item(visitor->context, &item);
        }
    }
    return err || !visitor->node ? err : visitor->node(visitor->context, at.ref);
}

int branch_walk(const struct tree *version, uint64_t since, const struct branch_visitor *visitor)
{
    struct walk walk = {version, since, visitor, version->store->space.length};
    return walk_node(&walk, (struct tree_step){.ref = version->root, .bound = KEY_LAST},
                     TREE_ANY_LEVEL);
}

/* It is on the way to any key that lies beneath it. */
int branch_has_node(const struct tree *version, struct page_ref ref)
{
    struct tree beneath = branch_tree(version->store, ref);
    struct item first;
    struct tree_path path;
    int err = tree_seek(&beneath, KEY_FIRST, KEY_LAST, &first);
    if (!err)
        err = tree_descend(version, first.key, &path);
    for (unsigned level = 0; !err && level < path.height; level++)
        if (!memcmp(&path.step[level].ref, &ref, sizeof(ref)))
            return 1;
    return err;
}

int branch_same_slots(const struct tree *version, struct key key, const struct page_map *map,
                      uint64_t *slots)
{
    struct item item;
    struct page_map other;
    int err = tree_get(version, key, &item);
    struct reader r = reader_on(item.value, err ? 0 : item.size);
    if ((err && err != -ENOENT) || (err = map_decode(&r, &other)))
        return err;
    *slots = map_same_slots(map, &other);
    for (uint64_t rest = *slots; rest; rest &= rest - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(rest);
        if (map->page[slot].birth != other.page[slot].birth)
            *slots &= ~map_bit(slot);
    }
    return 0;
}

struct tally {
    struct store *store;
    uint64_t since;
    const struct tree *next;
    bool frees;
    uint64_t pages;
    ARRAY(struct dead_extent) nodes;
};

static int tally_item(void *context, const struct item *item)
{
    struct tally *tally = context;
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    uint64_t staying = 0;
    if (!key_is_map(item->key) || map_decode(&r, &map) ||
        (tally->next && branch_same_slots(tally->next, item->key, &map, &staying)))
        return 0;
    for (uint64_t slots = map.present & ~staying; slots;) {
        struct extent run;
        uint64_t birth = map.page[map_take_run(&map, &slots, &run)].birth;
        tally->pages += birth > tally->since ? run.count : 0;
        if (birth > tally->since && tally->frees) /* dead at birth, since no pin reads a branch */
            reclaim_release(tally->store, (struct dead_extent){run, birth, birth});
    }
    return 0;
}

static int tally_node(void *context, struct page_ref ref)
{
    struct tally *tally = context;
    struct dead_extent dead = {{ref.addr, 1}, ref.birth, ref.birth, true};
    if (tally->next && branch_has_node(tally->next, ref))
        return 0;
    tally->pages++;
    return tally->frees ? array_push(&tally->nodes, dead) : 0;
}

/* Nodes go last, since telling whether the next version has one takes those beneath it. */
static uint64_t add_up(const struct tree *version, struct tally *tally)
{
    branch_walk(version, tally->since,
                &(struct branch_visitor){NULL, tally_item, tally_node, tally, true});
    for (size_t i = 0; i < tally->nodes.count; i++)
        reclaim_release(tally->store, tally->nodes.at[i]);
    array_free(&tally->nodes);
    return tally->pages;
}

uint64_t branch_count(const struct tree *version, uint64_t since)
{
    return add_up(version, &(struct tally){version->store, since});
}

uint64_t branch_free(const struct tree *version, uint64_t since, const struct tree *next)
{
    return add_up(version, &(struct tally){version->store, since, next, .frees = true});
}
