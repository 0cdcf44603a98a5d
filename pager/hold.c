#include "pager/hold.h"

#include "pager/share.h"

/* The counts of one segment, in planes like those of the shares tree. */
struct holds {
    struct table_link link;
    size_t planes;
    uint64_t plane[];
};

static struct holds *find(const struct store *store, uint64_t segment)
{
    struct table_link *link = table_find(&store->reclaim.holds, hash_number(segment));
    return link ? container_of(link, struct holds, link) : NULL;
}

uint64_t hold_bits(const struct store *store, uint64_t segment)
{
    const struct holds *holds = find(store, segment);
    uint64_t bits = 0;
    for (size_t k = 0; holds && k < holds->planes; k++)
        bits |= holds->plane[k];
    return bits;
}

bool hold_is_possible(const struct store *store, struct extent extent)
{
    while (extent.count) {
        uint64_t segment;
        uint64_t pages = share_take_segment(&extent, &segment);
        pages &= ~space_live_bits(&store->space, segment);
        if (pages && (pages & ~hold_bits(store, segment)))
            return false;
    }
    return true;
}

/* NULL if out of memory. */
static struct holds *add_plane(struct store *store, uint64_t segment, struct holds *old)
{
    size_t planes = old ? old->planes : 0;
    struct holds *holds = calloc(1, sizeof(*holds) + (planes + 1) * sizeof(uint64_t));
    if (!holds)
        return NULL;
    holds->planes = planes + 1;
    if (old) {
        memcpy(holds->plane, old->plane, planes * sizeof(uint64_t));
        table_remove(&store->reclaim.holds, &old->link);
        free(old);
    }
    table_insert(&store->reclaim.holds, &holds->link, hash_number(segment));
    return holds;
}

static int count_up(struct store *store, uint64_t segment, uint64_t carry)
{
    struct holds *holds = find(store, segment);
    uint64_t overflow = carry;
    for (size_t k = 0; holds && k < holds->planes; k++)
        overflow &= holds->plane[k];
    if (overflow)
        holds = add_plane(store, segment, holds);
    for (size_t k = 0; holds && k < holds->planes; k++) {
        holds->plane[k] ^= carry;
        carry &= ~holds->plane[k];
    }
    return holds ? 0 : -ENOMEM;
}

int hold_add(struct store *store, struct extent extent)
{
    for (struct extent rest = extent; rest.count;) {
        struct extent done = {extent.addr, extent.count - rest.count};
        uint64_t segment;
        uint64_t pages = share_take_segment(&rest, &segment);
        if (count_up(store, segment, pages)) {
            hold_drop(store, done);
            return -ENOMEM;
        }
    }
    return 0;
}

/* Returns the pages that are still held. */
static uint64_t count_down(struct store *store, uint64_t segment, uint64_t borrow)
{
    struct holds *holds = find(store, segment);
    uint64_t left = 0;
    assert(holds);
    for (size_t k = 0; k < holds->planes; k++) {
        holds->plane[k] ^= borrow;
        borrow &= holds->plane[k];
        left |= holds->plane[k];
    }
    assert(!borrow);
    if (!left) {
        table_remove(&store->reclaim.holds, &holds->link);
        free(holds);
    }
    return left;
}

void hold_drop(struct store *store, struct extent extent)
{
    while (extent.count) {
        uint64_t segment;
        uint64_t pages = share_take_segment(&extent, &segment);
        pages &= ~count_down(store, segment, pages);
        for (pages &= ~space_live_bits(&store->space, segment); pages;)
            reclaim_after_checkpoints(store, share_take_run(segment, &pages));
    }
}

void hold_forget_all(struct reclaim *reclaim)
{
    table_each (link, &reclaim->holds)
        free(container_of(link, struct holds, link));
    table_clear(&reclaim->holds);
}
