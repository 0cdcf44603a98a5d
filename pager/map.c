#include "pager/map.h"

unsigned map_take_run(const struct page_map *map, uint64_t *slots, struct extent *run)
{
    unsigned first = (unsigned)__builtin_ctzll(*slots);
    const struct page_ref *page = &map->page[first];
    unsigned count = 1;
    while (first + count < MAP_PAGES && (*slots & map_bit(first + count)) &&
           page[count].addr == page->addr + count && page[count].birth == page->birth)
        count++;
    *slots &= ~map_bits(first, count);
    *run = (struct extent){page->addr, count};
    return first;
}

void map_encode(struct writer *w, const struct page_map *map)
{
    for (uint64_t slots = map->present; slots;) {
        struct extent run;
        unsigned first = map_take_run(map, &slots, &run);
        put8(w, (uint8_t)first);
        put8(w, (uint8_t)run.count);
        put_varint(w, run.addr);
        put_varint(w, map->page[first].birth);
        for (unsigned i = 0; i < run.count; i++)
            put64(w, map->page[first + i].sum);
    }
}

int map_decode(struct reader *r, struct page_map *map)
{
    map->present = 0;
    for (unsigned end = 0; reader_left(r);) {
        unsigned first = get8(r);
        unsigned count = get8(r);
        uint64_t addr = get_varint(r);
        uint64_t birth = get_varint(r);
        if (first < end || count == 0 || first + count > MAP_PAGES || addr == 0 ||
            addr > PAGE_ADDRESS_LIMIT - count)
            return -EIO;
        for (unsigned i = 0; i < count; i++)
            map->page[first + i] =
                (struct page_ref){.addr = addr + i, .birth = birth, .sum = get64(r)};
        map->present |= map_bits(first, count);
        end = first + count;
    }
    return r->bad ? -EIO : 0;
}

void map_patch_encode(struct writer *w, const struct map_patch *patch)
{
    put64(w, patch->mask);
    map_encode(w, &patch->map);
}

int map_patch_decode(struct reader *r, struct map_patch *patch)
{
    patch->mask = get64(r);
    int err = map_decode(r, &patch->map);
    return !err && (patch->map.present & ~patch->mask) ? -EIO : err;
}

void map_apply(struct page_map *map, const struct map_patch *patch)
{
    map->present = (map->present & ~patch->mask) | patch->map.present;
    for (uint64_t slots = patch->map.present; slots; slots &= slots - 1) {
        int slot = __builtin_ctzll(slots);
        map->page[slot] = patch->map.page[slot];
    }
}

uint64_t map_same_slots(const struct page_map *a, const struct page_map *b)
{
    uint64_t same = 0;
    for (uint64_t both = a->present & b->present; both; both &= both - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(both);
        same |= a->page[slot].addr == b->page[slot].addr ? map_bit(slot) : 0;
    }
    return same;
}

void map_diff(const struct page_map *from, const struct page_map *to, struct map_patch *patch)
{
    *patch = (struct map_patch){(from->present | to->present) & ~map_same_slots(from, to), *to};
    patch->map.present &= patch->mask;
}

uint64_t map_born_slots(const struct page_map *map)
{
    uint64_t born = 0;
    for (uint64_t slots = map->present; slots; slots &= slots - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(slots);
        born |= map->page[slot].birth ? map_bit(slot) : 0;
    }
    return born;
}
