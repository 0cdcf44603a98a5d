/*
 * Data pages with several owners. An owner is one pointer of the files tree, from its birth until
 * no version has it any more; or one pointer of the saves tree. The shares tree counts the owners
 * beyond the first, so an ordinary page is not in it:
 *
 *   {0, addr / 64}  u64 planes: bit i of plane k is bit k of the count for the i-th of those pages
 *
 * 1. Every owner lets go through reclaim_release(), and only the last one frees the page.
 * 2. Redoing the log repeats each rise and fall of a count.
 * 3. A falling count never makes an item longer, so the room to rewrite the tree is known.
 */
#pragma once

#include "pager/store.h"

#define SHARE_PLANES 32
#define SHARE_ITEM_BYTES (NODE_SLOT_BYTES + 16) /* for planning: with up to four owners */

struct shares {
    uint64_t first; /* the page that bit 0 stands for */
    uint64_t plane[SHARE_PLANES];
};

/* -EIO if it is malformed. */
int share_decode(const struct item *item, struct shares *shares);

int share_read(struct store *store, uint64_t segment, struct shares *shares);

/* The owners beyond the first of page `first + index`. */
uint64_t share_count(const struct shares *shares, unsigned index);

/* Gives live pages one more owner. */
int share_add(struct store *store, struct extent extent);

/* The same for pages that are held (hold.h), and may have lost all owners since. */
int share_adopt(struct store *store, struct extent extent, bool *revived);

/*
 * Takes an owner from those pages of one segment that have several. `*pages` has a bit for each,
 * and keeps those that had only one. A failure changes nothing.
 */
int share_drop(struct store *store, uint64_t segment, uint64_t *pages);

/* The sum of all counts. Reads the whole tree. */
int share_total(struct store *store, uint64_t *total);

/* Cuts the part that lies in its first segment off `*extent`, and gives that as bits. */
uint64_t share_take_segment(struct extent *extent, uint64_t *segment);

/* The other way: takes the first run out of `*pages`, which must not be empty. */
struct extent share_take_run(uint64_t segment, uint64_t *pages);
