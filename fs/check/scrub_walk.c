/* Finding the pages that a scrub has yet to read. */
#include "fs/check/scrubber.h"
#include "fs/records/named_items.h"
#include "pager/mark.h"

#define STEP_PAGES 256
#define STEP_NODES 64

static void name_transaction(struct scrub *scrub, uint64_t id)
{
    struct named_header header;
    if (!named_header_next(scrub->fs->store, id - 1, &header))
        memcpy(scrub->name, header.name, sizeof(header.name));
}

/* Passes over the other items of the list of branches. */
static int seek_named(struct scrub *scrub, struct item *item)
{
    int err;
    for (struct key at = scrub->listed;
         !(err = tree_seek(&scrub->fs->store->branches, at, KEY_LAST, item));) {
        bool is_base = item->key.major == BASE_MAJOR;
        unsigned kind = key_type(item->key);
        if (is_base || kind == NAMED_VERSION || kind == NAMED_SETTLED) {
            name_transaction(scrub, is_base ? item->key.minor : key_ino(item->key));
            return 0;
        }
        at = key_next((struct key){item->key.major, UINT64_MAX});
    }
    return err;
}

/* A list that cannot be read has been reported by now. */
static int seek_listed(struct scrub *scrub, struct item *item)
{
    struct store *store = scrub->fs->store;
    struct snapshot snapshot;
    if (scrub->part == SCRUB_NAMED)
        return seek_named(scrub, item);
    if (scrub->part == SCRUB_MARKS)
        return tree_seek(&store->history, scrub->listed, mark_key(scrub->last_seq), item);
    int err = tree_seek(&store->meta, scrub->listed, (struct key){0, scrub->last_seq}, item);
    if (!err && !snapshot_decode(item, &snapshot))
        memcpy(scrub->name, snapshot.name, sizeof(snapshot.name));
    return err;
}

bool scrub_find_version(struct scrub *scrub)
{
    struct store *store = scrub->fs->store;
    const struct tree *own[] = {&store->files,  &store->saves,   &store->meta,
                                &store->shares, &store->history, &store->branches};
    scrub->name[0] = '\0';
    if (scrub->part < SCRUB_SNAPSHOTS) {
        scrub->tree = *own[scrub->part - SCRUB_NEWEST];
        return key_equal(scrub->listed, KEY_FIRST);
    }
    struct item item;
    if (seek_listed(scrub, &item))
        return false;
    if (!key_equal(item.key, scrub->listed)) {
        scrub->listed = item.key;
        scrub->cursor = KEY_FIRST;
        scrub->lost.count = 0;
        scrub->is_naming = false;
    }
    struct reader r = reader_on(item.value, item.size); /* each kind begins with its root */
    scrub->tree = (struct tree){store, scrub->part == SCRUB_NAMED ? TREE_BRANCH : TREE_FILES,
                                get_page_ref(&r)};
    return true;
}

struct walk {
    struct scrub *scrub;
    void (*visit)(struct scrub *scrub, const struct entry *entry); /* or NULL, to gather */
    unsigned nodes;
    int error;
};

/* One that is older than the scrub has been at its address throughout. */
static bool is_in(const struct scrub *scrub, const struct page_set *set, struct page_ref ref)
{
    return ref.birth && ref.birth <= scrub->start && page_set_has(set, ref.addr);
}

static void add(struct walk *walk, struct scrub_page page)
{
    struct scrub *scrub = walk->scrub;
    const struct page *cached = cache_find(&scrub->fs->store->cache, page.ref.addr);
    bool is_due = page.ref.addr && page.ref.birth <= scrub->start && !(cached && cached->dirty) &&
                  !is_in(scrub, &scrub->checked, page.ref);
    if ((is_due || page.is_bad) && !walk->visit && array_push(&scrub->batch, page))
        walk->error = -ENOMEM;
}

static void take_item(struct walk *walk, const struct item *item)
{
    struct reader r = reader_on(item->value, item->size);
    struct entry entry;
    struct page_map map;
    if (walk->visit && key_type(item->key) == ITEM_ENTRY && !entry_decode(item, &entry))
        walk->visit(walk->scrub, &entry);
    if (walk->visit || !key_is_map(item->key) || map_decode(&r, &map))
        return;
    for (uint64_t slots = map.present; slots; slots &= slots - 1) {
        uint8_t slot = (uint8_t)__builtin_ctzll(slots);
        add(walk, (struct scrub_page){map.page[slot], item->key, .slot = slot});
    }
}

static void walk_leaf(struct walk *walk, const uint8_t *node)
{
    const struct scrub *scrub = walk->scrub;
    bool has_files = scrub->part <= SCRUB_SAVES || scrub->part >= SCRUB_SNAPSHOTS;
    for (unsigned i = node_search(node, scrub->cursor); has_files && i < node_count(node); i++) {
        struct item item;
        node_item(node, i, &item);
        take_item(walk, &item);
    }
}

static bool is_full(const struct walk *walk)
{
    return walk->error || walk->nodes >= STEP_NODES || walk->scrub->batch.count >= STEP_PAGES;
}

static bool is_finished(const struct walk *walk, struct page_ref ref)
{
    return !walk->visit && is_in(walk->scrub, &walk->scrub->finished, ref);
}

/* Recurses no deeper than NODE_LEVELS. The node is copied, since a visitor may read the tree. */
static void walk_node(struct walk *walk, struct tree_step at, unsigned level)
{
    struct scrub *scrub = walk->scrub;
    struct scrub_page page = {at.ref, at.floor, at.bound, .is_node = true, .is_leaf = true};
    struct page copy;
    int err =
        is_finished(walk, at.ref) ? -EALREADY : tree_load(&scrub->tree, at.ref, level, &at.page);
    walk->error = err == -ENOMEM ? err : 0;
    page.is_bad = err == -EIO || (!err && !node_is_within(at.page->bytes, at.floor, at.bound));
    if (page.is_bad)
        add(walk, page);
    if (err || page.is_bad) {
        scrub->next = at.bound;
        return;
    }
    const uint8_t *node = memcpy(copy.bytes, at.page->bytes, PAGE_BYTES);
    at.page = &copy;
    page.is_leaf = node_level(node) == 0;
    add(walk, page);
    if (page.is_leaf) {
        walk_leaf(walk, node);
        walk->nodes++;
        scrub->next = at.bound;
        return;
    }
    bool all_finished = is_in(scrub, &scrub->checked, at.ref);
    for (unsigned i = 0; i < node_count(node); i++) {
        struct tree_step child = tree_step_down(&at, i);
        if (key_less(scrub->cursor, child.bound) && !is_full(walk))
            walk_node(walk, child, node_level(node) - 1);
        all_finished &= is_finished(walk, child.ref);
    }
    if (all_finished)
        page_set_add(&scrub->finished, at.ref.addr);
}

static int walk_on(struct walk *walk)
{
    struct scrub *scrub = walk->scrub;
    scrub->batch.count = 0;
    scrub->next = KEY_LAST;
    cache_trim(&scrub->fs->store->cache);
    if (scrub->tree.broken)
        return -EIO;
    if (!tree_is_empty(&scrub->tree))
        walk_node(walk, (struct tree_step){.ref = scrub->tree.root, .bound = KEY_LAST},
                  TREE_ANY_LEVEL);
    return walk->error;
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
