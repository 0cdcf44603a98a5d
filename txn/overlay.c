/* Reading through workspaces. */
#include "txn/workspace.h"

int overlay_map(const struct overlay *overlay, struct key key, struct page_map *map)
{
    struct edit edit;
    int err = tree_get(overlay->base, key, &edit.item);
    if (err && err != -ENOENT)
        return err;
    struct reader r = reader_on(edit.item.value, err ? 0 : edit.item.size);
    err = map_decode(&r, map);
    for (unsigned i = 0; !err && i < overlay->count; i++) {
        err = workspace_seek(overlay->layer[i], key, key, &edit);
        if (err) {
            err = err == -ENOENT ? 0 : err;
            continue;
        }
        struct map_patch patch;
        r = reader_on(edit.item.value, edit.item.size);
        err = map_patch_decode(&r, &patch);
        if (!err)
            map_apply(map, &patch);
    }
    return err;
}

static int get_map(const struct overlay *overlay, struct key key, struct item *item)
{
    struct page_map map;
    int err = overlay_map(overlay, key, &map);
    if (err || !map.present)
        return err ? err : -ENOENT;
    struct writer w = writer_on(item->value, VALUE_MAX);
    map_encode(&w, &map);
    item->key = key;
    item->size = writer_size(&w);
    return 0;
}

/* Through the lowest `count` layers. */
static int get_item(const struct overlay *overlay, unsigned count, struct key key,
                    struct item *item)
{
    struct edit edit;
    int err = -ENOENT;
    while (count && (err = workspace_seek(overlay->layer[--count], key, key, &edit)) == -ENOENT)
        continue;
    if (err)
        return err == -ENOENT ? tree_get(overlay->base, key, item) : err;
    if (edit.kind == EDIT_DELETE)
        return -ENOENT;
    if (edit.kind == EDIT_PATCH) {
        err = get_item(overlay, count, key, item);
        return err ? err : overlay->layer[count]->merge(item, false, &edit.item);
    }
    item->key = key;
    item->size = edit.item.size;
    memcpy(item->value, edit.item.value, item->size);
    return 0;
}

int overlay_get(const struct overlay *overlay, struct key key, struct item *item)
{
    return overlay->count && key_is_map(key) ? get_map(overlay, key, item)
                                             : get_item(overlay, overlay->count, key, item);
}

/* Lowers `*until` to the first key that a layer from `lowest` on has an edit for: 1 if so. */
static int find_edit(const struct overlay *overlay, unsigned lowest, struct key from,
                     struct key *until)
{
    bool edited = false;
    for (unsigned i = lowest; i < overlay->count; i++) {
        struct edit edit;
        int err = workspace_seek(overlay->layer[i], from, *until, &edit);
        if (err && err != -ENOENT)
            return err;
        edited |= !err;
        *until = err ? *until : edit.item.key;
    }
    return edited;
}

int overlay_seek(const struct overlay *overlay, struct key from, struct key last, struct item *item)
{
    for (;;) {
        struct key until = last;
        int edited = find_edit(overlay, 0, from, &until);
        if (edited < 0)
            return edited;
        int err = tree_seek(overlay->base, from, until, item);
        if (!edited || (err ? err != -ENOENT : key_less(item->key, until)))
            return err;
        err = overlay_get(overlay, until, item);
        if (err != -ENOENT)
            return err;
        from = key_next(until);
    }
}

/* 1 if they do, 0 if not. */
static int differ_at(const struct overlay *a, const struct overlay *b, struct key key)
{
    struct item x;
    struct item y;
    int in_a = overlay_get(a, key, &x);
    int in_b = overlay_get(b, key, &y);
    if ((in_a && in_a != -ENOENT) || (in_b && in_b != -ENOENT))
        return in_a && in_a != -ENOENT ? in_a : in_b;
    if (in_a || in_b)
        return in_a != in_b;
    return x.size != y.size || memcmp(x.value, y.value, x.size) != 0;
}

/* The first key at which they may differ. */
static int seek_candidate(const struct overlay *a, const struct overlay *b, struct key *key,
                          struct key until)
{
    unsigned common = 0;
    while (a->base == b->base && common < MIN(a->count, b->count) &&
           a->layer[common] == b->layer[common])
        common++;
    int in_a = find_edit(a, common, *key, &until);
    int in_b = find_edit(b, common, *key, &until);
    if (in_a < 0 || in_b < 0)
        return MIN(in_a, in_b);
    int err =
        a->base == b->base ? -ENOENT : tree_seek_difference_until(a->base, b->base, key, until);
    if (err != -ENOENT || !(in_a || in_b))
        return err;
    *key = until;
    return 0;
}

int overlay_seek_difference(const struct overlay *a, const struct overlay *b, struct key *key,
                            struct key last)
{
    int result;
    while (!(result = key_less(last, *key) ? -ENOENT : seek_candidate(a, b, key, last)) &&
           (a->count || b->count) && !(result = differ_at(a, b, *key)))
        *key = key_next(*key);
    return MIN(result, 0);
}
