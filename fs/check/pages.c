/*
 * Who has which page. The versions are walked from the newest back, so a pointer is credited to the
 * last one that has it, and what they share is read once. Another pointer to the same page is a
 * further owner of it. The saves tree comes last, so that a
 * page which it wrongly claims stays with the committed file.
 */
#include "fs/check/checker.h"
#include "pager/data.h"

struct walk {
    struct checker *checker;
    struct version *version;
    size_t index;             /* of the version; the other trees count as the newest */
    uint8_t *buffer;          /* for the data of one map; NULL if nothing is to be verified */
    struct page_set flawless; /* nodes with nothing wrong beneath them */
    struct page_set written, inherited; /* the saves tree's data, with birth 0 and without */
    struct table verified; /* runs that a further owner has, by a checksum of their pointers */
    uint64_t flaws;
    struct inode inode; /* the last one that the newest version had */
};

static bool is_snapshot(const struct walk *walk)
{
    return walk->index + 1 < walk->checker->versions.count;
}

/* For a pointer that no newer version has. */
static int credit(struct walk *walk, struct page_ref ref)
{
    struct checker *checker = walk->checker;
    if (page_set_has(&checker->reached, ref.addr) &&
        shares_append(&checker->further, (struct extent){ref.addr, 1}))
        return -ENOMEM;
    page_set_add(&checker->reached, ref.addr);
    if (!is_snapshot(walk))
        return 0;
    struct dead_extent dead = {{ref.addr, 1}, ref.birth, walk->version->snapshot.seq + 1, false};
    size_t count = checker->dead_walked.count;
    struct dead_extent *last = count ? &checker->dead_walked.at[count - 1] : NULL;
    if (!count || last->extent.addr + last->extent.count != ref.addr || last->birth != dead.birth ||
        last->death != dead.death)
        return array_push(&checker->dead_walked, dead);
    last->extent.count++;
    return 0;
}

static int compare_bad_map(const void *key, const void *member)
{
    return compare_keys(*(const struct key *)key, ((const struct bad_map *)member)->key);
}

const struct bad_map *pages_bad_map(const struct version *version, struct key key)
{
    return array_search(&version->bad_maps, &key, compare_bad_map);
}

/*
 * Takes out of `*slots` those where a newer version has the very same pointer. That is the next
 * one, unless damage has made a gap.
 */
static int drop_kept(const struct walk *walk, struct key key, const struct page_map *map,
                     uint64_t *slots)
{
    const struct checker *checker = walk->checker;
    for (size_t i = walk->index + 1; *slots && i < checker->versions.count; i++) {
        struct item item;
        int err = tree_get(checker->versions.at[i]->tree, key, &item);
        if (err && err != -ENOENT)
            return err;
        struct page_map newer;
        struct reader r = reader_on(item.value, err ? 0 : item.size);
        if (map_decode(&r, &newer))
            continue;
        const struct bad_map *bad = pages_bad_map(checker->versions.at[i], key);
        for (uint64_t s = *slots & newer.present & ~(bad ? bad->slots : 0); s; s &= s - 1) {
            unsigned slot = (unsigned)__builtin_ctzll(s);
            if (!memcmp(&map->page[slot], &newer.page[slot], sizeof(struct page_ref)))
                *slots &= ~map_bit(slot);
        }
        if (!version_is_damaged(checker->versions.at[i]) &&
            !version_was_repaired(checker->versions.at[i]))
            break;
    }
    return 0;
}

/* Reads the slots into their places in the buffer. Returns those that cannot be read. */
static uint64_t read_slots(struct walk *walk, const struct page_map *map, uint64_t slots)
{
    struct store *store = walk->checker->store;
    uint64_t bad = 0;
    while (slots) {
        struct extent run;
        unsigned first = map_take_run(map, &slots, &run);
        findings_progress(walk->checker, run.count);
        if (!data_read(store, &map->page[first], run.count, walk->buffer + first * PAGE_BYTES))
            continue;
        for (unsigned slot = first; slot < first + run.count; slot++)
            if (data_read(store, &map->page[slot], 1, walk->buffer + slot * PAGE_BYTES))
                bad |= map_bit(slot);
    }
    return bad;
}

/* The same for pages that have been read already, though maybe against other checksums. */
static uint64_t reread_slots(struct walk *walk, const struct page_map *map, uint64_t slots)
{
    uint64_t bad = 0;
    while (slots) {
        struct extent run;
        unsigned first = map_take_run(map, &slots, &run);
        uint64_t hash = run.addr;
        for (unsigned slot = first; slot < first + run.count; slot++)
            hash = checksum_seeded(&map->page[slot].sum, sizeof(uint64_t), hash);
        if (table_find(&walk->verified, hash))
            continue;
        uint64_t unread = read_slots(walk, map, map_bits(first, (unsigned)run.count));
        struct table_link *link = unread ? NULL : malloc(sizeof(*link));
        if (link)
            table_insert(&walk->verified, link, hash);
        bad |= unread;
    }
    return bad;
}

/* The slot of a file's last page, if that is in this map and is not full. */
static uint64_t last_slot(const struct walk *walk, struct key key)
{
    uint64_t page = walk->inode.size / PAGE_BYTES;
    bool is_here = walk->inode.ino == key_ino(key) && page / MAP_PAGES == key.minor;
    return is_here && walk->inode.size % PAGE_BYTES ? map_bit(page % MAP_PAGES) : 0;
}

static bool overhangs(const struct walk *walk, struct key key, uint64_t slots_read)
{
    uint64_t page = walk->inode.size / PAGE_BYTES;
    size_t used = walk->inode.size % PAGE_BYTES;
    if (!(slots_read & last_slot(walk, key)))
        return false;
    const uint8_t *rest = walk->buffer + page % MAP_PAGES * PAGE_BYTES + used;
    return rest[0] || memcmp(rest, rest + 1, PAGE_BYTES - used - 1) != 0;
}

static bool is_possible(const struct walk *walk, struct page_ref ref, uint64_t latest_birth)
{
    const struct checker *checker = walk->checker;
    return space_contains(&checker->store->space, (struct extent){ref.addr, 1}) &&
           ref.birth <= latest_birth && (ref.birth || version_is_saves(walk->version)) &&
           !page_set_has(&checker->structure, ref.addr);
}

static int note_bad_map(struct walk *walk, struct bad_map bad)
{
    if (!bad.slots && !bad.overhangs)
        return 0;
    walk->flaws++;
    return array_push(&walk->version->bad_maps, bad);
}

static int credit_data(struct walk *walk, struct page_ref ref)
{
    if (version_is_saves(walk->version) && ref.birth)
        return shares_append(&walk->checker->further, (struct extent){ref.addr, 1});
    return credit(walk, ref);
}

/* A page that a session wrote has no other owner. One from the committed file may have many. */
static int verify_saved_map(struct walk *walk, struct key key, const struct page_map *map,
                            uint64_t latest_birth)
{
    struct checker *checker = walk->checker;
    struct bad_map bad = {.key = key};
    for (uint64_t s = map->present; s; s &= s - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(s);
        page_set_add(&checker->mentioned, map->page[slot].addr);
        bad.slots |= is_possible(walk, map->page[slot], latest_birth) ? 0 : map_bit(slot);
    }
    bad.slots |= read_slots(walk, map, map->present & ~bad.slots);
    int err = 0;
    for (uint64_t s = map->present & ~bad.slots; !err && s; s &= s - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(s);
        struct page_ref ref = map->page[slot];
        if (ref.birth ? page_set_has(&walk->written, ref.addr)
                      : page_set_has(&checker->reached, ref.addr) ||
                            page_set_has(&walk->inherited, ref.addr)) {
            bad.slots |= map_bit(slot);
            continue;
        }
        page_set_add(ref.birth ? &walk->inherited : &walk->written, ref.addr);
        err = credit_data(walk, ref);
    }
    bad.overhangs = overhangs(walk, key, map->present & ~bad.slots);
    return err ? err : note_bad_map(walk, bad);
}

static uint64_t reached_slots(const struct walk *walk, const struct page_map *map, uint64_t slots)
{
    for (uint64_t rest = slots; rest; rest &= rest - 1)
        if (!page_set_has(&walk->checker->reached, map->page[__builtin_ctzll(rest)].addr))
            slots &= ~map_bit((unsigned)__builtin_ctzll(rest));
    return slots;
}

static int credit_slots(struct walk *walk, const struct page_map *map, uint64_t slots)
{
    int err = 0;
    for (; !err && slots; slots &= slots - 1)
        err = credit_data(walk, map->page[__builtin_ctzll(slots)]);
    return err;
}

/* It reads and judges the pages only if there is a buffer. */
static int walk_map(struct walk *walk, struct key key, const struct page_map *map,
                    uint64_t latest_birth)
{
    struct bad_map bad = {.key = key};
    for (uint64_t s = walk->buffer ? map->present : 0; s; s &= s - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(s);
        page_set_add(&walk->checker->mentioned, map->page[slot].addr);
        bad.slots |= is_possible(walk, map->page[slot], latest_birth) ? 0 : map_bit(slot);
    }
    uint64_t again = reached_slots(walk, map, map->present & ~bad.slots);
    uint64_t fresh = map->present & ~bad.slots & ~again;
    int err = drop_kept(walk, key, map, &again);
    if (walk->buffer) {
        uint64_t to_read = fresh | (again & last_slot(walk, key));
        bad.slots |= reread_slots(walk, map, again & ~to_read) | read_slots(walk, map, to_read);
        bad.overhangs = !is_snapshot(walk) && overhangs(walk, key, to_read & ~bad.slots);
    }
    if (!err)
        err = credit_slots(walk, map, (fresh | again) & ~bad.slots);
    return err ? err : note_bad_map(walk, bad);
}

static int walk_item(struct walk *walk, const struct item *item, uint64_t latest_birth)
{
    struct key home;
    if (walk->buffer &&
        !(items_judge(walk->checker, walk->version, item, &home) && key_equal(home, item->key))) {
        walk->version->has_odd_items = true;
        walk->flaws++;
        return 0;
    }
    if (key_type(item->key) == ITEM_INODE)
        inode_decode(item, &walk->inode);
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    if (!key_is_map(item->key) || map_decode(&r, &map))
        return 0;
    if (!version_is_saves(walk->version))
        return walk_map(walk, item->key, &map, latest_birth);
    return walk->buffer ? verify_saved_map(walk, item->key, &map, latest_birth)
                        : credit_slots(walk, &map, map.present);
}

/* Recurses no deeper than NODE_LEVELS. */
static int walk_node(struct walk *walk, struct page_ref ref, unsigned level)
{
    if (page_set_has(&walk->flawless, ref.addr))
        return 0;
    const struct tree *tree = walk->version->tree;
    uint8_t node[PAGE_BYTES];
    int err = survey_load(tree, ref, level, node);
    if (!err && ref.addr && !page_set_has(&walk->checker->reached, ref.addr))
        err = credit(walk, ref);
    walk->version->nodes++;
    findings_progress(walk->checker, 1);
    uint64_t flaws_before = walk->flaws;
    for (unsigned i = 0; !err && i < node_count(node); i++) {
        if (node_level(node) > 0) {
            err = walk_node(walk, node_child(node, i), node_level(node) - 1);
        } else if (version_has_files(walk->version)) {
            struct item item;
            node_item(node, i, &item);
            err = walk_item(walk, &item, ref.addr ? ref.birth : walk->version->snapshot.seq);
        }
    }
    if (ref.addr && walk->flaws == flaws_before)
        page_set_add(&walk->flawless, ref.addr);
    return err;
}

static int walk_version(struct walk *walk, struct version *version, size_t index)
{
    walk->version = version;
    walk->index = index;
    walk->inode = (struct inode){0};
    walk->version->nodes = 0;
    return tree_is_empty(version->tree) ? 0 : walk_node(walk, version->tree->root, TREE_ANY_LEVEL);
}

static int walk_saves(struct walk *walk, size_t index)
{
    struct checker *checker = walk->checker;
    uint64_t length = tree_is_empty(checker->saves.tree) ? 0 : checker->store->space.length;
    int err = page_set_init(&walk->written, length);
    if (!err)
        err = page_set_init(&walk->inherited, length);
    if (!err)
        err = walk_version(walk, &checker->saves, index);
    free(walk->written.words);
    free(walk->inherited.words);
    return err;
}

int pages_walk(struct checker *checker, bool verify)
{
    struct walk walk = {.checker = checker};
    size_t newest = checker->versions.count - 1;
    uint64_t length = checker->store->space.length;
    checker->dead_walked.count = checker->further.count = 0;
    int err = 0;
    if (page_set_init(&checker->reached, length) || page_set_init(&walk.flawless, length) ||
        (verify && !(walk.buffer = malloc(MAP_PAGES * PAGE_BYTES))))
        err = -ENOMEM;
    if (!err)
        err = walk_version(&walk, &checker->meta, newest);
    if (!err)
        err = walk_version(&walk, &checker->shares, newest);
    if (!err)
        err = walk_version(&walk, &checker->history, newest);
    if (!err)
        err = walk_version(&walk, &checker->branches, newest);
    for (size_t i = newest + 1; !err && i-- > 0;)
        err = walk_version(&walk, checker->versions.at[i], i);
    if (!err)
        err = walk_saves(&walk, newest);
    if (!err)
        err = branches_walk(checker, verify);
    free(walk.buffer);
    free(walk.flawless.words);
    table_each (link, &walk.verified)
        free(link);
    table_clear(&walk.verified);
    return err;
}
