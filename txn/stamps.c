#include "txn/stamps.h"

#include <stdlib.h>

#define PRUNE_MIN 1024

struct entry {
    struct table_link link;
    struct key key;
    struct stamp of[LOCK_RIGHTS];
};

static struct entry *entry_of(struct table_link *link)
{
    return container_of(link, struct entry, link);
}

static struct entry *find(const struct stamps *stamps, struct key key)
{
    struct table_link *link = table_find(&stamps->table, resource_hash(key));
    while (link && !key_equal(entry_of(link)->key, key))
        link = table_find_next(link);
    return link ? entry_of(link) : NULL;
}

static struct stamp later(struct stamp a, struct stamp b)
{
    return b.time > a.time ? b : a;
}

static struct stamp latest_of(const struct entry *entry, unsigned rights)
{
    struct stamp latest = {0};
    for (unsigned i = 0; entry && i < LOCK_RIGHTS; i++)
        if (rights & 1U << i)
            latest = later(latest, entry->of[i]);
    return latest;
}

void stamps_raise(struct stamps *stamps, struct key key, unsigned rights, struct stamp stamp)
{
    if (!rights)
        return;
    struct entry *entry = find(stamps, key);
    if (!entry) {
        entry = calloc(1, sizeof(*entry));
        if (!entry) {
            stamps->floor = later(stamps->floor, stamp);
            return;
        }
        entry->key = key;
        table_insert(&stamps->table, &entry->link, resource_hash(key));
    }
    for (unsigned i = 0; i < LOCK_RIGHTS; i++)
        if (rights & 1U << i)
            entry->of[i] = later(entry->of[i], stamp);
}

struct stamp stamps_latest(const struct stamps *stamps, struct key key, unsigned rights)
{
    return later(latest_of(find(stamps, key), rights), stamps->floor);
}

void stamps_prune(struct stamps *stamps, uint64_t horizon)
{
    /* A pass only when the table has doubled keeps the cost per stamp constant. */
    if (horizon != STAMP_LATEST && stamps->table.count < stamps->prune_at)
        return;
    table_each (link, &stamps->table) {
        if (latest_of(entry_of(link), MODE_X).time <= horizon) {
            table_remove(&stamps->table, link);
            free(entry_of(link));
        }
    }
    if (!stamps->table.count)
        table_clear(&stamps->table);
    stamps->prune_at = stamps->table.count * 2 + PRUNE_MIN;
}
