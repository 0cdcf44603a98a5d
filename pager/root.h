/*
 * The two root records. Each names a checkpoint and the place in the log where redo starts.
 * They lie on either side of the log: page 0, and page 1 + log_pages.
 */
#pragma once

#include "pager/device.h"

#define FORMAT_VERSION 1
#define LOG_PAGES_MIN 16
#define LOG_PAGES_MAX 65536
/* Far beyond any real count, and far enough from wrapping that nothing need check again. */
#define ROOT_COUNTER_LIMIT (UINT64_C(1) << 55)

/*
 * What a writer must know. Each is set while the trees use it, or the log may. Bit 0 is never used.
 */
#define FEATURE_SAVES UINT64_C(2)
#define FEATURE_SHARES UINT64_C(4)
#define FEATURE_HISTORY UINT64_C(8)
#define FEATURE_BRANCHES UINT64_C(16)
#define FEATURES_WRITABLE (FEATURE_SAVES | FEATURE_SHARES | FEATURE_HISTORY | FEATURE_BRANCHES)
/* What a reader must know too, but only while the log may use it. */
#define FEATURES_READABLE FEATURE_HISTORY

/* How the last scrub ended. */
struct scrub_record {
    uint64_t time;           /* seconds since 1970; 0 if there has been none */
    uint64_t repaired, left; /* findings */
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
    struct page_ref files, meta, space, saves, shares, history, branches;
    uint64_t save_nodes, share_nodes;
    uint64_t last_note; /* the highest number that the history tree has had */
    /* These need no feature: a release that does not know them writes zeros, which say nothing. */
    uint64_t objects; /* in `files`, or 0 if they have not been counted */
    struct scrub_record scrubbed;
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
