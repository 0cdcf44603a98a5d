#include "fs/fuse/caches/removed_names.h"

#include <stdlib.h>

#include "fs/records/schema.h"
#include "pager/base/clock.h"

/* Far longer than a walk takes, even one that has had to wait for a processor. */
#define KEPT_FOR (5 * SECOND)

struct removed_names {
    struct table table;
    struct list by_age;
};

struct removed_name {
    struct table_link link;
    struct list by_age;
    uint64_t expires;
};

struct removed_names *removed_names_create(void)
{
    struct removed_names *removed_names = calloc(1, sizeof(*removed_names));
    if (removed_names)
        list_init(&removed_names->by_age);
    return removed_names;
}

uint64_t removed_names_add(struct removed_names *names, uint64_t dir, const char *name)
{
    struct removed_name *removed = malloc(sizeof(*removed));
    if (!removed)
        return NEVER;
    removed->expires = clock_now() + KEPT_FOR;
    table_insert(&names->table, &removed->link, link_hash(0, dir, name));
    list_insert(&names->by_age, &removed->by_age);
    return removed->expires;
}

bool removed_names_have(const struct removed_names *names, uint64_t dir, const char *name)
{
    return names->table.count && table_find(&names->table, link_hash(0, dir, name));
}

uint64_t removed_names_expire(struct removed_names *names, uint64_t now)
{
    list_each (removed, &names->by_age, struct removed_name, by_age) {
        if (removed->expires > now)
            return MAX(removed->expires, now + SECOND);
        table_remove(&names->table, &removed->link);
        list_remove(&removed->by_age);
        free(removed);
    }
    table_clear(&names->table);
    return NEVER;
}
