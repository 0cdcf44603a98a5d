#include "fs/records/save.h"

#include "fs/records/schema.h"
#include "pager/commit.h"

#define MODE_IS_COPY (ALLPERMS + 1U)

static struct key save_key(uint64_t id)
{
    return item_key(0, ITEM_SAVE, id);
}

static struct key holes_key(struct key map)
{
    return item_key(key_ino(map), ITEM_HOLES, map.minor);
}

void save_encode(const struct save *save, struct item *item)
{
    struct writer w = writer_on(item->value, VALUE_MAX);
    put_varint(&w, save->pages);
    put_varint(&w, (uint64_t)save->saved);
    put_varint(&w, (uint64_t)save->rescued);
    put_varint(&w, save->mode | (save->is_copy ? MODE_IS_COPY : 0));
    put_varint(&w, save->ino);
    put_varint(&w, save->size);
    put_time(&w, save->mtime);
    put_time(&w, save->ctime);
    put_varint(&w, save->dir);
    if (save->dir)
        put_bytes(&w, save->name, strlen(save->name));
    else if (save->since)
        put_varint(&w, save->since);
    item->key = save_key(save->id);
    item->size = writer_size(&w);
}

int save_decode(const struct item *item, struct save *save)
{
    struct reader r = reader_on(item->value, item->size);
    *save = (struct save){.id = item->key.minor};
    save->pages = get_below(&r, PAGE_ADDRESS_LIMIT);
    save->saved = (int64_t)get_below(&r, SAVE_TIME_LIMIT);
    save->rescued = (int64_t)get_below(&r, SAVE_TIME_LIMIT);
    save->mode = (uint32_t)get_below(&r, MODE_IS_COPY << 1);
    save->is_copy = save->mode & MODE_IS_COPY;
    save->mode &= ALLPERMS;
    save->ino = get_below(&r, INO_LIMIT);
    save->size = get_varint(&r);
    save->mtime = get_time(&r);
    save->ctime = get_time(&r);
    save->dir = get_below(&r, INO_LIMIT);
    if (!save->dir && reader_left(&r))
        save->since = get_varint(&r);
    if (save->dir && !(get_name(&r, reader_left(&r), save->name) && name_is_valid(save->name)))
        return -EIO;
    return reader_done(&r) && save->id > ROOT_INO && save->id < INO_LIMIT ? 0 : -EIO;
}

int save_next(struct store *store, uint64_t after, struct save *save)
{
    struct item item;
    int err = tree_seek(&store->saves, save_key(after + 1), save_key(UINT64_MAX), &item);
    return err ? err : save_decode(&item, save);
}

int save_find(struct store *store, uint64_t id, struct save *save)
{
    struct item item;
    int err = tree_get(&store->saves, save_key(id), &item);
    return err ? err : save_decode(&item, save);
}

int save_read_map(struct store *store, struct key key, struct page_map *map, uint64_t *holes)
{
    struct item item;
    *holes = 0;
    int err = tree_get(&store->saves, holes_key(key), &item);
    if (!err && item.size != sizeof(*holes))
        err = -EIO;
    if (!err)
        *holes = load64(item.value);
    if (err && err != -ENOENT)
        return err;
    return overlay_map(&(struct overlay){.base = &store->saves}, key, map);
}

int save_merge_next_map(struct store *store, const struct save *save, struct key *at,
                        struct merged_map *merged)
{
    struct item item;
    int err = tree_seek(&store->files, *at, item_last(save->ino, ITEM_MAP), &item);
    if (err)
        return err;
    *at = key_next(item.key);
    merged->key = item_key(save->id, ITEM_MAP, item.key.minor);
    struct reader r = reader_on(item.value, item.size);
    struct map_patch own;
    err = map_decode(&r, &merged->map);
    if (!err)
        err = save_read_map(store, merged->key, &own.map, &own.mask);
    if (err)
        return err;
    own.mask |= own.map.present;
    merged->inherited = merged->map.present & ~own.mask;
    map_apply(&merged->map, &own);
    return 0;
}

uint64_t save_room(const struct store *store, uint64_t keys, uint64_t bytes)
{
    return MIN(2 * keys + NODE_LEVELS / 2, store->saves.nodes) + bytes / (NODE_ROOM / 3) + 2;
}

void save_begin_change(struct store *store)
{
    if (store->options.read_only)
        return;
    commit_begin(store);
    commit_bypass_log(store);
}

int save_end_change(struct store *store, int err)
{
    store->saves.broken |= err != 0;
    return store->options.read_only ? err : commit_end(store, err);
}

int save_put_item(struct store *store, const struct item *item)
{
    return tree_put(&store->saves, item->key, item->value, item->size);
}

int save_put(struct store *store, const struct save *save)
{
    struct item item;
    save_encode(save, &item);
    return save_put_item(store, &item);
}

static int put_or_delete(struct store *store, struct key key, const uint8_t *value, size_t size)
{
    return size ? tree_put(&store->saves, key, value, size) : tree_delete(&store->saves, key);
}

int save_put_map(struct store *store, struct key key, const struct page_map *map, uint64_t holes)
{
    uint8_t value[VALUE_MAX];
    save64(value, holes);
    int err = put_or_delete(store, holes_key(key), value, holes ? sizeof(holes) : 0);
    struct writer w = writer_on(value, sizeof(value));
    map_encode(&w, map);
    return err ? err : put_or_delete(store, key, value, writer_size(&w));
}

int save_copy_items(const struct overlay *from, struct key first, struct key last, uint64_t id)
{
    struct item item;
    int err;
    while (!(err = overlay_seek(from, first, last, &item))) {
        first = key_next(item.key);
        item.key = item_key(id, key_type(item.key), item.key.minor);
        err = save_put_item(from->base->store, &item);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

/* A page from the committed file may still be part of a pinned version, from its birth there on. */
void save_release(struct store *store, const struct page_map *map, uint64_t slots)
{
    for (uint64_t rest = slots; rest; rest &= rest - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(rest);
        if (!space_is_live(&store->space, map->page[slot].addr))
            slots &= ~map_bit(slot);
    }
    while (slots) {
        struct dead_extent dead = {0};
        dead.birth = map->page[map_take_run(map, &slots, &dead.extent)].birth;
        dead.death = dead.birth ? store->seq : 0;
        reclaim_release(store, dead);
    }
}

int save_erase(struct store *store, uint64_t id)
{
    struct item item;
    int err;
    while (!(err = tree_seek(&store->saves, item_key(id, 0, 0), item_last(id, ITEM_MAP), &item))) {
        struct page_map map;
        struct reader r = reader_on(item.value, item.size);
        if (key_is_map(item.key) && !map_decode(&r, &map))
            save_release(store, &map, map.present);
        err = tree_delete(&store->saves, item.key);
        if (err)
            return err;
    }
    return err == -ENOENT ? tree_delete(&store->saves, save_key(id)) : err;
}

int save_measure(const struct overlay *sees, struct key first, struct key last, uint64_t *bytes)
{
    struct item item;
    int err;
    for (; !(err = overlay_seek(sees, first, last, &item)); first = key_next(item.key))
        *bytes += NODE_SLOT_BYTES + item.size;
    return err == -ENOENT ? 0 : err;
}
