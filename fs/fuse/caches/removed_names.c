#include "fs/fuse/caches/removed_names.h"

#include <stdlib.h>

#include "fs/fuse/kernel/nodes.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/records/inode.h"
#include "fs/records/schema.h"
#include "fs/views/changes.h"
#include "pager/base/clock.h"

/* Far longer than a walk takes, even one that has had to wait for a processor. */
#define KEPT_FOR (5 * SECOND)
#define FRESH_FOR (100 * MILLISECOND)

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

static int add(void *context, const struct entry *entry, bool goes)
{
    struct removed_names *names = context;
    struct removed_name *removed = goes ? malloc(sizeof(*removed)) : NULL;
    if (!removed)
        return 0;
    removed->expires = clock_now() + KEPT_FOR;
    table_insert(&names->table, &removed->link, link_hash(0, entry->dir, entry->name));
    list_insert(&names->by_age, &removed->by_age);
    return 0;
}

struct search {
    struct server *server;
    const struct txn *txn;
    bool reroutes; /* a path may now lead elsewhere than to a directory that stays */
};

static bool stays(const struct txn *txn, uint64_t ino)
{
    struct inode inode;
    return !inode_read(&txn->sees, ino, &inode) && inode.nlink;
}

static int note_route(void *context, const struct entry *entry, bool goes)
{
    struct search *search = context;
    search->reroutes |=
        goes && (S_ISLNK(entry->type) || (S_ISDIR(entry->type) && stays(search->txn, entry->ino)));
    return 0;
}

static int note_routes_in(const struct txn *txn, uint64_t ino, void *search)
{
    return changes_each_name(txn, ino, note_route, search);
}

/* A walk can still come to a directory that the kernel does not know, unless that goes too. */
static int add_names_in(const struct txn *txn, uint64_t ino, void *context)
{
    const struct search *search = context;
    struct server *server = search->server;
    if (!changes_touch(txn, ino, ITEM_ENTRY, ITEM_ENTRY) || inode_is_new(txn, ino) ||
        !(stays(txn, ino) ? search->reroutes : node_find(server, &server->fs->plain, ino) != NULL))
        return 0;
    return changes_each_name(txn, ino, add, server->removed_names);
}

void removed_names_note(struct server *server, const struct txn *txn)
{
    struct search search = {server, txn};
    if (changes_each_inode(txn, note_routes_in, &search))
        search.reroutes = true;
    changes_each_inode(txn, add_names_in, &search);
    alarm_set(server, clock_now() + KEPT_FOR);
}

bool removed_names_have(const struct removed_names *names, uint64_t dir, const char *name)
{
    return names->table.count && table_find(&names->table, link_hash(0, dir, name));
}

static uint64_t fresh_until(const struct removed_name *removed)
{
    return removed->expires - KEPT_FOR + FRESH_FOR;
}

bool removed_names_is_fresh(const struct removed_names *names, uint64_t dir, const char *name)
{
    for (struct table_link *link = table_find(&names->table, link_hash(0, dir, name)); link;
         link = table_find_next(link))
        if (clock_now() < fresh_until(container_of(link, struct removed_name, link)))
            return true;
    return false;
}

uint64_t removed_names_fresh_until(const struct removed_names *names)
{
    return list_empty(&names->by_age)
               ? 0
               : fresh_until(container_of(names->by_age.prev, struct removed_name, by_age));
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
