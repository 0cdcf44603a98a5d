#include "pager/cache.h"

/* Spares keep the allocator off the write path. */
#define SPARE_MAX ((size_t)2 * CACHE_BATCH_PAGES)
/* What is left for reading, however many drafts there are. */
#define CLEAN_MIN 32

void cache_init(struct cache *cache, struct device *device, size_t limit)
{
    *cache = (struct cache){.device = device, .limit = limit};
    list_init(&cache->clean);
    list_init(&cache->dirty);
    list_init(&cache->spare);
}

static void free_all(struct list *pages)
{
    list_each (page, pages, struct page, link)
        free(page);
}

void cache_destroy(struct cache *cache)
{
    free_all(&cache->clean);
    free_all(&cache->dirty);
    free_all(&cache->spare);
    table_clear(&cache->pages);
}

static void add_spare(struct cache *cache, struct page *page)
{
    list_insert(cache->spare.next, &page->link);
    cache->spare_count++;
}

static void recycle(struct cache *cache, struct page *page)
{
    cache->epoch++;
    if (cache->spare_count < SPARE_MAX)
        add_spare(cache, page);
    else
        free(page);
}

int cache_stock(struct cache *cache, size_t count)
{
    while (cache->spare_count < count) {
        struct page *page = malloc(sizeof(*page));
        if (!page)
            return -ENOMEM;
        add_spare(cache, page);
    }
    return 0;
}

struct page *cache_take(struct cache *cache)
{
    assert(cache->spare_count > 0);
    struct page *page = container_of(cache->spare.next, struct page, link);
    list_remove(&page->link);
    cache->spare_count--;
    cache->drafts++;
    cache->epoch++;
    page->addr = 0;
    page->dirty = page->is_node = page->unlogged = false;
    return page;
}

void cache_give_back(struct cache *cache, struct page *draft)
{
    cache->drafts--;
    recycle(cache, draft);
}

void cache_set_unlogged(struct cache *cache, struct page *page, bool unlogged)
{
    cache->unlogged_count += (size_t)unlogged - (size_t)page->unlogged;
    page->unlogged = unlogged;
}

static void evict(struct cache *cache, struct page *page)
{
    cache_set_unlogged(cache, page, false);
    cache->dirty_count -= page->dirty;
    table_remove(&cache->pages, &page->by_addr);
    list_remove(&page->link);
    recycle(cache, page);
}

struct page *cache_find(const struct cache *cache, uint64_t addr)
{
    struct table_link *link = table_find(&cache->pages, hash_number(addr));
    return link ? container_of(link, struct page, by_addr) : NULL;
}

void cache_forget(struct cache *cache, struct extent extent)
{
    for (uint64_t i = 0; i < extent.count; i++) {
        struct page *page = cache_find(cache, extent.addr + i);
        if (page)
            evict(cache, page);
    }
}

static void insert(struct cache *cache, struct page *draft, uint64_t addr, bool dirty)
{
    draft->addr = addr;
    draft->dirty = dirty;
    cache->drafts--;
    cache->dirty_count += dirty;
    table_insert(&cache->pages, &draft->by_addr, hash_number(addr));
    list_insert(dirty ? &cache->dirty : &cache->clean, &draft->link);
}

void cache_add(struct cache *cache, struct page *draft, uint64_t addr)
{
    cache_forget(cache, (struct extent){addr, 1});
    draft->sum = checksum(draft->bytes, PAGE_BYTES);
    insert(cache, draft, addr, true);
}

int cache_get(struct cache *cache, struct page_ref ref, struct page **page)
{
    struct page *found = cache_find(cache, ref.addr);
    if (found) {
        cache->hits++;
        if (!found->dirty) {
            list_remove(&found->link);
            list_insert(&cache->clean, &found->link);
        }
        *page = found;
        return found->sum == ref.sum ? 0 : -EBADMSG;
    }
    cache->misses++;
    int err = cache_stock(cache, 1);
    if (err)
        return err;
    found = cache_take(cache);
    err = device_read(cache->device, ref.addr, 1, found->bytes);
    if (!err && checksum(found->bytes, PAGE_BYTES) != ref.sum)
        err = -EBADMSG;
    if (err) {
        cache_give_back(cache, found);
        return err;
    }
    found->sum = ref.sum;
    insert(cache, found, ref.addr, false);
    *page = found;
    return 0;
}

/* The kernel caches file data itself, so only nodes stay. */
static void written(struct cache *cache, struct page *page)
{
    if (!page->is_node) {
        evict(cache, page);
        return;
    }
    page->dirty = false;
    cache->dirty_count--;
    list_remove(&page->link);
    list_insert(&cache->clean, &page->link);
}

/* Writes the run of adjacent dirty pages that begins with the oldest one. */
static int write_run(struct cache *cache)
{
    struct iovec parts[CACHE_BATCH_PAGES];
    struct page *run[CACHE_BATCH_PAGES];
    struct page *page = container_of(cache->dirty.next, struct page, link);
    uint64_t addr = page->addr;
    int count = 0;
    do {
        run[count] = page;
        parts[count++] = (struct iovec){page->bytes, PAGE_BYTES};
        page = cache_find(cache, addr + (uint64_t)count);
    } while (page && page->dirty && count < CACHE_BATCH_PAGES);

    int err = cache->device->ops->write(cache->device, parts, count, addr * PAGE_BYTES);
    if (err)
        return err;
    cache->written += (uint64_t)count;
    for (int i = 0; i < count; i++)
        written(cache, run[i]);
    return 0;
}

int cache_flush(struct cache *cache)
{
    int err = 0;
    while (!err && cache->dirty_count)
        err = write_run(cache);
    return err;
}

void cache_trim(struct cache *cache)
{
    list_each (page, &cache->clean, struct page, link) {
        if (cache->pages.count + cache->drafts <= cache->limit ||
            cache->pages.count - cache->dirty_count <= CLEAN_MIN)
            break;
        evict(cache, page);
    }
}
