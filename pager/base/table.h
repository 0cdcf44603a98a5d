/*
 * An intrusive hash table. The caller hashes, and compares the entries that share a hash.
 * It grows by a few buckets at each insertion (linear hashing), so that none takes long.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "pager/base/list.h"

struct table_link {
    struct table_link *next;
    uint64_t hash;
};

/* All zeros is an empty table. */
struct table {
    struct table_link **buckets; /* NULL while `only` serves as the one bucket */
    struct table_link *only;
    size_t mask, count;
    size_t last; /* of the buckets in use; below `mask` while the table grows */
};

/*
 * A bijection: two numbers never share a hash. Each run of 64 gets neighbouring buckets, since
 * inodes and pages are mostly used in their order, and a large table is slow only by cache misses.
 */
static inline uint64_t hash_number(uint64_t n)
{
    uint64_t run = (n & ~UINT64_C(63)) * UINT64_C(0x9e3779b97f4a7c15);
    return (run | (n & 63)) ^ run >> 32;
}

/* Cannot fail: a table that finds no memory to grow gets longer chains. */
void table_insert(struct table *table, struct table_link *link, uint64_t hash);
void table_remove(struct table *table, struct table_link *link);

/* The first entry with this hash, then each further one. */
struct table_link *table_find(const struct table *table, uint64_t hash);
struct table_link *table_find_next(const struct table_link *link);

/* Walks all entries, starting from NULL. */
struct table_link *table_walk(const struct table *table, const struct table_link *after);

/* Frees the buckets; the entries are the caller's. */
void table_clear(struct table *table);

/* The body may remove `link`, but must insert nothing. */
#define table_each(link, table)                                              \
    for (struct table_link * (link) = table_walk(table, NULL), *link##_next; \
         (link) && (link##_next = table_walk(table, link), true); (link) = link##_next)
