/*
 * What the saves tree must satisfy beyond the rules of any version.
 *
 * A save is sound if opening the image would make a sound rescued file of it, or would drop it. Any
 * other is made a rescued file here, with no name, and the ordinary passes shelter what it has.
 */
#include "fs/check/hierarchy.h"
#include "fs/records/inode.h"
#include "fs/records/save.h"
#include "pager/data.h"

#define SET_ID_BITS ((uint32_t)(S_ISUID | S_ISGID))

/* A file's pages, added up. */
struct contents {
    struct hierarchy *hierarchy;
    struct save save;
    struct inode inode;
    bool inherits; /* it is a save, and the committed file is there */
    uint64_t own, inherited;
    uint64_t least_size;
    struct page_ref first, last; /* the pages at the file's two ends, if they are no holes */
    bool has_bad_maps;
};

static struct key record_key(uint64_t id)
{
    return item_key(0, ITEM_SAVE, id);
}

static int ignore_absence(int err)
{
    return err == -ENOENT || err == -ESTALE ? 0 : err;
}

static void count_pages(struct contents *contents, uint64_t index, const struct page_map *map)
{
    if (!map->present)
        return;
    uint64_t last = index * MAP_PAGES + 63 - (uint64_t)__builtin_clzll(map->present);
    contents->least_size = MAX(contents->least_size, last * PAGE_BYTES + 1);
    if (index == 0 && (map->present & map_bit(0)))
        contents->first = map->page[0];
    if (last == contents->inode.size / PAGE_BYTES)
        contents->last = map->page[last % MAP_PAGES];
}

static int count_own(void *context, const struct item *item)
{
    struct contents *contents = context;
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    int err = map_decode(&r, &map);
    if (err)
        return err;
    contents->own += map_count(map.present);
    contents->has_bad_maps |= pages_bad_map(contents->hierarchy->version, item->key) != NULL;
    count_pages(contents, item->key.minor, &map);
    return 0;
}

static int each_own_map(struct contents *contents)
{
    uint64_t id = contents->save.id;
    return records_each_item(contents->hierarchy, item_key(id, ITEM_MAP, 0),
                             item_last(id, ITEM_MAP), count_own, contents);
}

/* Counts the pages that the save takes from the committed file, and with `take` points to them. */
static int inherit(struct contents *contents, bool take)
{
    struct store *store = contents->hierarchy->checker->store;
    struct key at = item_key(contents->save.ino, ITEM_MAP, 0);
    struct merged_map merged;
    int err = -ENOENT;
    while (contents->inherits &&
           !(err = save_merge_next_map(store, &contents->save, &at, &merged))) {
        contents->inherited += map_count(merged.inherited);
        count_pages(contents, merged.key.minor, &merged.map);
        err = take ? save_put_map(store, merged.key, &merged.map, 0) : 0;
        if (err)
            return err;
    }
    return ignore_absence(err);
}

/* -EUCLEAN unless the last page is zero beyond the size. One that is damaged is dealt with anyway.
 */
static int check_last_page(const struct contents *contents)
{
    uint8_t page[PAGE_BYTES];
    if (!contents->last.addr ||
        data_read(contents->hierarchy->checker->store, &contents->last, 1, page))
        return 0;
    for (size_t i = contents->inode.size % PAGE_BYTES; i < PAGE_BYTES; i++)
        if (page[i])
            return -EUCLEAN;
    return 0;
}

/* With the hole beneath it: the committed page would take its place, and the counts would agree. */
static bool may_have_lost_inline(const struct hierarchy *hierarchy, uint64_t id)
{
    struct key page = item_key(id, ITEM_INLINE, 0);
    struct key hole = item_key(id, ITEM_HOLES, 0);
    return damaged_tree_has_gap(hierarchy->version, (struct key_range){page, key_next(page)}) &&
           damaged_tree_has_gap(hierarchy->version, (struct key_range){hole, key_next(hole)});
}

/* -EUCLEAN unless its pages, with those that it inherits, are just what its inode says. */
static int check_contents(struct contents *contents)
{
    struct hierarchy *hierarchy = contents->hierarchy;
    uint64_t id = contents->save.id;
    struct item item;
    int err = tree_get(hierarchy->tree, item_key(id, ITEM_INLINE, 0), &item);
    bool has_inline = !err;
    contents->least_size = MAX(contents->least_size, has_inline ? MAX(item.size, 1) : 0);
    err = ignore_absence(err);
    if (!err)
        err = inherit(contents, false);
    if (err)
        return err;
    if (contents->has_bad_maps || contents->own < contents->save.pages ||
        (contents->first.birth && may_have_lost_inline(hierarchy, id)) ||
        (has_inline && contents->first.addr) || contents->inode.size < contents->least_size ||
        contents->inode.pages != contents->own + contents->inherited + has_inline)
        return -EUCLEAN;
    return check_last_page(contents);
}

static int shelter_nameless(struct contents *contents, struct record *record)
{
    struct hierarchy *hierarchy = contents->hierarchy;
    uint64_t id = record->ino;
    record->was_save = record->impaired = true;
    int err = inherit(contents, true);
    if (!err && contents->inode.ino && check_last_page(contents)) {
        contents->inode.size = roundup(contents->inode.size + 1, PAGE_BYTES);
        err = records_put_inode(hierarchy, record, &contents->inode);
    }
    if (!err)
        err =
            records_delete_items(hierarchy, item_key(id, ITEM_HOLES, 0), item_last(id, ITEM_HOLES));
    return err ? err : inode_findings_add_plain(hierarchy, id, FAULT_SAVE_BROKEN);
}

/* Its file or its directory has been removed or changed, so the next opening would drop it. */
static int judge_outdated(struct contents *contents, struct record *record)
{
    struct hierarchy *hierarchy = contents->hierarchy;
    uint64_t id = record->ino;
    record->listed = record->is_save = contents->inode.ino && !contents->has_bad_maps;
    record->outdated = true;
    if (record->is_save)
        return 0;
    int err = records_delete_items(hierarchy, item_key(id, 0, 0), item_last(id, ITEM_MAP));
    return err ? err : inode_findings_add_plain(hierarchy, id, FAULT_ORPHAN_DATA);
}

static int judge_save(struct contents *contents, struct record *record)
{
    struct hierarchy *hierarchy = contents->hierarchy;
    const struct save *save = &contents->save;
    struct inode origin;
    int err = inode_read(&hierarchy->sees, save->id, &contents->inode);
    if (err || !S_ISREG(contents->inode.mode))
        contents->inode = (struct inode){0};
    /* Then it is only the record that takes it for a save. */
    if (contents->inode.nlink &&
        !link_seek(&hierarchy->sees, save->id, &(uint64_t){0}, &(struct entry){0}))
        return 0;
    err = ignore_absence(err);
    if (!err)
        err = each_own_map(contents);
    if (!err)
        err = records_read_origin(hierarchy, save, &origin);
    if (err)
        return err;
    bool usable = save_fits_origin(save, &origin);
    bool current = usable && (save->dir ||
                              (origin.size == save->size && time_equal(origin.mtime, save->mtime)));
    /* After a loss it may be the repair that has removed or changed the file. */
    if (!current && (usable || !origin.nlink) && !hierarchy->checker->newest.has_lost)
        return judge_outdated(contents, record);
    contents->inherits = !save->dir && usable && contents->inode.ino;
    err = current && contents->inode.ino ? check_contents(contents) : -EUCLEAN;
    record->is_save = !err;
    return err == -EUCLEAN ? shelter_nameless(contents, record) : err;
}

static int list_save(void *context, const struct item *item)
{
    struct contents contents = {.hierarchy = context};
    struct record *record;
    int err = save_decode(item, &contents.save);
    if (!err)
        err = records_get(contents.hierarchy, contents.save.id, &record);
    if (err)
        return err;
    record->listed = true;
    return contents.save.rescued ? 0 : judge_save(&contents, record);
}

int saves_prepare(struct hierarchy *hierarchy)
{
    struct inode root;
    struct overlay files = hierarchy_files(hierarchy);
    int err = inode_read(&files, ROOT_INO, &root);
    if (err)
        return err;
    hierarchy->has_owner = true;
    hierarchy->uid = root.uid;
    hierarchy->gid = root.gid;
    return records_each_item(hierarchy, record_key(0), record_key(UINT64_MAX), list_save,
                             hierarchy);
}

int saves_judge_extra(struct hierarchy *hierarchy, const struct record *record,
                      const struct item *item, bool *belongs)
{
    *belongs = record->is_save;
    if (key_type(item->key) == ITEM_HOLES)
        return 0;
    struct item link;
    int err = tree_get(hierarchy->tree, item_key(record->ino, ITEM_LINK, item->key.minor), &link);
    *belongs = !err && (item->size || record->type == S_IFDIR);
    return ignore_absence(err);
}

/* Removes a directory that is empty, and then each one above that this leaves empty. */
int saves_prune(struct hierarchy *hierarchy, struct record *record)
{
    for (struct record *dir = record; dir && dir->type == S_IFDIR; dir = dir->parent) {
        struct entry entry;
        int err = entry_seek(&hierarchy->sees, dir->ino, 0, UINT64_MAX, &entry);
        if (err != -ENOENT)
            return err;
        if (!hierarchy->version->has_lost)
            findings_add(hierarchy->checker, hierarchy->version, FAULT_EMPTY_DIRECTORY,
                         (struct check_finding){.ino = dir->ino});
        dir->type = 0;
        err = shelter_rehouse(hierarchy, dir);
        if (err)
            return err;
    }
    return 0;
}

static int drop_set_id_bits(struct hierarchy *hierarchy, struct record *record, struct inode *inode)
{
    if (!(inode->mode & SET_ID_BITS))
        return 0;
    inode->mode &= ~SET_ID_BITS;
    int err = records_put_inode(hierarchy, record, inode);
    return err ? err : inode_findings_add_plain(hierarchy, record->ino, FAULT_SET_ID);
}

/* A file in the shelter must not be applied to the file that it came from. */
static void settle_record(const struct contents *contents, const struct record *record,
                          struct save *save)
{
    int64_t now = MAX(time(NULL), 1);
    if (!record->listed || record->sheltered)
        *save = (struct save){.id = record->ino,
                              .saved = record->listed ? save->saved : now,
                              .mode = contents->inode.mode & ALLPERMS};
    if (!record->is_save && !save->rescued)
        save->rescued = now;
    save->pages = contents->own;
}

int saves_settle(struct hierarchy *hierarchy, struct record *record)
{
    struct store *store = hierarchy->checker->store;
    struct contents contents = {hierarchy, .save.id = record->ino};
    int err = record->listed ? save_find(store, record->ino, &contents.save) : 0;
    if (err)
        return err;
    if (record->type != S_IFREG) {
        if (record->listed && !record->noted)
            err = inode_findings_add_plain(hierarchy, record->ino, FAULT_SAVE_RECORD);
        return err ? err : tree_delete(hierarchy->tree, record_key(record->ino));
    }
    hierarchy->checker->result->rescued += !record->outdated;
    err = inode_read(&hierarchy->sees, record->ino, &contents.inode);
    if (!err)
        err = drop_set_id_bits(hierarchy, record, &contents.inode);
    if (!err)
        err = each_own_map(&contents);
    struct save save = contents.save;
    settle_record(&contents, record, &save);
    if (err || (record->listed && !record->sheltered && save.pages == contents.save.pages &&
                save.rescued == contents.save.rescued))
        return err;
    err = record->noted ? 0 : inode_findings_add_plain(hierarchy, record->ino, FAULT_SAVE_RECORD);
    return err ? err : save_put(store, &save);
}
