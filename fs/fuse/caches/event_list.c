#include "fs/fuse/caches/event_list.h"

#include "fs/fuse/kernel/nodes.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/changes.h"

struct collection {
    struct server *server;
    struct list *events;
    size_t room;
};

static bool is_known(const struct server *server, uint64_t ino)
{
    return node_find(server, &server->fs->plain, ino) != NULL;
}

static int add(struct collection *collection, uint64_t ino, const char *name, unsigned what,
               uint32_t type)
{
    size_t size = strlen(name) + 1;
    struct event *event = collection->room ? malloc(sizeof(*event) + size) : NULL;
    if (!event)
        return -ENOMEM;
    *event = (struct event){.ino = ino, .what = what, .type = type};
    memcpy(event->name, name, size);
    list_insert(collection->events, &event->link);
    collection->room--;
    return 0;
}

static int collect_name(void *collection, const struct entry *entry, bool goes)
{
    return add(collection, entry->dir, entry->name, goes ? WENT : CAME, entry->type);
}

static int add_names(struct collection *collection, const struct txn *txn, uint64_t ino, bool known,
                     unsigned what)
{
    struct entry link;
    int err = 0;
    for (uint64_t position = 0; !err && !link_seek(&txn->sees, ino, &position, &link);)
        if (known || is_known(collection->server, link.dir))
            err = add(collection, link.dir, link.name, what, 0);
    return err;
}

/* A directory's own times change with its names, and a file's link count with its own. */
static int collect_change(struct collection *collection, const struct txn *txn, uint64_t ino,
                          bool known)
{
    struct overlay committed = fs_committed(collection->server->fs);
    struct inode before;
    struct inode after;
    if (inode_read(&committed, ino, &before) || inode_read(&txn->sees, ino, &after))
        return 0;
    if (!after.nlink)
        return known && !S_ISDIR(after.mode) ? add(collection, ino, "", TOUCHED, 0) : 0;
    bool written = changes_touch(txn, ino, ITEM_INLINE, ITEM_MAP) > 0 || before.size != after.size;
    if (S_ISDIR(after.mode) && before.mode == after.mode && before.uid == after.uid &&
        before.gid == after.gid && changes_touch(txn, ino, ITEM_ENTRY, ITEM_ENTRY))
        return 0;
    return add_names(collection, txn, ino, known, written ? WRITTEN : TOUCHED);
}

/* The usual case, which needs no look at the inode: its data has changed, and no name of it has. */
static bool is_only_written(const struct txn *txn, uint64_t ino)
{
    struct edit edit;
    return !workspace_seek(&txn->workspace, item_key(ino, ITEM_LINK, 0), item_last(ino, ITEM_MAP),
                           &edit) &&
           key_type(edit.item.key) >= ITEM_INLINE;
}

static int collect_inode(const struct txn *txn, uint64_t ino, void *context)
{
    struct collection *collection = context;
    bool known = is_known(collection->server, ino);
    if (is_only_written(txn, ino))
        return add_names(collection, txn, ino, known, WRITTEN);
    int err = known ? changes_each_name(txn, ino, collect_name, collection) : 0;
    return err ? err : collect_change(collection, txn, ino, known);
}

void event_list_collect(struct server *server, const struct txn *txn, struct list *events)
{
    struct collection collection = {server, events, EVENTS_MAX};
    if (server->options.notify)
        changes_each_inode(txn, collect_inode, &collection);
}

void event_list_announce(struct server *server, uint64_t dir, struct list *events)
{
    add(&(struct collection){server, events, 1}, dir, "", ANNOUNCED, 0);
}

void event_list_nested(struct server *server, uint64_t dir, struct list *events)
{
    struct collection collection = {server, events, EVENTS_MAX};
    struct overlay committed = fs_committed(server->fs);
    struct entry entry = {0};
    for (uint64_t from = 0, left = EVENTS_MAX;
         left-- && !entry_seek(&committed, dir, from, UINT64_MAX, &entry);
         from = entry.position + 1)
        if (S_ISDIR(entry.type))
            add(&collection, dir, entry.name, CAME | NESTED, entry.type);
}

void event_list_clear(struct list *events)
{
    list_each (event, events, struct event, link)
        free(event);
    list_init(events);
}
