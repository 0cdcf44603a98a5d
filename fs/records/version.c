#include "fs/records/version.h"

#include "fs/records/acl.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"

int version_has(const struct overlay *sees, uint64_t ino, struct inode *inode)
{
    int err = inode_read(sees, ino, inode);
    if (err)
        return err == -ESTALE ? 0 : err;
    return inode->nlink > 0;
}

int version_diff_maps(const struct overlay *from, struct key key, const struct overlay *to,
                      struct key source, struct map_patch *patch)
{
    struct page_map old;
    struct page_map new;
    int err = overlay_map(from, key, &old);
    if (!err && !(err = overlay_map(to, source, &new)))
        map_diff(&old, &new, patch);
    return err;
}

/* A branch cannot share a page that has died in the files tree, so its undo makes a copy. */
static uint64_t copied_slots(const struct overlay *a, struct key key, const struct map_patch *patch)
{
    struct page_map old;
    uint64_t copied = 0;
    for (uint64_t slots = overlay_map(a, key, &old) ? 0 : old.present & patch->map.present; slots;
         slots &= slots - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(slots);
        copied |= old.page[slot].sum == patch->map.page[slot].sum ? map_bit(slot) : 0;
    }
    return copied;
}

static int maps_differ(const struct overlay *a, const struct overlay *b, struct key key)
{
    struct map_patch patch;
    int err = version_diff_maps(a, key, b, key, &patch);
    if (!err && patch.mask && (a->base->kind == TREE_BRANCH || b->base->kind == TREE_BRANCH))
        patch.mask &= ~copied_slots(a, key, &patch);
    return err ? err : patch.mask != 0;
}

static int range_differs(const struct overlay *a, const struct overlay *b, struct key at,
                         struct key last)
{
    int result;
    while (!(result = overlay_seek_difference(a, b, &at, last)) &&
           !(result = key_is_map(at) ? maps_differ(a, b, at) : 1))
        at = key_next(at);
    return result == -ENOENT ? 0 : result;
}

int version_items_differ(const struct overlay *a, const struct overlay *b, uint64_t ino,
                         unsigned first, unsigned last)
{
    return range_differs(a, b, item_key(ino, first, 0), item_last(ino, last));
}

int version_compare(uint64_t seed, const struct overlay *a, const struct inode *in_a,
                    const struct overlay *b, const struct inode *in_b)
{
    uint64_t ino = in_a->ino;
    uint64_t acl = xattr_hash(seed, ACL_ACCESS_XATTR);
    bool is_dir = S_ISDIR(in_a->mode);
    int names = version_items_differ(a, b, ino, ITEM_LINK, ITEM_LINK);
    int data =
        in_a->size != in_b->size ? 1 : version_items_differ(a, b, ino, ITEM_INLINE, ITEM_MAP);
    int xattrs = (in_a->flags | in_b->flags) & INODE_HAS_XATTRS
                     ? version_items_differ(a, b, ino, ITEM_XATTR, ITEM_XATTR)
                     : 0;
    int mode = xattrs > 0 ? range_differs(a, b, item_key(ino, ITEM_XATTR, acl),
                                          item_key(ino, ITEM_XATTR, acl + XATTR_PARTS - 1))
                          : xattrs;
    int err = MIN(MIN(names, data), mode);
    if (err < 0)
        return err;
    return (names ? ASPECT_NAMES : 0) | (data ? ASPECT_DATA : 0) | (xattrs ? ASPECT_XATTRS : 0) |
           (mode || in_a->mode != in_b->mode ? ASPECT_MODE : 0) |
           (in_a->uid != in_b->uid || in_a->gid != in_b->gid ? ASPECT_OWNER : 0) |
           (is_dir || time_equal(in_a->mtime, in_b->mtime) ? 0 : ASPECT_MTIME);
}

/* Finds the next name that the inode has in `in` and lacks in `other`. 1 if there is one. */
static int next_own_link(const struct overlay *in, const struct overlay *other, uint64_t ino,
                         uint64_t *position, struct entry *link)
{
    int err;
    while (!(err = link_seek(in, ino, position, link))) {
        struct item item;
        err = overlay_get(other, item_key(ino, ITEM_LINK, *position - 1), &item);
        if (err)
            return err == -ENOENT ? 1 : err;
    }
    *position = UINT64_MAX - 1;
    return err == -ENOENT ? 0 : err;
}

/* Pairs the names that it lost with those that it gained, as renames. */
static int each_name_change(const struct overlay *before, const struct overlay *after,
                            const struct inode *inode, change_visitor *visit, void *context)
{
    uint64_t old_position = 0;
    uint64_t new_position = 0;
    for (;;) {
        struct entry old;
        struct entry new;
        int lost = next_own_link(before, after, inode->ino, &old_position, &old);
        int gained = next_own_link(after, before, inode->ino, &new_position, &new);
        if (lost < 0 || gained < 0 || !(lost || gained))
            return MIN(lost, gained);
        int err =
            visit(context, &(struct inode_change){inode, lost ? &old : NULL, gained ? &new : NULL});
        if (err)
            return err;
    }
}

int version_each_change(uint64_t seed, const struct overlay *before, const struct overlay *after,
                        uint64_t ino, change_visitor *visit, void *context)
{
    struct inode old;
    struct inode new;
    int had = version_has(before, ino, &old);
    int has = version_has(after, ino, &new);
    if (had < 0 || has < 0 || !(had || has))
        return MIN(had, has);
    int aspects = had && has ? version_compare(seed, before, &old, after, &new) : ASPECT_NAMES;
    int err = MIN(aspects, 0);
    if (!err && (aspects & ASPECT_NAMES))
        err = each_name_change(before, after, has ? &new : &old, visit, context);
    aspects &= ~ASPECT_NAMES;
    return err || !aspects
               ? err
               : visit(context, &(struct inode_change){&new, .aspects = (unsigned)aspects});
}

static int restore_map(struct txn *txn, const struct overlay *version, struct key source,
                       struct key key)
{
    struct map_patch patch;
    int err = version_diff_maps(&txn->sees, key, version, source, &patch);
    if (!err && map_patch_holes(&patch))
        err = workspace_punch(&txn->workspace, key, map_patch_holes(&patch));
    return err ? err : workspace_copy(&txn->workspace, key, &patch.map, patch.map.present);
}

int version_restore_item(struct txn *txn, const struct overlay *version, struct key source,
                         struct key key)
{
    if (key_is_map(key))
        return restore_map(txn, version, source, key);
    struct item item;
    int err = overlay_get(version, source, &item);
    if (err)
        return err == -ENOENT ? workspace_delete(&txn->workspace, key) : err;
    if (item.size > WORKSPACE_VALUE_MAX)
        return -EIO;
    return workspace_put(&txn->workspace, key, item.value, item.size);
}

int version_seek_changed(const struct overlay *a, const struct overlay *b, uint64_t *ino)
{
    struct key at = item_key(*ino, 0, 0);
    int err = overlay_seek_difference(a, b, &at, item_last(INO_LIMIT - 2, ITEM_MAP));
    *ino = key_ino(at);
    return err;
}
