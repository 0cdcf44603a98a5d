#include "pager/base/table.h"

#include <stdlib.h>

#define SHORT_CHAIN 8
#define BUCKETS_MIN 64 /* that memory is taken for */
#define SPLITS_PER_INSERT 4
#define LOOK_AHEAD 16

/* A bucket that is not in use yet still has its entries in its twin, in the lower half. */
static size_t index_of(const struct table *table, uint64_t hash)
{
    size_t index = hash & table->mask;
    return index <= table->last ? index : index & table->mask / 2;
}

static struct table_link **bucket(struct table *table, uint64_t hash)
{
    return table->buckets ? &table->buckets[index_of(table, hash)] : &table->only;
}

static struct table_link *chain(const struct table *table, uint64_t hash)
{
    return table->buckets ? table->buckets[index_of(table, hash)] : table->only;
}

static void push(struct table *table, struct table_link *link)
{
    struct table_link **head = bucket(table, link->hash);
    link->next = *head;
    *head = link;
}

static void double_buckets(struct table *table)
{
    size_t size = (table->mask + 1) * 2;
    struct table_link **buckets = reallocarray(
        table->buckets, size < BUCKETS_MIN ? BUCKETS_MIN : size, sizeof(struct table_link *));
    if (!buckets)
        return;
    if (!table->buckets)
        buckets[0] = table->only;
    table->buckets = buckets;
    table->mask = size - 1;
}

static void split_bucket(struct table *table)
{
    struct table_link **twin = bucket(table, table->last + 1);
    struct table_link *link = *twin;
    *twin = table->buckets[++table->last] = NULL;
    while (link) {
        struct table_link *next = link->next;
        push(table, link);
        link = next;
    }
}

void table_insert(struct table *table, struct table_link *link, uint64_t hash)
{
    if (table->last == table->mask && table->count > table->mask + SHORT_CHAIN)
        double_buckets(table);
    for (int i = 0; i < SPLITS_PER_INSERT && table->last < table->mask; i++)
        split_bucket(table);
    link->hash = hash;
    push(table, link);
    table->count++;
}

void table_remove(struct table *table, struct table_link *link)
{
    struct table_link **at = bucket(table, link->hash);
    while (*at != link)
        at = &(*at)->next;
    *at = link->next;
    table->count--;
}

static struct table_link *match(struct table_link *link, uint64_t hash)
{
    while (link && link->hash != hash)
        link = link->next;
    return link;
}

struct table_link *table_find(const struct table *table, uint64_t hash)
{
    return match(chain(table, hash), hash);
}

struct table_link *table_find_next(const struct table_link *link)
{
    return match(link->next, link->hash);
}

struct table_link *table_walk(const struct table *table, const struct table_link *after)
{
    if (after && after->next)
        return after->next;
    for (size_t i = after ? index_of(table, after->hash) + 1 : 0; i <= table->last; i++) {
        __builtin_prefetch(chain(table, i + LOOK_AHEAD));
        if (chain(table, i))
            return chain(table, i);
    }
    return NULL;
}

void table_clear(struct table *table)
{
    free(table->buckets);
    *table = (struct table){0};
}
