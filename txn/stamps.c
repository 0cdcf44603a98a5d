#include "txn/stamps.h"

#include <stdlib.h>

#include "pager/base/bytes.h"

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

static struct key shared_key(struct key key)
{
    return (struct key){key.major, UINT64_MAX};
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
    if (!entry && stamps->table.count >= STAMPS_EXACT) {
        stamps->has_shared = true;
        key = shared_key(key);
        entry = find(stamps, key);
    }
    if (!entry) {
        entry = stamps->table.count < STAMPS_MAX ? calloc(1, sizeof(*entry)) : NULL;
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
    const struct entry *shared = stamps->has_shared ? find(stamps, shared_key(key)) : NULL;
    return later(later(latest_of(find(stamps, key), rights), latest_of(shared, rights)),
                 stamps->floor);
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
    if (!stamps->table.count) {
        table_clear(&stamps->table);
        stamps->has_shared = false;
    }
    stamps->prune_at = MIN(stamps->table.count * 2, STAMPS_MAX - PRUNE_MIN) + PRUNE_MIN;
}
