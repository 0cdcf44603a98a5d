#include "pager/spacemap.h"

#include "pager/store.h"

/* An index page holds a pointer to the next one, then pointers to this many bitmaps. */
#define INDEX_GROUPS (PAGE_BYTES / PAGE_REF_BYTES - 1)

uint64_t spacemap_pages_max(const struct space *space)
{
    uint64_t groups = space->groups.count + 1;
    return groups + divide_up(groups, INDEX_GROUPS);
}

static int read_map_page(struct store *store, struct page_ref ref, uint8_t *bytes)
{
    int err = space_claim(&store->space, (struct extent){ref.addr, 1});
    if (!err)
        err = device_read(store->device, ref.addr, 1, bytes);
    return !err && checksum(bytes, PAGE_BYTES) != ref.sum ? -EBADMSG : err;
}

static int load_word(struct space *space, uint64_t base, uint64_t word)
{
    while (word) {
        unsigned first = (unsigned)__builtin_ctzll(word);
        uint64_t gaps = ~(word >> first);
        unsigned count = gaps ? (unsigned)__builtin_ctzll(gaps) : 64;
        struct extent run = {base + first, count};
        int err = space_claim(space, run);
        if (!err)
            err = space_set_live(space, run, true);
        if (err)
            return err;
        word &= ~map_bits(first, count);
    }
    return 0;
}

static int load_group(struct store *store, uint64_t number, struct page_ref ref)
{
    struct space *space = &store->space;
    uint8_t bitmap[PAGE_BYTES];
    uint64_t base = number * GROUP_PAGES;
    int err = base < space->length ? space_cover(space, base + 1) : -EUCLEAN;
    if (!err)
        err = read_map_page(store, ref, bitmap);
    for (size_t i = 0; !err && i < GROUP_SEGMENTS; i++)
        err = load_word(space, base + i * SEGMENT_PAGES, load64(bitmap + i * 8));
    if (err)
        return err;
    space->groups.at[number]->saved = ref;
    space->groups.at[number]->changed = false;
    return 0;
}

int spacemap_load(struct store *store, struct page_ref first_index)
{
    uint64_t group = 0;
    for (struct page_ref next = first_index; next.addr;) {
        uint8_t index[PAGE_BYTES];
        int err = read_map_page(store, next, index); /* refuses a cycle: the page is busy */
        if (!err)
            err = array_push(&store->spacemap.index, next);
        if (err)
            return err;
        struct reader r = reader_on(index, PAGE_BYTES);
        next = get_page_ref(&r);
        for (size_t i = 0; i < INDEX_GROUPS; i++, group++) {
            struct page_ref bitmap = get_page_ref(&r);
            err = bitmap.addr ? load_group(store, group, bitmap) : 0;
            if (err)
                return err;
        }
    }
    return 0;
}

static int write_map_page(struct store *store, const uint8_t *bytes, struct page_ref *ref)
{
    struct extent home;
    int err = store_write_behind(store);
    if (!err)
        err = cache_stock(&store->cache, 1);
    if (!err)
        err = space_allocate(&store->space, 1, &home);
    if (err)
        return err;
    struct page *page = cache_take(&store->cache);
    memcpy(page->bytes, bytes, PAGE_BYTES);
    cache_add(&store->cache, page, home.addr);
    *ref = (struct page_ref){.addr = home.addr, .birth = store->seq, .sum = page->sum};
    return 0;
}

static int save_group(struct store *store, struct space_group *group)
{
    uint8_t bitmap[PAGE_BYTES];
    uint64_t any = 0;
    for (size_t i = 0; i < GROUP_SEGMENTS; i++) {
        save64(bitmap + i * 8, group->live[i]);
        any |= group->live[i];
    }
    if (group->saved.addr)
        reclaim_after_checkpoints(store, (struct extent){group->saved.addr, 1});
    group->saved = (struct page_ref){0};
    group->changed = false;
    return any ? write_map_page(store, bitmap, &group->saved) : 0;
}

int spacemap_save(struct store *store, struct page_ref *first_index)
{
    struct spacemap *map = &store->spacemap;
    for (size_t i = 0; i < map->index.count; i++)
        reclaim_after_checkpoints(store, (struct extent){map->index.at[i].addr, 1});
    map->index.count = 0;

    /* From the last index page to the first, since each holds the checksum of the next. */
    size_t groups = store->space.groups.count;
    *first_index = (struct page_ref){0};
    for (size_t page = divide_up(groups, INDEX_GROUPS); page-- > 0;) {
        uint8_t index[PAGE_BYTES] = {0};
        struct writer w = writer_on(index, PAGE_BYTES);
        put_page_ref(&w, *first_index);
        int err = 0;
        for (size_t i = page * INDEX_GROUPS; !err && i < MIN(groups, (page + 1) * INDEX_GROUPS);
             i++) {
            struct space_group *group = store->space.groups.at[i];
            err = group->changed ? save_group(store, group) : 0;
            put_page_ref(&w, group->saved);
        }
        if (!err)
            err = write_map_page(store, index, first_index);
        if (!err)
            err = array_push(&map->index, *first_index);
        if (err)
            return err;
    }
    return 0;
}

void spacemap_destroy(struct spacemap *spacemap)
{
    array_free(&spacemap->index);
}
