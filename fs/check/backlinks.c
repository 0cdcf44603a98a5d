/* Every name is stored twice, far apart, so whichever record survives restores the other. */
#include "fs/check/hierarchy.h"

/* -EEXIST if the name is taken, or all slots for its hash are. */
static int add_entry(struct hierarchy *hierarchy, const struct record *record, struct entry entry)
{
    struct entry found;
    int err = records_lookup(hierarchy, entry.dir, entry.name, &found);
    if (err != -ENOENT || !found.position)
        return err && err != -ENOENT ? err : -EEXIST;
    entry.position = found.position;
    entry.type = record->type;
    struct item item;
    entry_encode(&entry, &item);
    return hierarchy_put(hierarchy, &item);
}

int backlinks_add(struct hierarchy *hierarchy, struct record *record, uint64_t dir,
                  const char *name)
{
    struct entry entry = {.dir = dir, .ino = record->ino};
    memcpy(entry.name, name, strlen(name) + 1);
    int err = add_entry(hierarchy, record, entry);
    if (err)
        return err;
    struct item item;
    link_encode(hierarchy->checker->seed, &entry, &item);
    record->links++;
    return hierarchy_put(hierarchy, &item);
}

static int remove_name(struct hierarchy *hierarchy, struct record *record, const struct entry *link)
{
    struct entry entry;
    int err = records_lookup(hierarchy, link->dir, link->name, &entry);
    if (!err && entry.ino == link->ino)
        err = tree_delete(hierarchy->tree, item_key(entry.dir, ITEM_ENTRY, entry.position));
    if (err && err != -ENOENT)
        return err;
    struct item item;
    link_encode(hierarchy->checker->seed, link, &item);
    record->links--;
    err = tree_delete(hierarchy->tree, item_key(link->ino, ITEM_FORMER, item.key.minor));
    return err ? err : tree_delete(hierarchy->tree, item.key);
}

int backlinks_remove_all(struct hierarchy *hierarchy, struct record *record, unsigned keep,
                         bool report)
{
    uint64_t at = 0;
    struct entry link;
    int err = 0;
    for (unsigned seen = 0; !err && record->links > keep; seen++) {
        err = link_seek(&hierarchy->sees, record->ino, &at, &link);
        if (!err && seen >= keep && report)
            err = inode_findings_add_name(hierarchy, FAULT_NAME_DROPPED, &link);
        if (!err && seen >= keep)
            err = remove_name(hierarchy, record, &link);
    }
    return err;
}

static bool is_in_doubt(const struct record *record)
{
    return record->balance || (record->type && (record->named_types & ~type_bit(record->type)));
}

static int mend_from_entry(void *context, const struct item *item)
{
    struct hierarchy *hierarchy = context;
    struct entry entry;
    if (key_type(item->key) != ITEM_ENTRY || entry_decode(item, &entry))
        return 0;
    struct record *record = records_find(hierarchy, entry.ino);
    if (!record || !is_in_doubt(record))
        return 0;
    struct item link;
    struct item found;
    link_encode(hierarchy->checker->seed, &entry, &link);
    int err = tree_get(hierarchy->tree, link.key, &found);
    if (err == -ENOENT) {
        record->links++;
        err = hierarchy_put(hierarchy, &link);
    }
    if (err || !record->type || entry.type == record->type)
        return err;
    entry.type = record->type;
    entry_encode(&entry, &found);
    return hierarchy_put(hierarchy, &found);
}

static int mend_from_link(struct hierarchy *hierarchy, struct record *record,
                          const struct entry *link)
{
    const struct record *dir = records_find(hierarchy, link->dir);
    struct entry entry;
    int err = records_lookup(hierarchy, link->dir, link->name, &entry);
    if (!err && entry.ino == link->ino)
        return 0;
    err = dir && dir->type == S_IFDIR ? add_entry(hierarchy, record, *link) : -EEXIST;
    if (err != -EEXIST)
        return err;
    err = inode_findings_add_name(hierarchy, FAULT_NAME_DROPPED, link);
    return err ? err : remove_name(hierarchy, record, link);
}

static int mend_from_links(struct hierarchy *hierarchy, struct record *record)
{
    uint64_t at = 0;
    struct entry link;
    int err;
    while (!(err = link_seek(&hierarchy->sees, record->ino, &at, &link)))
        if ((err = mend_from_link(hierarchy, record, &link)))
            return err;
    return err == -ENOENT ? inode_findings_add_plain(hierarchy, record->ino, FAULT_NAME) : err;
}

int backlinks_mend(struct hierarchy *hierarchy)
{
    bool any = false;
    for (size_t i = 0; i < hierarchy->records.count; i++)
        any |= is_in_doubt(hierarchy->records.at[i]);
    int err =
        any ? records_each_item(hierarchy, KEY_FIRST, KEY_LAST, mend_from_entry, hierarchy) : 0;
    /* The links of a lost file stay for now, to say what it was called. */
    for (size_t i = 0; any && !err && i < hierarchy->records.count; i++)
        if (hierarchy->records.at[i]->type && is_in_doubt(hierarchy->records.at[i]))
            err = mend_from_links(hierarchy, hierarchy->records.at[i]);
    return err;
}
