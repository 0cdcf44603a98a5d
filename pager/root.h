/*
 * The two root records. Each names a checkpoint and the place in the log where redo starts.
 * They lie on either side of the log: page 0, and page 1 + log_pages.
 */
#pragma once

#include "pager/device.h"

#define FORMAT_VERSION 2
#define LOG_PAGES_MIN 16
#define LOG_PAGES_MAX 65536
/* Far beyond any real count, and far enough from wrapping that nothing need check again. */
#define ROOT_COUNTER_LIMIT (UINT64_C(1) << 55)

/* The features that format 1 announced. Any other bit is of a newer pactfs. */
#define FEATURES_WRITABLE UINT64_C(0x1e)
#define FEATURES_READABLE UINT64_C(0x08)

/* Running totals, which would take long to count at opening. */
struct store_tally {
    uint64_t entries;    /* of the history */
    uint64_t last_entry; /* the highest number that one has had */
    uint64_t open_entry; /* the one that has no second version yet, or 0 */
    uint64_t marked;     /* dead pages that only marks keep */
    uint64_t excerpted;  /* the sum of the excerpts' `pages` */
    uint64_t shared;     /* the sum of the shares tree's counts */
};

struct root {
    uint32_t version;
    bool clean;              /* closed in order: the log holds nothing newer */
    uint64_t read_features;  /* a reader must know all of these */
    uint64_t write_features; /* a writer must know all of these */
    uint64_t image_id;       /* random; seeds the checksums that pages carry of themselves */
    uint64_t log_pages;      /* a power of two */
    uint64_t capacity;       /* the most pages the image may grow to */
    uint64_t length;         /* the pages it had; a shorter image has been cut */
    uint64_t generation;     /* counts writes of either root */
    uint64_t seq;            /* the last commit that the checkpoint holds */
    uint64_t log_start;      /* the log position of the first record after it */
    uint64_t next_id;
    uint64_t file_nodes; /* how many nodes `files` has */
    uint64_t objects;    /* and how many objects; 0 if they have not been counted */
    struct page_ref files, meta, space, saves, shares, catalogue;
    uint64_t save_nodes, share_nodes, catalogue_nodes;
    struct store_tally tally;
    struct old_root {
        struct page_ref history, branches;
        uint8_t scrub[24];
    } old; /* zeros, except in format 1 */
};

static inline uint64_t root_addr(uint64_t log_pages, unsigned slot)
{
    return slot ? 1 + log_pages : 0;
}

/* The first page that the allocator owns. */
static inline uint64_t root_first_free(const struct root *root)
{
    return root->log_pages + 2;
}

void root_encode(const struct root *root, uint8_t page[PAGE_BYTES]);

/* -EMEDIUMTYPE if this is no root, -EPROTONOSUPPORT for a newer format, -EUCLEAN if damaged. */
int root_decode(const uint8_t page[PAGE_BYTES], struct root *root);

int root_write(struct device *device, const struct root *root, unsigned slot);

struct root_pair {
    struct root root[2];
    int status[2];   /* as from root_decode(), or the read's error */
    unsigned newest; /* of the valid ones */
};

/* Recovery may start from either root, so neither may have features that are unknown here. */
static inline bool root_pair_is_writable(const struct root_pair *pair)
{
    return (pair->status[0] || !(pair->root[0].write_features & ~FEATURES_WRITABLE)) &&
           (pair->status[1] || !(pair->root[1].write_features & ~FEATURES_WRITABLE));
}

/* Fills in `pair` whatever happens. Fails unless a root is valid and none is of a newer format. */
int root_find(struct device *device, struct root_pair *pair, struct problem *problem);
