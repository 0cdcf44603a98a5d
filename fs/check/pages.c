/*
 * Who has which page. The past states are walked from the newest back, so a pointer is credited to
 * the last one that has it; the forks from the oldest on, so to the first. What versions share is
 * read once. Another pointer to the same page is a further owner of it. The saves tree comes after
 * the files, so that a page which it wrongly claims stays with the committed file.
 */
#include "fs/check/checker.h"
#include "pager/branch.h"
#include "pager/data.h"

struct walk {
    struct checker *checker;
    struct checked *version;
    uint8_t *buffer;          /* for the data of one map; NULL if nothing is to be verified */
    struct page_set flawless; /* nodes with nothing wrong beneath them */
    struct page_set written, inherited; /* the saves tree's data, with birth 0 and without */
    struct table verified; /* runs that a further owner has, by a checksum of their pointers */
    unsigned flawed;    /* a bit for each level at which the node in hand has a flaw beneath it */
    struct inode inode; /* the last one that the newest version had */
};

/* For a pointer that no version walked so far has. */
static int credit(struct walk *walk, struct page_ref ref)
{
    struct checker *checker = walk->checker;
    if (page_set_has(&checker->reached, ref.addr) &&
        shares_append(&checker->further, (struct extent){ref.addr, 1}))
        return -ENOMEM;
    page_set_add(&checker->reached, ref.addr);
    if (!walk->version->newer)
        return 0;
    struct dead_extent dead = {{ref.addr, 1}, ref.birth, walk->version->listed.seq + 1, false};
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

const struct bad_map *pages_bad_map(const struct checked *version, struct key key)
{
    return array_search(&version->bad_maps, &key, compare_bad_map);
}

/*
 * Takes out of `*slots` those where a version walked earlier has the very same pointer. That is the
 * one before a fork, and the one after a past state unless damage has made a gap.
 */
static int drop_kept(const struct checked *version, struct key key, const struct page_map *map,
                     uint64_t *slots)
{
    for (const struct checked *other = version->previous ? version->previous : version->newer;
         other && *slots; other = other->newer) {
        struct item item;
        int err = tree_get(other->tree, key, &item);
        if (err && err != -ENOENT)
            return err;
        struct page_map newer;
        struct reader r = reader_on(item.value, err ? 0 : item.size);
        if (map_decode(&r, &newer))
            continue;
        const struct bad_map *bad = pages_bad_map(other, key);
        for (uint64_t s = *slots & newer.present & ~(bad ? bad->slots : 0); s; s &= s - 1) {
            unsigned slot = (unsigned)__builtin_ctzll(s);
            if (!memcmp(&map->page[slot], &newer.page[slot], sizeof(struct page_ref)))
                *slots &= ~map_bit(slot);
        }
        if (version->previous || !(version_is_damaged(other) || other->was_repaired))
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

static uint64_t impossible_slots(const struct walk *walk, const struct page_map *map,
                                 uint64_t latest_birth)
{
    const struct checker *checker = walk->checker;
    uint64_t impossible = 0;
    for (uint64_t slots = map->present; slots; slots &= slots - 1) {
        struct page_ref ref = map->page[__builtin_ctzll(slots)];
        if (!space_contains(&checker->store->space, (struct extent){ref.addr, 1}) ||
            ref.birth > latest_birth || (!ref.birth && !version_is_saves(walk->version)) ||
            page_set_has(&checker->structure, ref.addr))
            impossible |= slots & -slots;
    }
    return impossible;
}

static int note_bad_map(struct walk *walk, struct bad_map bad)
{
    if (!bad.slots && !bad.overhangs)
        return 0;
    walk->flawed = UINT_MAX;
    return array_push(&walk->version->bad_maps, bad);
}

static int credit_data(struct walk *walk, struct page_ref ref)
{
    walk->version->is_astray |=
        version_is_fork(walk->version) && ref.birth <= version_since(walk->version);
    if (version_is_saves(walk->version) && ref.birth)
        return shares_append(&walk->checker->further, (struct extent){ref.addr, 1});
    return credit(walk, ref);
}

/* A page that a session wrote has no other owner. One from the committed file may have many. */
static int verify_saved_map(struct walk *walk, struct key key, const struct page_map *map,
                            uint64_t latest_birth)
{
    struct checker *checker = walk->checker;
    struct bad_map bad = {key, impossible_slots(walk, map, latest_birth)};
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
    struct bad_map bad = {key, walk->buffer ? impossible_slots(walk, map, latest_birth) : 0};
    uint64_t again = reached_slots(walk, map, map->present & ~bad.slots);
    uint64_t fresh = map->present & ~bad.slots & ~again;
    int err = drop_kept(walk->version, key, map, &again);
    if (walk->buffer) {
        uint64_t to_read = fresh | (again & last_slot(walk, key));
        bad.slots |= reread_slots(walk, map, again & ~to_read) | read_slots(walk, map, to_read);
        bad.overhangs = !walk->version->listed.kind && overhangs(walk, key, to_read & ~bad.slots);
    }
    if (!err)
        err = credit_slots(walk, map, (fresh | again) & ~bad.slots);
    return err ? err : note_bad_map(walk, bad);
}

static int walk_item(void *context, const struct tree_place *at, const struct item *item)
{
    struct walk *walk = context;
    if (!version_has_files(walk->version))
        return 0;
    uint64_t latest_birth = version_latest_birth(walk->version, at);
    struct key home;
    if (walk->buffer &&
        !(items_judge(walk->checker, walk->version, item, &home) && key_equal(home, item->key))) {
        walk->version->has_odd_items = true;
        walk->flawed = UINT_MAX;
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

static bool is_own_to_fork(const struct checked *version, struct page_ref ref)
{
    return version_is_fork(version) && ref.addr && ref.birth > version_since(version);
}

/* A fork's own nodes are nobody else's, and the version before it has all its others. */
static bool is_astray(const struct walk *walk, struct page_ref ref)
{
    const struct checked *version = walk->version;
    if (!walk->buffer || !version_is_fork(version) || !ref.addr)
        return false;
    if (is_own_to_fork(version, ref))
        return page_set_has(&walk->checker->reached, ref.addr);
    return !version->previous || branch_has_node(version->previous->tree, ref) != 1;
}

static int enter_node(void *context, const struct tree_place *at)
{
    struct walk *walk = context;
    struct page_ref ref = at->ref;
    walk->version->is_astray |= is_astray(walk, ref);
    if (page_set_has(&walk->flawless, ref.addr))
        return TREE_PASS;
    walk->version->nodes++;
    findings_progress(walk->checker, 1);
    if (!ref.addr || page_set_has(&walk->checker->reached, ref.addr))
        return 0;
    if (ref.mirror)
        page_set_add(&walk->checker->reached, ref.mirror);
    return credit(walk, ref);
}

static int leave_node(void *context, const struct tree_place *at)
{
    struct walk *walk = context;
    if (!at->node)
        return -EIO;
    walk->version->is_astray |=
        is_own_to_fork(walk->version, at->ref) && node_kind(at->node) != TREE_BRANCH;
    if (at->ref.addr && !(walk->flawed & 1U << at->level))
        page_set_add(&walk->flawless, at->ref.addr);
    walk->flawed &= ~(1U << at->level);
    return 0;
}

static int walk_version(struct walk *walk, struct checked *version)
{
    walk->version = version;
    walk->inode = (struct inode){0};
    walk->flawed = version->nodes = 0;
    return tree_walk(version->tree, &(struct tree_walker){enter_node, walk_item, leave_node}, walk);
}

static int walk_saves(struct walk *walk)
{
    struct checker *checker = walk->checker;
    uint64_t length = tree_is_empty(checker->saves.tree) ? 0 : checker->store->space.length;
    int err = page_set_init(&walk->written, length);
    if (!err)
        err = page_set_init(&walk->inherited, length);
    if (!err)
        err = walk_version(walk, &checker->saves);
    free(walk->written.words);
    free(walk->inherited.words);
    return err;
}

int pages_walk(struct checker *checker, bool verify)
{
    struct walk walk = {.checker = checker};
    uint64_t length = checker->store->space.length;
    checker->dead_walked.count = checker->further.count = 0;
    int err = 0;
    if (page_set_init(&checker->reached, length) || page_set_init(&walk.flawless, length) ||
        (verify && !(walk.buffer = malloc(MAP_PAGES * PAGE_BYTES))))
        err = -ENOMEM;
    struct checked *lists[] = {&checker->meta, &checker->shares, &checker->catalogue};
    for (size_t i = 0; !err && i < COUNT_OF(lists); i++)
        err = walk_version(&walk, lists[i]);
    for (size_t i = checker->trunk.count; !err && i-- > 0;)
        err = walk_version(&walk, checker->trunk.at[i]);
    if (!err)
        err = walk_saves(&walk);
    for (size_t i = 0; !err && i < checker->versions.count; i++)
        if (version_is_fork(checker->versions.at[i]))
            err = walk_version(&walk, checker->versions.at[i]);
    free(walk.buffer);
    free(walk.flawless.words);
    table_each (link, &walk.verified)
        free(link);
    table_clear(&walk.verified);
    return err;
}
