#include "pager/base/table.h"

#include <stdlib.h>

#define SHORT_CHAIN 8

static struct table_link **bucket(struct table *table, uint64_t hash)
{
    return table->buckets ? &table->buckets[hash & table->mask] : &table->only;
}

static struct table_link *chain(const struct table *table, uint64_t hash)
{
    return table->buckets ? table->buckets[hash & table->mask] : table->only;
}

static void push(struct table *table, struct table_link *link)
{
    struct table_link **head = bucket(table, link->hash);
    link->next = *head;
    *head = link;
}

static void grow(struct table *table)
{
    size_t size = table->buckets ? (table->mask + 1) * 2 : 64;
    struct table larger = {.mask = size - 1, .count = table->count};
    larger.buckets = calloc(size, sizeof(struct table_link *));
    if (!larger.buckets)
        return;
    table_each (link, table)
        push(&larger, link);
    free(table->buckets);
    *table = larger;
}

void table_insert(struct table *table, struct table_link *link, uint64_t hash)
{
    if (table->count > table->mask + SHORT_CHAIN)
        grow(table);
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
    for (size_t i = after ? (after->hash & table->mask) + 1 : 0; i <= table->mask; i++)
        if (chain(table, i))
            return chain(table, i);
    return NULL;
}

void table_clear(struct table *table)
{
    free(table->buckets);
    *table = (struct table){0};
}
