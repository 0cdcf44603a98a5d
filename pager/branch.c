#include "pager/branch.h"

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
    ARRAY(struct page_ref) nodes;
};

static int pass_older(void *context, const struct tree_place *at)
{
    return at->ref.birth <= ((const struct tally *)context)->since ? TREE_PASS : 0;
}

static bool is_own(const struct tree_place *at)
{
    return at->node && node_kind(at->node) == TREE_BRANCH;
}

static int tally_item(void *context, const struct tree_place *at, const struct item *item)
{
    struct tally *tally = context;
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    uint64_t staying = 0;
    if (!is_own(at) || !key_is_map(item->key) || map_decode(&r, &map) ||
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

static int tally_node(void *context, const struct tree_place *at)
{
    struct tally *tally = context;
    if (!is_own(at) || (tally->next && branch_has_node(tally->next, at->ref)))
        return 0;
    tally->pages += at->ref.mirror ? 2 : 1;
    return tally->frees ? array_push(&tally->nodes, at->ref) : 0;
}

/* Nodes go last, since telling whether the next version has one takes those beneath it. */
static uint64_t add_up(const struct tree *version, struct tally *tally)
{
    tree_walk(version, &(struct tree_walker){pass_older, tally_item, tally_node}, tally);
    for (size_t i = 0; i < tally->nodes.count; i++)
        reclaim_unseen_node(tally->store, tally->nodes.at[i]);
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
