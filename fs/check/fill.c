/*
 * A version that is one side of a change must not pass for having removed the files of a lost leaf:
 * a commit or an undo would then remove them from the newest version, where they may be sound. So
 * it takes them from its partner, the other side, and only the changes to them are lost.
 *
 * A base takes from the head only what the transaction has left alone, so no change is lost there.
 */
#include "fs/check/checker.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/named_items.h"

struct filling {
    struct checked *version;
    const struct tree *from;
    uint64_t seed;
    ARRAY(uint64_t) named;  /* the inodes that the version's entries lead to, in order */
    struct timespec latest; /* of the ctimes that it has left */
    struct key_range gap;
    bool has_filled;
};

static bool is_earlier(struct timespec a, struct timespec b)
{
    return a.tv_sec != b.tv_sec ? a.tv_sec < b.tv_sec : a.tv_nsec < b.tv_nsec;
}

static int note_item(void *context, const struct tree_place *at, const struct item *item)
{
    (void)at;
    struct filling *filling = context;
    struct entry entry;
    struct inode inode;
    if (key_type(item->key) == ITEM_INODE && !inode_decode(item, &inode) &&
        is_earlier(filling->latest, inode.ctime))
        filling->latest = inode.ctime;
    bool is_entry = key_type(item->key) == ITEM_ENTRY && !entry_decode(item, &entry);
    return is_entry ? array_push(&filling->named, entry.ino) : 0;
}

static bool has_item(const struct filling *filling, uint64_t ino, unsigned type)
{
    struct item item;
    return !tree_seek(filling->version->tree, item_key(ino, type, 0), item_last(ino, type), &item);
}

static bool is_named(const struct filling *filling, uint64_t ino)
{
    return ino == ROOT_INO || array_search(&filling->named, &ino, array_compare_numbers) ||
           has_item(filling, ino, ITEM_LINK);
}

/* The log may have put items into a gap. */
static bool is_lost(const struct filling *filling, struct key key)
{
    struct item item;
    return damaged_tree_has_real_gap(filling->version, (struct key_range){key, key_next(key)}) &&
           tree_get(filling->version->tree, key, &item) == -ENOENT;
}

/* Nothing says whether the version had the name, if its entry would have been lost too. */
static bool may_have_had(const struct filling *filling, const struct item *item)
{
    struct entry link;
    return !link_decode(item, &link) && is_named(filling, link.dir) &&
           is_lost(filling, item_key(link.dir, ITEM_ENTRY, entry_hash(filling->seed, link.name)));
}

/* If what is left of the file differs from the partner's, the two would make a mix of versions. */
static bool differs_elsewhere(const struct filling *filling, uint64_t ino)
{
    for (struct key at = item_key(ino, 0, 0); !tree_seek_difference_until(
             filling->version->tree, filling->from, &at, item_last(ino, ITEM_MAP));
         at = key_next(at))
        if (key_type(at) != ITEM_LINK && key_type(at) != ITEM_ENTRY && !is_lost(filling, at))
            return true;
    return false;
}

/* Its pointers become owners of their own, since those of the partner may be younger than it. */
static int take(struct filling *filling, struct item *item)
{
    if (key_is_map(item->key))
        fill_renew_map(item, &(struct page_map){0}, filling->version->listed.seq);
    filling->has_filled = true;
    return tree_put(filling->version->tree, item->key, item->value, item->size);
}

/* Takes the names, or else the rest. The links bring the entries back. */
static int take_items(struct filling *filling, uint64_t ino, bool names)
{
    struct item item;
    int err;
    for (struct key at = item_key(ino, 0, 0);
         !(err = tree_seek(filling->from, at, item_last(ino, ITEM_MAP), &item));
         at = key_next(item.key)) {
        unsigned type = key_type(item.key);
        bool is_wanted = names ? type == ITEM_LINK && may_have_had(filling, &item)
                               : type != ITEM_LINK && type != ITEM_ENTRY;
        if (is_wanted && is_lost(filling, item.key) && (err = take(filling, &item)))
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

/* The header has only the second in which the transaction began. The base's files narrow that. */
static bool may_be_its_work(const struct filling *filling, uint64_t ino)
{
    struct named_header header;
    struct inode inode;
    const struct version *base = &filling->version->listed;
    if (base->kind != CATALOGUE_BASE || named_header_decode(base, &header) ||
        inode_read(&(struct overlay){.base = filling->from}, ino, &inode))
        return base->kind == CATALOGUE_BASE;
    if (S_ISDIR(inode.mode) && is_named(filling, ino))
        return false;
    return inode.ctime.tv_sec == header.began ? !is_earlier(inode.ctime, filling->latest)
                                              : inode.ctime.tv_sec > header.began;
}

static int fill_gap(struct filling *filling)
{
    struct item item;
    int err;
    for (struct key at = filling->gap.floor;
         !(err = tree_seek(filling->from, at, KEY_LAST, &item)) &&
         range_has(filling->gap, item.key) && key_ino(item.key) < ROOT_COUNTER_LIMIT;
         at = item_key(key_ino(item.key) + 1, 0, 0)) {
        uint64_t ino = key_ino(item.key);
        if (!ino || may_be_its_work(filling, ino))
            continue;
        if (!is_named(filling, ino))
            err = take_items(filling, ino, true);
        if (!err && is_named(filling, ino) && !differs_elsewhere(filling, ino))
            err = take_items(filling, ino, false);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int by_floor(const void *a, const void *b)
{
    return compare_keys(((const struct key_range *)a)->floor, ((const struct key_range *)b)->floor);
}

int fill_gaps(struct checker *checker, struct checked *version)
{
    if (!version->partner || !damaged_tree_has_real_gap(version, KEY_RANGE_ALL))
        return 0;
    struct filling filling = {version, version->partner->tree, checker->seed};
    int err = tree_walk(version->tree, &(struct tree_walker){.item = note_item}, &filling);
    array_sort(&filling.named, array_compare_numbers);
    for (size_t i = 0; !err && i < version->gaps.count; i++) {
        filling.gap = version->gaps.at[i].range;
        filling.has_filled = false;
        err = version->gaps.at[i].presumed_empty ? 0 : fill_gap(&filling);
        if (!err && filling.has_filled && !damaged_tree_is_uncertain(version, filling.gap))
            err = array_push(&version->uncertain, filling.gap);
        array_sort(&version->uncertain, by_floor);
    }
    array_free(&filling.named);
    return err;
}

void fill_renew_map(struct item *item, const struct page_map *older, uint64_t birth)
{
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    if (map_decode(&r, &map))
        return;
    uint64_t same = map_same_slots(&map, older);
    for (uint64_t slots = map.present; slots; slots &= slots - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(slots);
        map.page[slot].birth = same & map_bit(slot) ? older->page[slot].birth : birth;
    }
    struct writer w = writer_on(item->value, VALUE_MAX);
    map_encode(&w, &map);
    item->size = writer_size(&w);
}
