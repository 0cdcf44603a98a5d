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

int overlay_get(const struct overlay *overlay, struct key key, struct item *item)
{
    if (overlay->count == 0)
        return tree_get(overlay->base, key, item);
    if (key_is_map(key))
        return get_map(overlay, key, item);
    const struct workspace *top = overlay->layer[overlay->count - 1];
    struct overlay beneath = overlay_beneath(overlay);
    struct edit edit;
    int err = workspace_seek(top, key, key, &edit);
    if (err)
        return err == -ENOENT ? overlay_get(&beneath, key, item) : err;
    if (edit.kind == EDIT_DELETE)
        return -ENOENT;
    if (edit.kind == EDIT_PATCH) {
        err = overlay_get(&beneath, key, item);
        return err ? err : top->merge(item, false, &edit.item);
    }
    item->key = key;
    item->size = edit.item.size;
    memcpy(item->value, edit.item.value, item->size);
    return 0;
}

int overlay_seek(const struct overlay *overlay, struct key from, struct key last, struct item *item)
{
    for (;;) {
        /* Narrow `until` to the first key that any layer has an edit for. */
        struct key until = last;
        bool edited = false;
        for (unsigned i = 0; i < overlay->count; i++) {
            struct edit edit;
            int err = workspace_seek(overlay->layer[i], from, until, &edit);
            if (err && err != -ENOENT)
                return err;
            edited |= !err;
            until = err ? until : edit.item.key;
        }
        int err = tree_seek(overlay->base, from, until, item);
        if (!edited || (err ? err != -ENOENT : key_less(item->key, until)))
            return err;
        err = overlay_get(overlay, until, item);
        if (err != -ENOENT)
            return err;
        from = key_next(until);
    }
}
