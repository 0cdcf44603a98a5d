/* What all the passes over one version's items work with. */
#include <unistd.h>

#include "fs/check/hierarchy.h"
#include "fs/records/inode.h"
#include "fs/records/save.h"

struct record *records_find(const struct hierarchy *hierarchy, uint64_t ino)
{
    struct table_link *link = table_find(&hierarchy->by_ino, hash_number(ino));
    return link ? container_of(link, struct record, link) : NULL;
}

int records_get(struct hierarchy *hierarchy, uint64_t ino, struct record **record)
{
    *record = records_find(hierarchy, ino);
    if (*record)
        return 0;
    struct record *fresh = calloc(1, sizeof(*fresh));
    if (!fresh || array_push(&hierarchy->records, fresh)) {
        free(fresh);
        return -ENOMEM;
    }
    fresh->ino = ino;
    table_insert(&hierarchy->by_ino, &fresh->link, hash_number(ino));
    *record = fresh;
    return 0;
}

/* Private, since nobody knows whom the lost mode let in. */
struct inode records_blank_inode(const struct hierarchy *hierarchy, uint64_t ino, uint32_t type)
{
    struct timespec now = {.tv_sec = hierarchy->checker->now};
    return (struct inode){
        .ino = ino,
        .mode = type | (type == S_IFDIR ? S_IRWXU : S_IRUSR | S_IWUSR),
        .uid = hierarchy->has_owner ? hierarchy->uid : geteuid(),
        .gid = hierarchy->has_owner ? hierarchy->gid : getegid(),
        .flags = INODE_HAS_XATTRS,
        .nlink = 1,
        .atime = now,
        .mtime = now,
        .ctime = now,
    };
}

int records_put_inode(struct hierarchy *hierarchy, struct record *record, const struct inode *inode)
{
    struct item item;
    inode_encode(inode, &item);
    record->type = inode->mode & S_IFMT;
    record->nlink = inode->nlink;
    return hierarchy_put(hierarchy, &item);
}

int records_each_item(struct hierarchy *hierarchy, struct key first, struct key last,
                      int (*visit)(void *context, const struct item *item), void *context)
{
    struct item item;
    for (struct key at = first;; at = key_next(item.key)) {
        int err = tree_seek(hierarchy->tree, at, last, &item);
        if (err)
            return err == -ENOENT ? 0 : err;
        err = visit(context, &item);
        if (err)
            return err;
    }
}

static int delete_item(void *context, const struct item *item)
{
    return tree_delete(context, item->key);
}

int records_delete_items(struct hierarchy *hierarchy, struct key first, struct key last)
{
    return records_each_item(hierarchy, first, last, delete_item, hierarchy->tree);
}

/* Without a match, -ENOENT, and `position` is that of a free slot or 0. */
int records_lookup(const struct hierarchy *hierarchy, uint64_t dir, const char *name,
                   struct entry *entry)
{
    uint64_t first = entry_hash(hierarchy->checker->seed, name);
    uint64_t unused = 0;
    for (uint64_t position = first; position < first + ENTRY_SLOTS; position++) {
        struct item item;
        int err = tree_get(hierarchy->tree, item_key(dir, ITEM_ENTRY, position), &item);
        if (!err)
            err = entry_decode(&item, entry);
        if (err == -ENOENT)
            unused = unused ? unused : position;
        else if (err || !strcmp(entry->name, name))
            return err;
    }
    entry->position = unused;
    return -ENOENT;
}

/* The save's committed file, or else its directory. All zeros if that is gone or has no name. */
int records_read_origin(const struct hierarchy *hierarchy, const struct save *save,
                        struct inode *origin)
{
    struct overlay files = hierarchy_files(hierarchy);
    int err = inode_read(&files, save->dir ? save->dir : save->ino, origin);
    if (err || !origin->nlink)
        *origin = (struct inode){0};
    return err == -ESTALE ? 0 : err;
}

int records_origin_link(const struct hierarchy *hierarchy, uint64_t id, uint64_t *position,
                        struct entry *link)
{
    struct save save;
    struct inode inode;
    int err =
        hierarchy_is_saves(hierarchy) ? save_find(hierarchy->checker->store, id, &save) : -ENOENT;
    if (!err)
        err = records_read_origin(hierarchy, &save, &inode);
    if (err)
        return err;
    if (save.dir) {
        link->dir = save_fits_origin(&save, &inode) ? save.dir : ROOT_INO;
        memcpy(link->name, save.name, sizeof(link->name));
        return (*position)++ ? -ENOENT : 0;
    }
    struct overlay files = hierarchy_files(hierarchy);
    return save_fits_origin(&save, &inode) ? link_seek(&files, save.ino, position, link) : -ENOENT;
}
