#include "pager/data.h"

#include "pager/syncer.h"

/* A shorter run waits in the cache, to join its neighbours or to go into a log record. */
#define DIRECT_MIN_PAGES 16

static size_t run_length(const struct page_ref *refs, size_t count)
{
    size_t length = 1;
    while (length < count && refs[length].addr == (refs->addr ? refs->addr + length : 0))
        length++;
    return length;
}

static int write_run(struct store *store, const uint8_t *bytes, size_t count, struct page_ref *refs)
{
    struct cache *cache = &store->cache;
    if (count < DIRECT_MIN_PAGES && !cache_stock(cache, count)) {
        for (size_t i = 0; i < count; i++) {
            struct page *page = cache_take(cache);
            memcpy(page->bytes, bytes + i * PAGE_BYTES, PAGE_BYTES);
            cache_add(cache, page, refs[i].addr);
            refs[i].sum = page->sum;
        }
        return 0;
    }
    for (size_t i = 0; i < count; i++)
        refs[i].sum = checksum(bytes + i * PAGE_BYTES, PAGE_BYTES);
    cache_forget(cache, (struct extent){refs->addr, count});
    int err = device_write(store->device, refs->addr, count, bytes);
    if (err)
        return store_fail(store, err, "writing the image");
    cache->written += count;
    syncer_notice(store);
    return 0;
}

int data_write(struct store *store, const uint8_t *bytes, size_t count, struct page_ref *refs)
{
    size_t missing = 0;
    for (size_t i = 0; i < count; i++)
        missing += !refs[i].addr;
    int err = store_is_writable(store) ? store_write_behind(store) : -EROFS;
    if (!err)
        err = space_ensure(&store->space, missing);
    for (size_t i = 0; !err && i < count;) {
        struct extent run = {refs[i].addr, run_length(refs + i, count - i)};
        if (!run.addr)
            err = space_allocate(&store->space, run.count, &run);
        for (size_t j = 0; !err && j < run.count; j++)
            refs[i + j].addr = run.addr + j;
        if (!err)
            err = write_run(store, bytes + i * PAGE_BYTES, run.count, refs + i);
        i += run.count;
    }
    return err;
}

static int read_run(struct device *device, const struct page_ref *refs, size_t count,
                    uint8_t *bytes)
{
    if (!refs->addr) {
        memset(bytes, 0, count * PAGE_BYTES);
        return 0;
    }
    int err = device_read(device, refs->addr, count, bytes);
    for (size_t i = 0; !err && i < count; i++)
        if (checksum(bytes + i * PAGE_BYTES, PAGE_BYTES) != refs[i].sum)
            err = -EBADMSG;
    return err;
}

static int read_page(struct store *store, struct page_ref ref, uint8_t *bytes)
{
    const struct page *page = cache_find(&store->cache, ref.addr);
    if (page && page->sum == ref.sum) {
        memcpy(bytes, page->bytes, PAGE_BYTES);
        return 0;
    }
    int err = read_run(store->device, &ref, 1, bytes);
    return err ? store_damaged(store, ref.addr, err) : 0;
}

int data_read(struct store *store, const struct page_ref *refs, size_t count, uint8_t *bytes)
{
    for (size_t i = 0, length; i < count; i += length) {
        length = run_length(refs + i, count - i);
        if (!cache_find(&store->cache, refs[i].addr) &&
            !read_run(store->device, refs + i, length, bytes + i * PAGE_BYTES))
            continue;
        /* Some are still in the cache, or one is bad: find out page by page. */
        for (size_t j = i; j < i + length; j++) {
            int err = read_page(store, refs[j], bytes + j * PAGE_BYTES);
            if (err)
                return err;
        }
    }
    return 0;
}

bool data_try_read(struct store *store, const struct page_ref *refs, size_t count, uint8_t *bytes)
{
    for (size_t i = 0, length; i < count; i += length) {
        length = run_length(refs + i, count - i);
        if (read_run(store->device, refs + i, length, bytes + i * PAGE_BYTES))
            return false;
    }
    return true;
}
