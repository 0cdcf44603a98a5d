#include "pager/share.h"

#include "pager/map.h"

_Static_assert(SEGMENT_PAGES == MAP_PAGES, "map_bits() serves for segments");

int share_decode(const struct item *item, struct shares *shares)
{
    size_t planes = item->size / 8;
    if (item->key.major || item->key.minor >= PAGE_ADDRESS_LIMIT / SEGMENT_PAGES ||
        item->size % 8 || planes == 0 || planes > SHARE_PLANES)
        return -EIO;
    *shares = (struct shares){.first = item->key.minor * SEGMENT_PAGES};
    for (size_t k = 0; k < planes; k++)
        shares->plane[k] = load64(item->value + 8 * k);
    return shares->plane[planes - 1] ? 0 : -EIO;
}

uint64_t share_count(const struct shares *shares, unsigned index)
{
    uint64_t count = 0;
    for (unsigned k = 0; k < SHARE_PLANES; k++)
        count |= (shares->plane[k] >> index & 1) << k;
    return count;
}

int share_read(struct store *store, uint64_t segment, struct shares *shares)
{
    struct item item;
    *shares = (struct shares){.first = segment * SEGMENT_PAGES};
    int err = tree_get(&store->shares, (struct key){0, segment}, &item);
    if (err)
        return err == -ENOENT ? 0 : err;
    return share_decode(&item, shares);
}

static int put(struct store *store, const struct shares *shares)
{
    uint8_t value[sizeof(shares->plane)];
    size_t size = 0;
    for (size_t k = 0; k < SHARE_PLANES; k++) {
        save64(value + 8 * k, shares->plane[k]);
        size = shares->plane[k] ? 8 * (k + 1) : size;
    }
    struct key key = {0, shares->first / SEGMENT_PAGES};
    return size ? tree_put(&store->shares, key, value, size) : tree_delete(&store->shares, key);
}

uint64_t share_take_segment(struct extent *extent, uint64_t *segment)
{
    unsigned first = extent->addr % SEGMENT_PAGES;
    unsigned count = (unsigned)MIN(extent->count, SEGMENT_PAGES - first);
    *segment = extent->addr / SEGMENT_PAGES;
    extent->addr += count;
    extent->count -= count;
    return map_bits(first, count);
}

struct extent share_take_run(uint64_t segment, uint64_t *pages)
{
    unsigned first = (unsigned)__builtin_ctzll(*pages);
    uint64_t run = *pages & ~(*pages + map_bit(first));
    *pages &= ~run;
    return (struct extent){segment * SEGMENT_PAGES + first, map_count(run)};
}

static int add_owner(struct store *store, uint64_t segment, uint64_t pages)
{
    struct shares shares;
    uint64_t carry = pages;
    int err = share_read(store, segment, &shares);
    for (unsigned k = 0; carry && k < SHARE_PLANES; k++) {
        shares.plane[k] ^= carry;
        carry &= ~shares.plane[k];
    }
    if (!err)
        err = carry ? -EMLINK : put(store, &shares);
    store->tally.shared += err ? 0 : map_count(pages);
    return err;
}

int share_add(struct store *store, struct extent extent)
{
    int err = 0;
    while (!err && extent.count) {
        uint64_t segment;
        uint64_t pages = share_take_segment(&extent, &segment);
        err = add_owner(store, segment, pages);
    }
    return err;
}

int share_adopt(struct store *store, struct extent extent, bool *revived)
{
    int err = 0;
    while (!err && extent.count) {
        uint64_t segment;
        uint64_t pages = share_take_segment(&extent, &segment);
        uint64_t live = pages & space_live_bits(&store->space, segment);
        err = live ? add_owner(store, segment, live) : 0;
        *revived |= live != pages;
        for (pages &= ~live; !err && pages;)
            err = space_set_live(&store->space, share_take_run(segment, &pages), true);
    }
    return err;
}

int share_drop(struct store *store, uint64_t segment, uint64_t *pages)
{
    struct shares shares;
    int err = share_read(store, segment, &shares);
    uint64_t shared = 0;
    for (unsigned k = 0; k < SHARE_PLANES; k++)
        shared |= shares.plane[k] & *pages;
    if (err || !shared)
        return err;
    uint64_t borrow = shared;
    for (unsigned k = 0; k < SHARE_PLANES; k++) {
        shares.plane[k] ^= borrow;
        borrow &= shares.plane[k];
    }
    err = put(store, &shares);
    if (err)
        return err;
    *pages &= ~shared;
    store->tally.shared -= MIN(map_count(shared), store->tally.shared);
    return 0;
}

int share_total(struct store *store, uint64_t *total)
{
    struct item item;
    struct shares shares;
    int err;
    *total = 0;
    for (struct key at = KEY_FIRST; !(err = tree_seek(&store->shares, at, KEY_LAST, &item)) &&
                                    !(err = share_decode(&item, &shares));
         at = key_next(item.key))
        for (unsigned k = 0; k < item.size / 8; k++)
            *total += (uint64_t)__builtin_popcountll(shares.plane[k]) << k;
    return err == -ENOENT ? 0 : err;
}
