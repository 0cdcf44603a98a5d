/*
 * The allocator's live bits as a checkpoint saves them: a bitmap page for each group with anything
 * live, found through a chain of index pages. None of these pages is live itself, which spares
 * the map from describing its own changes; loading marks them busy.
 */
#pragma once

#include "pager/space.h"

struct store;

struct spacemap {
    ARRAY(struct page_ref) index; /* the last checkpoint's index pages */
};

/* The most pages that one save allocates. */
uint64_t spacemap_pages_max(const struct space *space);

int spacemap_load(struct store *store, struct page_ref first_index);

/* Leaves the new pages dirty in the cache. */
int spacemap_save(struct store *store, struct page_ref *first_index);

void spacemap_destroy(struct spacemap *spacemap);
