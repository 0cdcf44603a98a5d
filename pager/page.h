/* Pages, the pointers that vouch for them, and the keys that order what they hold. */
#pragma once

#include "pager/base/bytes.h"

#define PAGE_BYTES ((size_t)4096)
#define PAGE_ADDRESS_LIMIT (UINT64_C(1) << 32) /* 16 TiB */

/* XXH3, 64 bits. */
uint64_t checksum(const void *bytes, size_t size);
uint64_t checksum_seeded(const void *bytes, size_t size, uint64_t seed);

struct page;

struct page_ref {
    uint64_t addr;  /* in pages; 0 for nothing, or for a draft */
    uint64_t birth; /* the commit that made the page part of the store */
    union {
        uint64_t sum;
        struct page *draft; /* a tree node that exists only in memory so far */
    };
    uint64_t mirror; /* where a node has a second copy, or 0 */
};

#define PAGE_REF_BYTES ((size_t)24)

static inline void page_ref_save(uint8_t *p, struct page_ref ref)
{
    save32(p, (uint32_t)ref.addr);
    save32(p + 4, (uint32_t)ref.mirror);
    save64(p + 8, ref.birth);
    save64(p + 16, ref.sum);
}

static inline struct page_ref page_ref_load(const uint8_t *p)
{
    return (struct page_ref){
        .addr = load32(p), .birth = load64(p + 8), .sum = load64(p + 16), .mirror = load32(p + 4)};
}

static inline void put_page_ref(struct writer *w, struct page_ref ref)
{
    page_ref_save(put_space(w, PAGE_REF_BYTES), ref);
}

/* What is read never passes for a draft. */
static inline struct page_ref get_page_ref(struct reader *r)
{
    const uint8_t *p = get_bytes(r, PAGE_REF_BYTES);
    return p && load32(p) ? page_ref_load(p) : (struct page_ref){0};
}

struct key {
    uint64_t major, minor;
};

#define KEY_FIRST ((struct key){0, 0})
#define KEY_LAST ((struct key){UINT64_MAX, UINT64_MAX})

static inline bool key_less(struct key a, struct key b)
{
    return a.major != b.major ? a.major < b.major : a.minor < b.minor;
}

static inline bool key_equal(struct key a, struct key b)
{
    return a.major == b.major && a.minor == b.minor;
}

/* No item has KEY_LAST, so a scan can always step past what it found. */
static inline struct key key_next(struct key key)
{
    return (struct key){key.major + (key.minor == UINT64_MAX), key.minor + 1};
}

/* Two of the largest items fit in a node, so that one split always makes room. */
#define VALUE_MAX ((size_t)2000)

struct item {
    struct key key;
    size_t size;
    uint8_t value[VALUE_MAX];
};
