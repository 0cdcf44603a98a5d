/* Finding the pages that a scrub has yet to read. */
#include "fs/check/scrubber.h"
#include "fs/records/named_items.h"
#include "pager/snapshot.h"

#define STEP_PAGES 256
#define STEP_NODES 64

static void find_name(struct scrub *scrub)
{
    const struct version *version = &scrub->version;
    uint64_t branch = version->kind == CATALOGUE_BASE ? version->seq : version->branch;
    struct snapshot snapshot;
    struct named_header header;
    if (version->kind == CATALOGUE_SNAPSHOT && !snapshot_decode(version, &snapshot))
        memcpy(scrub->name, snapshot.name, sizeof(scrub->name));
    if (branch && !named_header_next(scrub->fs->store, branch - 1, &header))
        memcpy(scrub->name, header.name, sizeof(scrub->name));
}

/* A catalogue that cannot be read has been reported by now. */
static bool seek_version(struct scrub *scrub)
{
    struct store *store = scrub->fs->store;
    struct item item;
    for (struct key at = scrub->listed;
         !tree_seek(&store->catalogue, at, CATALOGUE_INDEX, &item);) {
        bool is_version = catalogue_is_version(item.key);
        if (is_version && !catalogue_decode(store, &item, &scrub->version))
            return true;
        at = is_version ? key_next(item.key) : (struct key){item.key.major + 1, 0};
    }
    return false;
}

bool scrub_find_version(struct scrub *scrub)
{
    struct store *store = scrub->fs->store;
    const struct tree *own[] = {&store->files, &store->saves, &store->meta, &store->shares,
                                &store->catalogue};
    scrub->name[0] = '\0';
    if (!scrub->listed.major && scrub->listed.minor < COUNT_OF(own)) {
        scrub->version = (struct version){.tree = *own[scrub->listed.minor]};
        return true;
    }
    if (!seek_version(scrub))
        return false;
    if (!key_equal(catalogue_key_of(&scrub->version), scrub->listed)) {
        scrub->listed = catalogue_key_of(&scrub->version);
        scrub->cursor = KEY_FIRST;
        scrub->lost.count = 0;
        scrub->is_naming = false;
    }
    find_name(scrub);
    return true;
}

struct walk {
    struct scrub *scrub;
    void (*visit)(struct scrub *scrub, const struct entry *entry); /* or NULL, to gather */
    unsigned leaves;
};

/* One that is older than the scrub has been at its address throughout. */
static bool is_in(const struct scrub *scrub, const struct page_set *set, struct page_ref ref)
{
    return ref.birth && ref.birth <= scrub->start && page_set_has(set, ref.addr);
}

static int add(struct walk *walk, struct scrub_page page)
{
    struct scrub *scrub = walk->scrub;
    const struct page *cached = cache_find(&scrub->fs->store->cache, page.ref.addr);
    bool is_due = page.ref.addr && page.ref.birth <= scrub->start && !(cached && cached->dirty) &&
                  !is_in(scrub, &scrub->checked, page.ref);
    return (is_due || page.is_bad) && !walk->visit ? array_push(&scrub->batch, page) : 0;
}

static int take_item(void *context, const struct tree_place *at, const struct item *item)
{
    (void)at;
    struct walk *walk = context;
    struct reader r = reader_on(item->value, item->size);
    struct entry entry;
    struct page_map map;
    if (!scrub_is_in_files(walk->scrub) || key_less(item->key, walk->scrub->cursor))
        return 0;
    if (walk->visit && key_type(item->key) == ITEM_ENTRY && !entry_decode(item, &entry))
        walk->visit(walk->scrub, &entry);
    if (walk->visit || !key_is_map(item->key) || map_decode(&r, &map))
        return 0;
    int err = 0;
    for (uint64_t slots = map.present; !err && slots; slots &= slots - 1) {
        uint8_t slot = (uint8_t)__builtin_ctzll(slots);
        err = add(walk, (struct scrub_page){map.page[slot], item->key, .slot = slot});
    }
    return err;
}

static bool is_finished(const struct walk *walk, struct page_ref ref)
{
    return !walk->visit && is_in(walk->scrub, &walk->scrub->finished, ref);
}

static int enter_node(void *context, const struct tree_place *at)
{
    struct walk *walk = context;
    struct scrub *scrub = walk->scrub;
    bool is_full = walk->leaves >= STEP_NODES || scrub->batch.count >= STEP_PAGES;
    if (is_full || !key_less(scrub->cursor, at->bound))
        return TREE_PASS;
    if (!is_finished(walk, at->ref))
        return 0;
    scrub->next = at->bound;
    return TREE_PASS;
}

static int leave_node(void *context, const struct tree_place *at)
{
    struct walk *walk = context;
    struct scrub *scrub = walk->scrub;
    struct scrub_page page = {at->ref, at->floor, at->bound, .is_node = true, .is_bad = !at->node};
    page.is_leaf = !at->node || at->level == 0;
    page.is_copy = at->node && at->ref.mirror;
    if (page.is_leaf) {
        walk->leaves++;
        scrub->next = at->bound;
    }
    bool all_finished = !page.is_leaf && is_in(scrub, &scrub->checked, at->ref);
    for (unsigned i = 0; all_finished && i < node_count(at->node); i++)
        all_finished = is_finished(walk, node_child(at->node, i));
    if (all_finished)
        page_set_add(&scrub->finished, at->ref.addr);
    int err = add(walk, page);
    page.ref.addr = at->ref.mirror;
    return err || !page.is_copy ? err : add(walk, page);
}

static int walk_on(struct walk *walk)
{
    static const struct tree_walker walker = {enter_node, take_item, leave_node};
    walk->scrub->batch.count = 0;
    walk->scrub->next = KEY_LAST;
    return tree_walk(&walk->scrub->version.tree, &walker, walk);
}

int scrub_gather(struct scrub *scrub)
{
    return walk_on(&(struct walk){scrub});
}

int scrub_visit_entries(struct scrub *scrub,
                        void (*visit)(struct scrub *scrub, const struct entry *entry))
{
    return walk_on(&(struct walk){scrub, visit});
}
