/*
 * What becomes of a page that the newest version no longer reaches. It was part of the versions
 * from its birth up to, not including, its death, and it passes through:
 *
 *   snapshots  listed in the meta tree, and still live, while a snapshot or a mark is one of those
 *              versions (deaths.h)
 *   shares     still live, while it has another owner (share.h)
 *   pins       on a pin's list, while a reader has one of them; or held (hold.h)
 *   aging      until both roots are newer than its death, since recovery may start from either
 *
 * Only the first two are durable. Should memory run out in the others, the page just stays busy
 * until the next mount.
 */
#pragma once

#include "pager/base/table.h"
#include "pager/tree.h"

struct dead_extent {
    struct extent extent;
    uint64_t birth, death;
    bool is_node;
    bool is_held; /* on a pin's list: the pages may have other owners, so the pin has a hold */
};

struct dead_list {
    ARRAY(struct dead_extent) extents;
    uint64_t pages;
};

/* Keeps one version readable. */
struct pin {
    struct tree tree;
    uint64_t seq;
    struct list link; /* in order of seq */
    struct dead_list kept;
};

struct reclaim {
    struct list pins;
    struct table holds;
    struct dead_list for_snapshots; /* still to be entered in the meta tree */
    struct dead_list fresh;         /* dead since the last checkpoint began */
    struct dead_list cut;           /* dead before the checkpoint under way */
    struct dead_list old;           /* dead before the newer root, but not the older */
    int error;                      /* the accounts are wrong: the commit must fail */
};

void reclaim_init(struct reclaim *reclaim);
void reclaim_destroy(struct reclaim *reclaim);

/* The commit under way has dropped the last pointer to these. */
void reclaim_node(struct store *store, enum tree_kind kind, struct page_ref ref);
void reclaim_data(struct store *store, struct extent extent, uint64_t birth);

/* For a node that no pin reads, since it is not of the files tree. */
void reclaim_unseen_node(struct store *store, struct page_ref ref);

/* An owner lets go of these: the files tree once no version needs them, or the saves tree. */
void reclaim_release(struct store *store, struct dead_extent dead);

/* For pages that are not live, but that the roots reach. */
void reclaim_after_checkpoints(struct store *store, struct extent extent);

/* For pages that no commit ever reached. Allocates nothing. */
void reclaim_now(struct store *store, struct extent extent);

void reclaim_checkpoint_begun(struct store *store);
void reclaim_checkpoint_done(struct store *store, bool both_roots);

uint64_t reclaim_aging_pages(const struct reclaim *reclaim);
uint64_t reclaim_pinned_pages(const struct reclaim *reclaim);

/* Pins the newest version. */
int pin_newest(struct store *store, struct pin *pin);

/* Pins a version that a snapshot or a mark keeps at this moment. */
void pin_version(struct store *store, struct pin *pin, struct page_ref root, uint64_t seq);

void pin_release(struct pin *pin);

/* The dead pages that this pin keeps, alone or with others. */
uint64_t pin_held_pages(const struct pin *pin);
