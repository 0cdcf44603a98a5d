/*
 * The allocator. It keeps four bits for each page:
 *
 *   live    the committed state or a snapshot reaches it. Checkpoints save this bit.
 *   busy    it must not be handed out: it is live, uncommitted, or waits to be reclaimed.
 *   backed  the host has set room aside for it.
 *   absent  it has been released, or asked for in vain. A page that is neither backed nor absent
 *           is as an earlier mount, or a copy of the image, left it.
 *
 * 1. Every live page is busy. A crash forgets the busy bits, and so undoes all uncommitted work.
 * 2. Only backed pages are handed out, so writing one cannot find the host full.
 * 3. `available` counts the pages that are backed and not busy.
 * 4. No busy page is released.
 */
#pragma once

#include "pager/base/array.h"
#include "pager/device.h"

#define GROUP_PAGES (PAGE_BYTES * 8) /* what one page of bitmap covers: 128 MiB */
#define SEGMENT_PAGES ((size_t)64)   /* what one word covers: 256 KiB */
#define GROUP_SEGMENTS (GROUP_PAGES / SEGMENT_PAGES)

struct extent {
    uint64_t addr, count;
};

struct space_group {
    uint64_t live[GROUP_SEGMENTS], busy[GROUP_SEGMENTS];
    uint64_t backed[GROUP_SEGMENTS], absent[GROUP_SEGMENTS];
    uint32_t available;
    bool changed;          /* `live` differs from `saved` */
    struct page_ref saved; /* the last checkpoint's copy; none if nothing was live */
};

struct space {
    struct device *device;
    uint64_t first, capacity; /* the allocator owns the pages from one up to the other */
    uint64_t length;          /* pages that the device has */
    uint64_t inherited;       /* beyond this page, no earlier mount has left anything */
    ARRAY(struct space_group *) groups;
    uint64_t live, busy, available;
    uint64_t cursor;         /* where the next search starts */
    uint64_t segment_cursor; /* where the last search for a whole segment ended */
    uint64_t first_unbacked; /* no segment below this one is worth backing */
    struct extent releasing; /* on its way back to the host: not to be backed meanwhile */
    bool has_gained; /* pages have been freed or backed since the syncer last cleared this */
    bool is_hurried; /* somebody may wait for a release, so only whole segments go */
};

void space_init(struct space *space, struct device *device, uint64_t first, uint64_t capacity,
                uint64_t length);
void space_destroy(struct space *space);

/* Makes the groups that cover the first `pages` pages. */
int space_cover(struct space *space, uint64_t pages);

/* Whether the extent lies in the part of the device that the allocator owns. */
bool space_contains(const struct space *space, struct extent extent);
bool space_is_live(const struct space *space, uint64_t addr);

/* A bit for each live page of the segment. */
uint64_t space_live_bits(const struct space *space, uint64_t segment);

/* Moves `*addr` to the first page of the device from there on that is not busy. False if none. */
bool space_next_free(const struct space *space, uint64_t *addr);

/* Backs more segments until `pages` are available, or fails with -ENOSPC. */
int space_ensure(struct space *space, uint64_t pages);

/* The most pages that it would ask of the host for that. 0 if the host cannot help. */
uint64_t space_shortfall(const struct space *space, uint64_t pages);

/* Makes a run of one to `wanted` pages busy. */
int space_allocate(struct space *space, uint64_t wanted, struct extent *extent);

/* Makes these very pages busy; -EUCLEAN if one is busy already or out of bounds. */
int space_claim(struct space *space, struct extent extent);

/* Makes pages that are not live available again. */
void space_free(struct space *space, struct extent extent);

/* -EUCLEAN, with nothing changed, if a page is out of bounds, not busy, or that way already. */
int space_set_live(struct space *space, struct extent extent, bool live);

/*
 * Unbacks the last run of free pages below page `below` that can go while `keep` pages stay
 * available, and leaves it in `releasing`. The caller releases it and calls space_released().
 * Pages that an earlier mount may have backed go too. A hole among busy pages slows the host, so
 * those are made only while the image takes much more than it uses.
 */
bool space_pick_release(struct space *space, uint64_t keep, uint64_t below);
void space_released(struct space *space);
