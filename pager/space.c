#include "pager/space.h"

#define GROWTH_MIN_PAGES (MIB / PAGE_BYTES)
#define GROWTH_MAX_PAGES (32 * MIB / PAGE_BYTES)

/* Scattered free pages stay with the image up to an eighth of the busy ones, and this many. */
#define SPARE_PAGES (2 * MIB / PAGE_BYTES)

static_assert(SEGMENT_PAGES * PAGE_BYTES == DEVICE_GRAIN, "the host can take a segment back whole");

static struct space_group *group_of(const struct space *space, uint64_t segment)
{
    return space->groups.at[segment / GROUP_SEGMENTS];
}

static uint64_t *busy_word(const struct space *space, uint64_t segment)
{
    return &group_of(space, segment)->busy[segment % GROUP_SEGMENTS];
}

static uint64_t *live_word(const struct space *space, uint64_t segment)
{
    return &group_of(space, segment)->live[segment % GROUP_SEGMENTS];
}

static uint64_t *backed_word(const struct space *space, uint64_t segment)
{
    return &group_of(space, segment)->backed[segment % GROUP_SEGMENTS];
}

static uint64_t *absent_word(const struct space *space, uint64_t segment)
{
    return &group_of(space, segment)->absent[segment % GROUP_SEGMENTS];
}

static bool has_words(const struct space *space, uint64_t segment)
{
    return segment < space->groups.count * GROUP_SEGMENTS;
}

/* The bits of `segment` that stand for pages from `start` up to `end`. */
static uint64_t bits_between(uint64_t segment, uint64_t start, uint64_t end)
{
    uint64_t base = segment * SEGMENT_PAGES;
    start = MAX(start, base);
    end = MIN(end, base + SEGMENT_PAGES);
    return start < end ? UINT64_MAX >> (SEGMENT_PAGES - (end - start)) << (start - base) : 0;
}

static uint64_t bits_of(uint64_t segment, struct extent extent)
{
    return bits_between(segment, extent.addr, extent.addr + extent.count);
}

static uint64_t first_segment(struct extent extent)
{
    return extent.addr / SEGMENT_PAGES;
}

static uint64_t end_segment(struct extent extent)
{
    return divide_up(extent.addr + extent.count, SEGMENT_PAGES);
}

static uint64_t free_bits(const struct space *space, uint64_t segment)
{
    uint64_t busy = has_words(space, segment) ? *busy_word(space, segment) : 0;
    return ~busy & bits_between(segment, space->first, space->capacity);
}

static uint64_t available_bits(const struct space *space, uint64_t segment)
{
    return has_words(space, segment) ? free_bits(space, segment) & *backed_word(space, segment) : 0;
}

/* The free pages for which an earlier mount may have left room on the host. */
static uint64_t inherited_bits(const struct space *space, uint64_t segment)
{
    uint64_t known =
        has_words(space, segment) ? *backed_word(space, segment) | *absent_word(space, segment) : 0;
    return free_bits(space, segment) & ~known &
           bits_between(segment, 0, MIN(space->inherited, space->length));
}

static bool is_unused(const struct space *space, uint64_t segment)
{
    return available_bits(space, segment) == UINT64_MAX;
}

/* The only writer of `busy` and `backed`, so the only keeper of invariant 3. */
static void set_segment(struct space *space, uint64_t segment, uint64_t busy, uint64_t backed)
{
    struct space_group *group = group_of(space, segment);
    int before = __builtin_popcountll(available_bits(space, segment));
    space->busy += __builtin_popcountll(busy) - __builtin_popcountll(*busy_word(space, segment));
    *busy_word(space, segment) = busy;
    *backed_word(space, segment) = backed;
    *absent_word(space, segment) &= ~backed & ~busy;
    int change = __builtin_popcountll(available_bits(space, segment)) - before;
    group->available += change;
    space->available += change;
}

static void set_busy(struct space *space, struct extent extent, bool busy)
{
    for (uint64_t s = first_segment(extent); s < end_segment(extent); s++) {
        uint64_t word = *busy_word(space, s);
        uint64_t bits = bits_of(s, extent);
        set_segment(space, s, busy ? word | bits : word & ~bits, *backed_word(space, s));
    }
}

static void set_absent(struct space *space, uint64_t segment, uint64_t bits)
{
    if (!has_words(space, segment))
        return;
    set_segment(space, segment, *busy_word(space, segment), *backed_word(space, segment) & ~bits);
    *absent_word(space, segment) |= bits;
}

void space_init(struct space *space, struct device *device, uint64_t first, uint64_t capacity,
                uint64_t length)
{
    *space = (struct space){
        .device = device,
        .first = first,
        .capacity = capacity,
        .length = MIN(length, capacity),
        .inherited = MIN(length, capacity),
        .first_unbacked = first / SEGMENT_PAGES,
        .has_gained = true,
    };
}

void space_destroy(struct space *space)
{
    for (size_t i = 0; i < space->groups.count; i++)
        free(space->groups.at[i]);
    array_free(&space->groups);
}

int space_cover(struct space *space, uint64_t pages)
{
    while (space->groups.count < divide_up(pages, GROUP_PAGES)) {
        struct space_group *group = calloc(1, sizeof(*group));
        if (!group || array_push(&space->groups, group)) {
            free(group);
            return -ENOMEM;
        }
    }
    return 0;
}

bool space_contains(const struct space *space, struct extent extent)
{
    return extent.addr >= space->first && extent.addr < space->length &&
           extent.count <= space->length - extent.addr;
}

static bool is_covered(const struct space *space, struct extent extent)
{
    return space_contains(space, extent) &&
           extent.addr + extent.count <= space->groups.count * GROUP_PAGES;
}

bool space_is_live(const struct space *space, uint64_t addr)
{
    return is_covered(space, (struct extent){addr, 1}) &&
           (*live_word(space, addr / SEGMENT_PAGES) >> addr % SEGMENT_PAGES & 1);
}

uint64_t space_live_bits(const struct space *space, uint64_t segment)
{
    return has_words(space, segment) ? *live_word(space, segment) : 0;
}

bool space_next_free(const struct space *space, uint64_t *addr)
{
    for (*addr = MAX(*addr, space->first); space_contains(space, (struct extent){*addr, 1});) {
        uint64_t segment = *addr / SEGMENT_PAGES;
        uint64_t free = free_bits(space, segment) >> *addr % SEGMENT_PAGES;
        if (free & 1)
            return true;
        *addr = free ? *addr + (uint64_t)__builtin_ctzll(free) : (segment + 1) * SEGMENT_PAGES;
    }
    return false;
}

/* The pages that backing the segment would make available. */
static uint64_t unbacked_bits(const struct space *space, uint64_t segment)
{
    if (bits_of(segment, space->releasing))
        return 0;
    return free_bits(space, segment) & ~available_bits(space, segment);
}

static int back(struct space *space, uint64_t start, uint64_t count)
{
    struct extent extent = {start, MIN(count, space->capacity - start)};
    int err = space_cover(space, start + extent.count);
    if (!err)
        err = space->device->ops->reserve(space->device, start * PAGE_BYTES,
                                          extent.count * PAGE_BYTES);
    if (err)
        return err;
    space->length = MAX(space->length, start + extent.count);
    space->has_gained = true;
    for (uint64_t s = first_segment(extent); s < end_segment(extent); s++)
        set_segment(space, s, *busy_word(space, s), *backed_word(space, s) | bits_of(s, extent));
    return 0;
}

/* Backs the lowest segments first, several at a time until the host refuses that. */
static int grow(struct space *space, uint64_t pages)
{
    uint64_t end = divide_up(space->capacity, SEGMENT_PAGES);
    uint64_t growth = MIN(MAX(space->busy / 8, GROWTH_MIN_PAGES), GROWTH_MAX_PAGES);
    bool singly = false;
    for (uint64_t s = space->first_unbacked; s < end && space->available < pages;) {
        if (!unbacked_bits(space, s)) {
            space->first_unbacked += space->first_unbacked == s;
            s++;
            continue;
        }
        uint64_t most = singly ? 1 : MAX(pages - space->available, growth) / SEGMENT_PAGES;
        uint64_t count = 1;
        while (count < most && s + count < end && unbacked_bits(space, s + count))
            count++;
        int err = back(space, s * SEGMENT_PAGES, count * SEGMENT_PAGES);
        if (err && (err != -ENOSPC || singly))
            return err;
        singly |= err != 0;
    }
    return space->available < pages ? -ENOSPC : 0;
}

/* The first page from this one on for which the host may still have room set aside. */
static uint64_t skip_holes(const struct space *space, uint64_t addr)
{
    struct device *device = space->device;
    if (!device->ops->skip_holes)
        return addr;
    return device->ops->skip_holes(device, addr * PAGE_BYTES) / PAGE_BYTES;
}

/* A segment that the host refuses may have room between its holes. */
static int adopt_segment(struct space *space, uint64_t segment, uint64_t *holes_end)
{
    uint64_t base = segment * SEGMENT_PAGES;
    *holes_end = base < *holes_end ? *holes_end : skip_holes(space, base);
    int err = *holes_end >= base + SEGMENT_PAGES ? 0 : back(space, base, SEGMENT_PAGES);
    for (uint64_t bits = inherited_bits(space, segment); err == -ENOSPC && bits; bits &= bits - 1) {
        uint64_t addr = base + (uint64_t)__builtin_ctzll(bits);
        *holes_end = addr < *holes_end ? *holes_end : skip_holes(space, addr);
        int refusal = addr < *holes_end ? 0 : back(space, addr, 1);
        err = refusal ? refusal : err;
    }
    if (err && err != -ENOSPC)
        return err;
    set_absent(space, segment, inherited_bits(space, segment));
    return 0;
}

/*
 * Backs pages that an earlier mount left on the host, which even a full one allows. Asks about
 * each only once, since a refusal can take the host long.
 */
static int adopt(struct space *space, uint64_t pages)
{
    uint64_t end = divide_up(MIN(space->inherited, space->length), SEGMENT_PAGES);
    uint64_t holes_end = 0;
    int err = 0;
    for (uint64_t s = space->first_unbacked; !err && s < end && space->available < pages; s++)
        if (inherited_bits(space, s) & unbacked_bits(space, s))
            err = adopt_segment(space, s, &holes_end);
    return !err && space->available < pages ? -ENOSPC : err;
}

static bool fits_capacity(const struct space *space, uint64_t pages)
{
    return pages <= space->capacity - space->first - space->busy;
}

int space_ensure(struct space *space, uint64_t pages)
{
    if (pages <= space->available)
        return 0;
    if (!fits_capacity(space, pages))
        return -ENOSPC;
    int err = grow(space, pages);
    return err == -ENOSPC ? adopt(space, pages) : err;
}

uint64_t space_shortfall(const struct space *space, uint64_t pages)
{
    if (!fits_capacity(space, pages))
        return 0;
    uint64_t end = divide_up(space->capacity, SEGMENT_PAGES);
    uint64_t asked = 0;
    for (uint64_t s = space->first_unbacked, got = space->available; s < end && got < pages; s++) {
        got += __builtin_popcountll(unbacked_bits(space, s));
        asked += unbacked_bits(space, s) ? SEGMENT_PAGES : 0;
    }
    return asked;
}

/* The first available page at or after the cursor, wrapping round. There is one. */
static uint64_t next_available(const struct space *space)
{
    uint64_t end = space->groups.count * GROUP_SEGMENTS;
    uint64_t s = space->cursor / SEGMENT_PAGES;
    uint64_t eligible = UINT64_MAX << space->cursor % SEGMENT_PAGES;
    for (;; eligible = UINT64_MAX) {
        if (s >= end) {
            s = 0;
        } else if (!group_of(space, s)->available) {
            s += GROUP_SEGMENTS - s % GROUP_SEGMENTS;
        } else {
            uint64_t bits = available_bits(space, s) & eligible;
            if (bits)
                return s * SEGMENT_PAGES + (uint64_t)__builtin_ctzll(bits);
            s++;
        }
    }
}

/*
 * The host caches a whole, aligned segment in one piece, which is much quicker. Looks only so far.
 */
static bool find_whole_segment(struct space *space, uint64_t *start)
{
    uint64_t end = space->groups.count * GROUP_SEGMENTS;
    for (uint64_t tries = MIN(end, GROUP_SEGMENTS); tries > 0; tries--) {
        space->segment_cursor = (space->segment_cursor + 1) % end;
        if (is_unused(space, space->segment_cursor)) {
            *start = space->segment_cursor * SEGMENT_PAGES;
            return true;
        }
    }
    return false;
}

int space_allocate(struct space *space, uint64_t wanted, struct extent *extent)
{
    int err = space_ensure(space, 1);
    if (err)
        return err;
    uint64_t start;
    if (wanted == SEGMENT_PAGES && find_whole_segment(space, &start)) {
        *extent = (struct extent){start, SEGMENT_PAGES};
        set_busy(space, *extent, true);
        return 0;
    }
    start = next_available(space);
    uint64_t limit = MIN(start + wanted, space->groups.count * GROUP_PAGES);
    uint64_t end = start;
    while (end < limit) {
        uint64_t s = end / SEGMENT_PAGES;
        uint64_t taken = ~available_bits(space, s) & bits_between(s, end, limit);
        if (taken) {
            end = s * SEGMENT_PAGES + (uint64_t)__builtin_ctzll(taken);
            break;
        }
        end = MIN((s + 1) * SEGMENT_PAGES, limit);
    }
    *extent = (struct extent){start, end - start};
    set_busy(space, *extent, true);
    space->cursor = end;
    return 0;
}

int space_claim(struct space *space, struct extent extent)
{
    if (!space_contains(space, extent))
        return -EUCLEAN;
    int err = space_cover(space, extent.addr + extent.count);
    if (err)
        return err;
    for (uint64_t s = first_segment(extent); s < end_segment(extent); s++)
        if (*busy_word(space, s) & bits_of(s, extent))
            return -EUCLEAN;
    set_busy(space, extent, true);
    return 0;
}

void space_free(struct space *space, struct extent extent)
{
    assert(is_covered(space, extent));
    uint64_t available = space->available;
    set_busy(space, extent, false);
    space->has_gained = true;
    if (space->available < available + extent.count)
        space->first_unbacked = MIN(space->first_unbacked, first_segment(extent));
}

int space_set_live(struct space *space, struct extent extent, bool live)
{
    if (!is_covered(space, extent))
        return -EUCLEAN;
    for (uint64_t s = first_segment(extent); s < end_segment(extent); s++) {
        uint64_t may_change =
            live ? *busy_word(space, s) & ~*live_word(space, s) : *live_word(space, s);
        if (bits_of(s, extent) & ~may_change)
            return -EUCLEAN;
    }
    for (uint64_t s = first_segment(extent); s < end_segment(extent); s++) {
        *live_word(space, s) ^= bits_of(s, extent);
        group_of(space, s)->changed = true;
    }
    space->live = live ? space->live + extent.count : space->live - extent.count;
    return 0;
}

static bool is_bloated(const struct space *space, uint64_t keep)
{
    struct device *device = space->device;
    uint64_t fair = space->first + space->busy + space->busy / 8 + keep + SPARE_PAGES;
    return device->ops->footprint && device->ops->footprint(device) > fair * PAGE_BYTES;
}

/* The free pages of the segment, if they can go and the host may have room for any of them. */
static uint64_t releasable_bits(const struct space *space, uint64_t segment, uint64_t keep,
                                bool whole_only)
{
    uint64_t free = free_bits(space, segment);
    uint64_t available = available_bits(space, segment);
    if ((whole_only && free != UINT64_MAX) || !(available || inherited_bits(space, segment)))
        return 0;
    return space->available >= keep + (uint64_t)__builtin_popcountll(available) ? free : 0;
}

/* The page after the last of these; the segment's first if there is none. */
static uint64_t end_of_bits(uint64_t segment, uint64_t bits)
{
    return segment * SEGMENT_PAGES + (bits ? SEGMENT_PAGES - (uint64_t)__builtin_clzll(bits) : 0);
}

bool space_pick_release(struct space *space, uint64_t keep, uint64_t below)
{
    /* What is to be kept may lie in segments that this mount has not looked at yet. */
    if (space->releasing.count ||
        (space->is_hurried ? space->available < keep : adopt(space, keep) != 0))
        return false;
    /* No group covers what was written at the end of the image and never committed. */
    uint64_t covered = space->groups.count * GROUP_PAGES;
    if (covered < space->inherited) {
        space->releasing = (struct extent){covered, space->inherited - covered};
        space->inherited = covered;
        return true;
    }
    bool whole_only = space->is_hurried || !is_bloated(space, keep);
    uint64_t s = divide_up(MIN(below, covered), SEGMENT_PAGES);
    uint64_t bits = 0;
    while (!bits && s > 0) {
        s--;
        bits = releasable_bits(space, s, keep, whole_only) & ~*absent_word(space, s) &
               bits_between(s, 0, below);
    }
    uint64_t end = end_of_bits(s, bits);
    uint64_t start = end;
    for (uint64_t staying = 0; !staying && start > 0; s--) {
        uint64_t top = start;
        staying = ~releasable_bits(space, s, keep, whole_only) & bits_between(s, 0, top);
        start = end_of_bits(s, staying);
        set_absent(space, s, bits_between(s, start, top));
    }
    space->releasing = (struct extent){start, end - start};
    return start < end;
}

void space_released(struct space *space)
{
    space->first_unbacked = MIN(space->first_unbacked, first_segment(space->releasing));
    space->releasing = (struct extent){0};
}
