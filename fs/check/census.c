/* One pass over the items, which come inode by inode. Each of them is known to decode. */
#include "fs/check/hierarchy.h"
#include "fs/records/xattr.h"

#define ITEMS_PER_PAGE 64 /* roughly; for the progress report */

/* What has been seen of the inode at hand. */
struct tally {
    struct hierarchy *hierarchy;
    uint64_t items;
    struct record *record;
    struct inode inode;
    bool has_inode, has_inline, has_xattrs, inode_changed;
    uint64_t pages, pages_dropped;
    uint64_t least_size; /* that its data allows */
    uint64_t end;        /* of its last page; of the bytes, if that is inline */
    struct key xattr;    /* the first part of the attribute at hand */
    uint64_t xattr_next; /* the number of the part to come, */
    size_t xattr_left;   /* and the bytes */
};

static int note(struct tally *tally, enum fault fault)
{
    return inode_findings_add_plain(tally->hierarchy, tally->record->ino, fault);
}

static int note_impaired(struct tally *tally, enum fault fault, struct check_finding finding)
{
    struct record *record = tally->record;
    record->impaired = true;
    if (record->orphan && !record->links)
        return inode_findings_add_plain(tally->hierarchy, record->ino, FAULT_ORPHAN_DATA);
    return inode_findings_add(tally->hierarchy, record->ino, fault, finding);
}

static int drop(struct tally *tally, const struct item *item, enum fault fault)
{
    int err = note(tally, fault);
    return err ? err : tree_delete(tally->hierarchy->tree, item->key);
}

static int count_inode(struct tally *tally, const struct item *item)
{
    struct hierarchy *hierarchy = tally->hierarchy;
    tally->has_inode = true;
    int err = inode_decode(item, &tally->inode);
    tally->record->type = tally->inode.mode & S_IFMT;
    tally->record->nlink = tally->inode.nlink;
    if (!hierarchy->has_owner) {
        hierarchy->has_owner = true;
        hierarchy->uid = tally->inode.uid;
        hierarchy->gid = tally->inode.gid;
    }
    return err;
}

static int count_link(struct tally *tally, const struct item *item)
{
    struct entry link;
    struct record *dir;
    int err = link_decode(item, &link);
    if (!err)
        err = records_get(tally->hierarchy, link.dir, &dir);
    if (err)
        return err;
    dir->is_parent = true;
    tally->record->links++;
    tally->record->balance += item->key.minor;
    return 0;
}

static int count_entry(struct tally *tally, const struct item *item)
{
    struct hierarchy *hierarchy = tally->hierarchy;
    if (!tally->record->type)
        tally->record->type = S_IFDIR;
    if (tally->record->type != S_IFDIR)
        return drop(tally, item, FAULT_MALFORMED);
    struct entry entry;
    struct entry first;
    int err = entry_decode(item, &entry);
    if (!err && entry.position % ENTRY_SLOTS) {
        err = records_lookup(hierarchy, entry.dir, entry.name, &first);
        if (!err && first.position != entry.position)
            return drop(tally, item, FAULT_MALFORMED);
    }
    struct record *target;
    if (!err)
        err = records_get(hierarchy, entry.ino, &target);
    if (err)
        return err;
    tally->record->is_parent = true;
    target->balance -= link_hash(hierarchy->checker->seed, entry.dir, entry.name);
    target->named_types |= type_bit(entry.type);
    return 0;
}

static int end_xattr(struct tally *tally)
{
    bool whole = !tally->xattr_left;
    tally->xattr_left = 0;
    int err = whole ? 0 : note(tally, FAULT_XATTRS);
    for (uint64_t part = 0; !whole && !err && part < tally->xattr_next; part++)
        err = tree_delete(tally->hierarchy->tree,
                          (struct key){tally->xattr.major, tally->xattr.minor + part});
    return err;
}

static int count_xattr(struct tally *tally, const struct item *item)
{
    tally->has_xattrs = true;
    if (tally->xattr_left && item->key.minor == tally->xattr.minor + tally->xattr_next &&
        item->size == MIN(tally->xattr_left, XATTR_PART_BYTES)) {
        tally->xattr_left -= item->size;
        tally->xattr_next++;
        return 0;
    }
    int err = end_xattr(tally);
    if (err)
        return err;
    if (item->key.minor % XATTR_PARTS)
        return drop(tally, item, FAULT_XATTRS);
    struct xattr_head head;
    err = xattr_head_decode(item, &head);
    tally->xattr = item->key;
    tally->xattr_next = 1;
    tally->xattr_left = head.size - MIN(head.size, XATTR_PART_BYTES);
    return err;
}

/* Leaves holes for the pages that cannot be read. */
static int punch(struct tally *tally, struct key key, struct page_map *map, uint64_t slots)
{
    tally->pages_dropped += (uint64_t)__builtin_popcountll(slots);
    map->present &= ~slots;
    int err = 0;
    while (!err && slots) {
        struct extent run;
        unsigned first = map_take_run(map, &slots, &run);
        uint64_t offset = (key.minor * MAP_PAGES + first) * PAGE_BYTES;
        uint64_t length = run.count * PAGE_BYTES;
        if (tally->inode.size > offset)
            length = MIN(length, tally->inode.size - offset);
        err = note_impaired(
            tally, FAULT_DATA,
            (struct check_finding){.page = run.addr, .offset = offset, .length = length});
    }
    struct item item = {.key = key};
    struct writer w = writer_on(item.value, VALUE_MAX);
    map_encode(&w, map);
    item.size = writer_size(&w);
    if (err)
        return err;
    return map->present ? hierarchy_put(tally->hierarchy, &item)
                        : tree_delete(tally->hierarchy->tree, key);
}

static int count_map(struct tally *tally, const struct item *item)
{
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    int err = map_decode(&r, &map);
    if (!err && tally->has_inline && item->key.minor == 0 && (map.present & map_bit(0))) {
        tally->pages_dropped++;
        tally->pages--;
        err = note_impaired(tally, FAULT_TWO_FIRST_PAGES, (struct check_finding){0});
        if (!err)
            err = tree_delete(tally->hierarchy->tree, item_key(tally->record->ino, ITEM_INLINE, 0));
    }
    if (err)
        return err;
    uint64_t last_page = item->key.minor * MAP_PAGES + 63 - (uint64_t)__builtin_clzll(map.present);
    const struct bad_map *bad = pages_bad_map(tally->hierarchy->version, item->key);
    tally->end = (last_page + 1) * PAGE_BYTES;
    tally->least_size = bad && bad->overhangs ? tally->end : last_page * PAGE_BYTES + 1;
    if (bad && bad->slots)
        err = punch(tally, item->key, &map, bad->slots);
    tally->pages += (uint64_t)__builtin_popcountll(map.present);
    return err;
}

static int count_data(struct tally *tally, const struct item *item)
{
    struct record *record = tally->record;
    if (!record->type)
        record->type = record->ino == ROOT_INO ? S_IFDIR : S_IFREG;
    if (record->type != S_IFREG && record->type != S_IFLNK)
        return drop(tally, item, FAULT_MALFORMED);
    if (record->is_save)
        return 0;
    if (key_is_map(item->key))
        return count_map(tally, item);
    tally->has_inline = true;
    tally->pages++;
    tally->end = item->size;
    tally->least_size = MAX(item->size, 1);
    return 0;
}

static int count_extra(struct tally *tally, const struct item *item)
{
    bool belongs;
    int err = saves_judge_extra(tally->hierarchy, tally->record, item, &belongs);
    return err || belongs ? err : drop(tally, item, FAULT_SAVE_EXTRA);
}

static int settle_data(struct tally *tally)
{
    struct inode *inode = &tally->inode;
    uint64_t known = tally->pages + tally->pages_dropped;
    /* A link's target has no zeros, so it has no holes. */
    uint64_t expected = S_ISLNK(inode->mode) && !tally->record->orphan ? 1 : inode->pages;
    int err = 0;
    if (expected > known && (S_ISREG(inode->mode) || S_ISLNK(inode->mode)))
        err = note_impaired(tally, FAULT_DATA_MISSING,
                            (struct check_finding){.count = expected - known});
    else if (inode->pages != tally->pages && !tally->record->impaired)
        err = note(tally, FAULT_PAGE_COUNT);
    tally->inode_changed |= inode->pages != tally->pages;
    inode->pages = tally->pages;
    if (err || inode->size >= tally->least_size)
        return err;
    tally->inode_changed = true;
    inode->size = MAX(tally->end, tally->least_size);
    return note_impaired(tally, FAULT_BEYOND_SIZE, (struct check_finding){0});
}

static int settle_xattrs(struct tally *tally)
{
    struct inode *inode = &tally->inode;
    struct key_range all = {item_key(inode->ino, ITEM_XATTR, 0),
                            item_key(inode->ino, ITEM_XATTR + 1, 0)};
    if (inode->flags & INODE_HAS_XATTRS)
        return damaged_tree_has_gap(tally->hierarchy->version, all) ? note(tally, FAULT_XATTRS) : 0;
    if (!tally->has_xattrs)
        return 0;
    inode->flags |= INODE_HAS_XATTRS;
    tally->inode_changed = true;
    return note(tally, FAULT_XATTR_FLAG);
}

/* The inode is gone, but its entries or its data are there and have told its type. */
static int make_up_inode(struct tally *tally)
{
    struct record *record = tally->record;
    struct inode inode = records_blank_inode(tally->hierarchy, record->ino, record->type);
    inode.size = MAX(tally->end, tally->least_size);
    inode.pages = tally->pages;
    int err = records_put_inode(tally->hierarchy, record, &inode);
    if (err)
        return err;
    return S_ISDIR(inode.mode) ? note(tally, FAULT_ATTRIBUTES)
                               : note_impaired(tally, FAULT_ATTRIBUTES, (struct check_finding){0});
}

static int settle(struct tally *tally)
{
    struct record *record = tally->record;
    int err = record ? end_xattr(tally) : 0;
    if (err || !record || !record->type)
        return err;
    if (!tally->has_inode)
        return make_up_inode(tally);
    err = record->is_save ? 0 : settle_data(tally);
    if (!err)
        err = settle_xattrs(tally);
    /* Part of a target is a different target. */
    if (record->impaired && record->type == S_IFLNK)
        record->type = 0;
    else if (!err && tally->inode_changed)
        err = records_put_inode(tally->hierarchy, record, &tally->inode);
    return err;
}

static int count_item(void *context, const struct item *item)
{
    struct tally *tally = context;
    struct hierarchy *hierarchy = tally->hierarchy;
    findings_progress(hierarchy->checker, ++tally->items % ITEMS_PER_PAGE == 0);
    int err = 0;
    if (!tally->record || tally->record->ino != key_ino(item->key)) {
        err = settle(tally);
        *tally = (struct tally){.hierarchy = hierarchy, .items = tally->items};
        if (!err)
            err = records_get(hierarchy, key_ino(item->key), &tally->record);
    }
    if (err)
        return err;
    switch (key_type(item->key)) {
    case ITEM_INODE:
        return count_inode(tally, item);
    case ITEM_LINK:
        return count_link(tally, item);
    case ITEM_XATTR:
        return count_xattr(tally, item);
    case ITEM_ENTRY:
        return count_entry(tally, item);
    case ITEM_HOLES:
    case ITEM_FORMER:
        return count_extra(tally, item);
    default:
        return count_data(tally, item);
    }
}

static int count_orphan(void *context, const struct item *item)
{
    struct record *record;
    int err = records_get(context, item->key.minor, &record);
    if (!err)
        record->orphan = true;
    return err;
}

/* The root comes first, so that it is settled even if it has no item left. */
static int begin_with_root(struct tally *tally)
{
    struct hierarchy *hierarchy = tally->hierarchy;
    int err = records_get(hierarchy, ROOT_INO, &tally->record);
    if (err)
        return err;
    tally->record->type = S_IFDIR;
    return records_each_item(hierarchy, item_key(0, ITEM_ORPHAN, 0), item_last(0, ITEM_ORPHAN),
                             count_orphan, hierarchy);
}

int census_take(struct hierarchy *hierarchy)
{
    struct tally tally = {.hierarchy = hierarchy};
    /* The saves tree and an excerpt have a root only while they have files. */
    int err = 0;
    if (hierarchy_is_saves(hierarchy))
        err = saves_prepare(hierarchy);
    else if (!version_is_excerpt(hierarchy->version))
        err = begin_with_root(&tally);
    if (!err)
        err = records_each_item(hierarchy, item_key(ROOT_INO, 0, 0), KEY_LAST, count_item, &tally);
    return err ? err : settle(&tally);
}
