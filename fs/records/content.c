#include "fs/records/content.h"

#include "pager/data.h"
#include "pager/share.h"

/* Ample for listing a run of pages that dies while an old version has it. */
#define DEATH_BYTES 40

static struct key map_key(uint64_t ino, uint64_t page)
{
    return item_key(ino, ITEM_MAP, page / MAP_PAGES);
}

static struct key inline_key(uint64_t ino)
{
    return item_key(ino, ITEM_INLINE, 0);
}

/* How many runs of committed pages there are in these slots, that were born by commit `seq`. */
static uint64_t count_runs(const struct page_map *map, uint64_t slots, uint64_t seq)
{
    uint64_t runs = 0;
    struct extent run;
    for (slots &= map_born_slots(map); slots;)
        runs += map->page[map_take_run(map, &slots, &run)].birth <= seq;
    return runs;
}

/* What the commit will write in other trees than the files'. It is promised with the next edit. */
static void expect_bytes(struct txn *txn, uint64_t bytes)
{
    txn->workspace.bytes += bytes;
}

/* 1 if there is an inline page, 0 if not. */
static int get_inline(const struct overlay *sees, uint64_t ino, struct item *item)
{
    int err = overlay_get(sees, inline_key(ino), item);
    if (err)
        return err == -ENOENT ? 0 : err;
    return 1;
}

static int find_pages(const struct overlay *sees, uint64_t ino, uint64_t first, size_t count,
                      struct page_ref *refs)
{
    struct page_map map;
    for (size_t i = 0; i < count; i++) {
        unsigned slot = (first + i) % MAP_PAGES;
        int err = i == 0 || slot == 0 ? overlay_map(sees, map_key(ino, first + i), &map) : 0;
        if (err)
            return err;
        refs[i] = map.present & map_bit(slot) ? map.page[slot] : (struct page_ref){0};
    }
    return 0;
}

int content_read(const struct overlay *sees, uint64_t ino, uint64_t first, size_t count,
                 uint8_t *bytes, bool may_unlock)
{
    assert(count > 0 && count <= IO_PAGES_MAX);
    struct store *store = sees->base->store;
    struct page_ref refs[IO_PAGES_MAX];
    struct item item;
    int err = find_pages(sees, ino, first, count, refs);
    int has_inline = !err && first == 0 && !refs[0].addr ? get_inline(sees, ino, &item) : 0;
    if (err || has_inline < 0)
        return err ? err : has_inline;
    if (may_unlock) {
        store_unlock(store);
        err = data_try_read(store, refs, count, bytes) ? 0 : -EAGAIN;
        store_lock(store);
    } else {
        err = data_read(store, refs, count, bytes);
    }
    if (!err && has_inline)
        memcpy(bytes, item.value, item.size);
    return err;
}

static int next_map(const struct overlay *sees, uint64_t ino, uint64_t page, uint64_t last_page,
                    uint64_t *first_page, struct page_map *map)
{
    struct item item;
    int err = overlay_seek(sees, map_key(ino, page), map_key(ino, last_page), &item);
    if (err)
        return err;
    *first_page = item.key.minor * MAP_PAGES;
    struct reader r = reader_on(item.value, item.size);
    return map_decode(&r, map);
}

static int seek(const struct overlay *sees, uint64_t ino, bool data, uint64_t *page, uint64_t end)
{
    struct item item;
    int has_inline = *page == 0 ? get_inline(sees, ino, &item) : 0;
    if (has_inline < 0 || (has_inline && data))
        return MIN(has_inline, 0);
    for (*page += (uint64_t)has_inline; *page < end;) {
        struct page_map map;
        uint64_t base;
        int err = next_map(sees, ino, *page, data ? end : *page, &base, &map);
        if (err == -ENOENT)
            return data ? -ENXIO : 0;
        if (err)
            return err;
        *page = MAX(*page, base);
        uint64_t wanted = (data ? map.present : ~map.present) >> *page % MAP_PAGES;
        if (wanted) {
            *page += (uint64_t)__builtin_ctzll(wanted);
            return 0;
        }
        *page = base + MAP_PAGES;
    }
    return data ? -ENXIO : 0;
}

int content_seek(const struct overlay *sees, uint64_t ino, bool data, uint64_t *page)
{
    return seek(sees, ino, data, page, FILE_SIZE_MAX / PAGE_BYTES);
}

int content_seek_hole_within(const struct overlay *sees, uint64_t ino, uint64_t *page, size_t count)
{
    return seek(sees, ino, false, page, *page + count);
}

static int drop_inline(struct txn *txn, struct inode *inode)
{
    struct item item;
    int has_inline = get_inline(&txn->sees, inode->ino, &item);
    if (has_inline <= 0)
        return has_inline;
    inode->pages--;
    return workspace_delete(&txn->workspace, inline_key(inode->ino));
}

/* As next_map(), and gives the slots that have pages from `*first` up to `end`. Steps past them. */
static int next_slots(const struct overlay *sees, uint64_t ino, uint64_t *first, uint64_t end,
                      struct page_map *map, uint64_t *slots)
{
    uint64_t base;
    int err = *first < end ? next_map(sees, ino, *first, end - 1, &base, map) : -ENOENT;
    if (err)
        return err;
    uint64_t from = MAX(*first, base);
    *first = MIN(end, base + MAP_PAGES);
    *slots = map->present & map_bits((unsigned)(from - base), (unsigned)(*first - from));
    return 0;
}

uint64_t content_room_to_clear(const struct overlay *sees, uint64_t ino, uint64_t start,
                               uint64_t end)
{
    uint64_t kept = store_newest_lasting(sees->base->store);
    uint64_t runs = 0;
    uint64_t slots;
    struct page_map map;
    for (uint64_t first = start / PAGE_BYTES;
         kept && !next_slots(sees, ino, &first, divide_up(end, PAGE_BYTES), &map, &slots);)
        runs += count_runs(&map, slots, kept);
    return runs * DEATH_BYTES / (NODE_ROOM / 4);
}

/* Makes holes of the pages from `first` up to `end`. */
static int punch(struct txn *txn, struct inode *inode, uint64_t first, uint64_t end)
{
    int err = first == 0 && end > 0 && inode->pages ? drop_inline(txn, inode) : 0;
    uint64_t kept = store_newest_lasting(txn->manager->store);
    struct page_map map;
    uint64_t slots;
    while (!err && !(err = next_slots(&txn->sees, inode->ino, &first, end, &map, &slots))) {
        inode->pages -= map_count(slots);
        expect_bytes(txn, kept ? count_runs(&map, slots, kept) * DEATH_BYTES : 0);
        err = slots ? workspace_punch(&txn->workspace, map_key(inode->ino, first - 1), slots) : 0;
    }
    return err == -ENOENT ? 0 : err;
}

static int store_inline(struct txn *txn, struct inode *inode, const uint8_t *page)
{
    size_t size = inode->size;
    while (size > 0 && !page[size - 1])
        size--;
    int err = punch(txn, inode, 0, 1);
    inode->pages++;
    return err ? err : workspace_put(&txn->workspace, inline_key(inode->ino), page, size);
}

/* Stores whole pages. */
static int store_pages(struct txn *txn, struct inode *inode, uint64_t first, size_t count,
                       const uint8_t *bytes)
{
    if (first == 0 && inode->size <= INLINE_MAX)
        return store_inline(txn, inode, bytes);
    int err = first == 0 && inode->pages ? drop_inline(txn, inode) : 0;
    while (!err && count > 0) {
        unsigned slot = first % MAP_PAGES;
        unsigned part = (unsigned)MIN(count, MAP_PAGES - slot);
        struct key key = map_key(inode->ino, first);
        struct page_map map;
        err = overlay_map(&txn->sees, key, &map);
        if (err)
            return err;
        inode->pages += (uint64_t)__builtin_popcountll(map_bits(slot, part) & ~map.present);
        expect_bytes(txn, count_runs(&map, map_bits(slot, part), UINT64_MAX) * DEATH_BYTES);
        err = workspace_write(&txn->workspace, key, slot, part, bytes);
        first += part;
        count -= part;
        bytes += part * PAGE_BYTES;
    }
    return err;
}

/* A page with some new bytes in it; zeros if there is no `data`. */
static int blend(struct txn *txn, const struct inode *inode, uint64_t offset, const uint8_t *data,
                 size_t size, uint8_t *page)
{
    int err = 0;
    if (inode->pages)
        err = content_read(&txn->sees, inode->ino, offset / PAGE_BYTES, 1, page, false);
    else
        memset(page, 0, PAGE_BYTES);
    if (data)
        memcpy(page + offset % PAGE_BYTES, data, size);
    else
        memset(page + offset % PAGE_BYTES, 0, size);
    return err;
}

int content_write(struct txn *txn, struct inode *inode, uint64_t offset, const uint8_t *data,
                  size_t size, const bool *skip)
{
    assert(size > 0 && offset + size <= inode->size);
    uint64_t first = offset / PAGE_BYTES;
    size_t head_size = offset % PAGE_BYTES ? MIN(size, PAGE_BYTES - offset % PAGE_BYTES) : 0;
    size_t tail_size = (size - head_size) % PAGE_BYTES;
    size_t tail_at = size - tail_size;

    /* Read first: a damaged page then fails the write, and not the whole transaction. */
    uint8_t head[PAGE_BYTES];
    uint8_t tail[PAGE_BYTES];
    int err = head_size ? blend(txn, inode, offset, data, head_size, head) : 0;
    if (!err && tail_size)
        err = blend(txn, inode, offset + tail_at, data + tail_at, tail_size, tail);

    if (!err && head_size)
        err = store_pages(txn, inode, first, 1, head);
    for (size_t at = head_size, count; !err && at < tail_at; at += count * PAGE_BYTES) {
        size_t index = (offset + at) / PAGE_BYTES - first;
        count = 1;
        if (skip && skip[index])
            continue;
        while (at + count * PAGE_BYTES < tail_at && !(skip && skip[index + count]))
            count++;
        err = store_pages(txn, inode, first + index, count, data + at);
    }
    if (!err && tail_size)
        err = store_pages(txn, inode, (offset + tail_at) / PAGE_BYTES, 1, tail);
    return err;
}

/* Within one map. */
static int share_part(struct txn *txn, struct inode *inode, uint64_t first, struct page_map *wanted,
                      unsigned *count)
{
    struct key key = map_key(inode->ino, first);
    unsigned slot = first % MAP_PAGES;
    wanted->present = 0;
    for (unsigned i = slot; i < slot + *count; i++)
        wanted->present |= wanted->page[i].addr ? map_bit(i) : 0;
    uint64_t refused =
        wanted->present & ~workspace_sharable(&txn->workspace, wanted, wanted->present);
    *count = refused ? (unsigned)__builtin_ctzll(refused) - slot : *count;
    if (!*count)
        return 0;
    uint64_t slots = map_bits(slot, *count);
    struct page_map had;
    int err = first == 0 && inode->pages ? drop_inline(txn, inode) : 0;
    if (!err)
        err = overlay_map(&txn->sees, key, &had);
    if (err)
        return err;
    inode->pages += map_count(wanted->present & slots) - map_count(had.present & slots);
    expect_bytes(txn, count_runs(&had, slots, UINT64_MAX) * DEATH_BYTES +
                          count_runs(wanted, slots, UINT64_MAX) * 2 * SHARE_ITEM_BYTES);
    if (had.present & slots & ~wanted->present)
        err = workspace_punch(&txn->workspace, key, had.present & slots & ~wanted->present);
    return err ? err : workspace_share(&txn->workspace, key, wanted, wanted->present & slots);
}

int content_share(struct txn *txn, struct inode *inode, uint64_t first, const struct overlay *from,
                  uint64_t from_ino, uint64_t from_first, uint64_t *count)
{
    struct item item;
    int has_inline = from_first == 0 ? get_inline(from, from_ino, &item) : 0;
    int err = MIN(has_inline, 0);
    uint64_t done = 0;
    for (bool more = !has_inline; !err && more && done < *count;) {
        struct page_map wanted;
        unsigned slot = (first + done) % MAP_PAGES;
        unsigned asked = (unsigned)MIN(*count - done, MAP_PAGES - slot);
        unsigned part = asked;
        err = find_pages(from, from_ino, from_first + done, asked, &wanted.page[slot]);
        if (!err)
            err = share_part(txn, inode, first + done, &wanted, &part);
        done += part;
        more = part == asked;
    }
    *count = done;
    return err;
}

/* Zeroes bytes within one page, unless it is a hole. */
static int clear_part(struct txn *txn, struct inode *inode, uint64_t start, uint64_t end)
{
    uint64_t index = start / PAGE_BYTES;
    struct page_ref ref = {0};
    struct item item;
    int err = start < end ? find_pages(&txn->sees, inode->ino, index, 1, &ref) : 0;
    if (err || start >= end)
        return err;
    int has_data = ref.addr ? 1 : 0;
    if (!has_data && index == 0)
        has_data = get_inline(&txn->sees, inode->ino, &item);
    if (has_data <= 0)
        return has_data;
    uint8_t page[PAGE_BYTES];
    err = blend(txn, inode, start, NULL, end - start, page);
    return err ? err : store_pages(txn, inode, index, 1, page);
}

int content_clear(struct txn *txn, struct inode *inode, uint64_t start, uint64_t end)
{
    uint64_t first = divide_up(start, PAGE_BYTES);
    uint64_t last = end / PAGE_BYTES;
    int err = clear_part(txn, inode, start, MIN(end, first * PAGE_BYTES));
    if (!err && last >= first)
        err = clear_part(txn, inode, last * PAGE_BYTES, end);
    return err ? err : punch(txn, inode, first, last);
}

int content_resize(struct txn *txn, struct inode *inode, uint64_t size)
{
    uint64_t end = divide_up(inode->size, PAGE_BYTES) * PAGE_BYTES;
    bool shrinks = size < inode->size;
    inode->size = size;
    return shrinks ? content_clear(txn, inode, size, end) : 0;
}
