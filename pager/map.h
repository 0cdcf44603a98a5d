/*
 * Page maps: the items whose values point to data pages. One covers MAP_PAGES consecutive pages of
 * an object, stored as extents with a checksum for each page. The store owns the pages that its
 * maps point to, and frees each when no version needs it.
 */
#pragma once

#include "pager/space.h"

#define MAP_PAGES 64

/* The low byte of the major part of a map's key. The minor part is its first page / MAP_PAGES. */
#define MAP_KEY_TAG 0xffU

static inline bool key_is_map(struct key key)
{
    return (key.major & 0xff) == MAP_KEY_TAG;
}

/* Likewise, of the one item that each object has. The store counts those. */
#define OBJECT_KEY_TAG 3U

static inline bool key_is_object(struct key key)
{
    return (key.major & 0xff) == OBJECT_KEY_TAG;
}

static inline uint64_t map_bit(unsigned slot)
{
    return UINT64_C(1) << slot;
}

/* `count` slots, at least one, from `first`. */
static inline uint64_t map_bits(unsigned first, unsigned count)
{
    return UINT64_MAX >> (MAP_PAGES - count) << first;
}

static inline uint64_t map_count(uint64_t slots)
{
    return (uint64_t)__builtin_popcountll(slots);
}

struct page_map {
    uint64_t present; /* the slots of `page` that are set; the others are holes */
    struct page_ref page[MAP_PAGES];
};

/* A change to some slots. Changes to different slots merge, in any order. */
struct map_patch {
    uint64_t mask;
    struct page_map map; /* present only within the mask */
};

void map_encode(struct writer *w, const struct page_map *map);
void map_patch_encode(struct writer *w, const struct map_patch *patch);

/* These take all that is left in the reader; -EIO if it is malformed. */
int map_decode(struct reader *r, struct page_map *map);
int map_patch_decode(struct reader *r, struct map_patch *patch);

void map_apply(struct page_map *map, const struct map_patch *patch);

/* The patch that makes one into the other. It leaves alone the pages that both have. */
void map_diff(const struct page_map *from, const struct page_map *to, struct map_patch *patch);

/* The slots that the patch makes holes. */
static inline uint64_t map_patch_holes(const struct map_patch *patch)
{
    return patch->mask & ~patch->map.present;
}

/* The slots in which both have the very same page. */
uint64_t map_same_slots(const struct page_map *a, const struct page_map *b);

/* The slots whose pages have a birth. In a patch, those are shared and the others are new. */
uint64_t map_born_slots(const struct page_map *map);

/*
 * Takes the first run of adjacent pages of one birth out of `*slots`, which must be present and
 * not empty. Returns its first slot.
 */
unsigned map_take_run(const struct page_map *map, uint64_t *slots, struct extent *run);
