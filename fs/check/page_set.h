/* Sets of page addresses. An address beyond the limit is never in one. */
#pragma once

#include "pager/space.h"

struct page_set {
    uint64_t *words; /* laid out like the allocator's */
    uint64_t limit;
};

static inline uint64_t page_set_words(const struct page_set *set)
{
    return set->limit / SEGMENT_PAGES + 1;
}

/* Also empties a set that is in use. */
static inline int page_set_init(struct page_set *set, uint64_t limit)
{
    free(set->words);
    set->limit = limit;
    set->words = calloc(page_set_words(set), sizeof(uint64_t));
    return set->words ? 0 : -ENOMEM;
}

static inline bool page_set_has(const struct page_set *set, uint64_t addr)
{
    return addr < set->limit && (set->words[addr / SEGMENT_PAGES] >> addr % SEGMENT_PAGES & 1);
}

static inline void page_set_add(struct page_set *set, uint64_t addr)
{
    if (addr < set->limit)
        set->words[addr / SEGMENT_PAGES] |= UINT64_C(1) << addr % SEGMENT_PAGES;
}

/* Moves `*addr` to the first member from there on. False if there is none. */
static inline bool page_set_next(const struct page_set *set, uint64_t *addr)
{
    while (*addr < set->limit && !page_set_has(set, *addr))
        *addr += set->words[*addr / SEGMENT_PAGES] ? 1 : SEGMENT_PAGES - *addr % SEGMENT_PAGES;
    return *addr < set->limit;
}
