/*
 * The page cache: tree nodes, and data pages that are still to be written.
 *
 * 1. What is read from the device is checked against the pointer that led to it.
 * 2. A page leaves only in cache_trim(), cache_flush() and cache_forget(), or when its address is
 *    added again, so pointers to cached pages hold in between.
 * 3. A dirty page stays until it is written.
 */
#pragma once

#include "pager/base/table.h"
#include "pager/space.h"

/* Dirty pages are written in batches of about this many, adjacent ones in one call. */
#define CACHE_BATCH_PAGES 256

struct page {
    struct table_link by_addr;
    struct list link; /* on the cache's clean, dirty or spare list */
    uint64_t addr, sum;
    bool dirty;
    bool is_node;  /* checked as a tree node; worth keeping once written */
    bool unlogged; /* committed data that the next log record must carry or vouch for */
    _Alignas(16) uint8_t bytes[PAGE_BYTES];
};

struct cache {
    struct device *device;
    size_t limit; /* pages, drafts included */
    struct table pages;
    struct list clean; /* least recently used first */
    struct list dirty, spare;
    size_t dirty_count, spare_count, unlogged_count;
    size_t drafts;  /* pages that cache_take() gave out and that have no address yet */
    uint64_t epoch; /* grows whenever a page comes or goes, or a tree changes its shape */
    uint64_t hits, misses, written;
};

void cache_init(struct cache *cache, struct device *device, size_t limit);
void cache_destroy(struct cache *cache);

/* Makes sure that the next `count` calls of cache_take() succeed. */
int cache_stock(struct cache *cache, size_t count);

/* A draft: a page of undefined contents, until cache_add() or cache_give_back(). */
struct page *cache_take(struct cache *cache);
void cache_give_back(struct cache *cache, struct page *draft);

/* Makes a draft the dirty contents of `addr`, and checksums it. */
void cache_add(struct cache *cache, struct page *draft, uint64_t addr);

/* Whatever is cached for `addr`, or NULL. */
struct page *cache_find(const struct cache *cache, uint64_t addr);

/* Finds or reads the page; -EBADMSG if its checksum is not the pointer's. */
int cache_get(struct cache *cache, struct page_ref ref, struct page **page);

void cache_set_unlogged(struct cache *cache, struct page *page, bool unlogged);
void cache_forget(struct cache *cache, struct extent extent);

/* Writes every dirty page. After a failure, those not written are still dirty. */
int cache_flush(struct cache *cache);

/* Drops clean pages until the cache is within its limit. */
void cache_trim(struct cache *cache);
