#include "fs/records/entry.h"

#include "fs/state.h"

int entry_seek(const struct overlay *sees, uint64_t dir, uint64_t from, uint64_t last,
               struct entry *entry)
{
    struct item item;
    int err =
        overlay_seek(sees, item_key(dir, ITEM_ENTRY, from), item_key(dir, ITEM_ENTRY, last), &item);
    return err ? err : entry_decode(&item, entry);
}

int entry_seek_with(const struct overlay *sees, const struct tree *more, uint64_t dir,
                    uint64_t from, uint64_t last, struct entry *entry)
{
    int err = entry_seek(sees, dir, from, last, entry);
    if (!more || tree_is_empty(more) || (err && err != -ENOENT))
        return err;
    struct overlay others = {.base = more};
    int earlier = entry_seek(&others, dir, from, err ? last : entry->position, entry);
    return earlier == -ENOENT ? err : earlier;
}

int link_seek(const struct overlay *sees, uint64_t ino, uint64_t *position, struct entry *link)
{
    struct item item;
    int err = overlay_seek(sees, item_key(ino, ITEM_LINK, *position),
                           item_key(ino, ITEM_LINK, UINT64_MAX - 1), &item);
    if (err)
        return err;
    *position = item.key.minor + 1;
    return link_decode(&item, link);
}

int ascend(const struct overlay *sees, struct ascent *ascent, struct entry *link)
{
    uint64_t position = 0;
    int err = ascent->ino == ROOT_INO ? -ENOENT : link_seek(sees, ascent->ino, &position, link);
    if (err)
        return err;
    if (link->dir == ascent->mark)
        return -EIO;
    /* Brent's method: move the mark at each power of two, and a cycle soon comes back to it. */
    ascent->steps++;
    if (!(ascent->steps & (ascent->steps - 1)))
        ascent->mark = link->dir;
    ascent->ino = link->dir;
    return 0;
}

int entry_parent(const struct overlay *sees, uint64_t dir, uint64_t *parent)
{
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    int err = ascend(sees, &ascent, &link);
    *parent = ascent.ino;
    return err == -ENOENT ? 0 : err;
}

int entry_put(struct txn *txn, const struct entry *entry)
{
    struct item item;
    entry_encode(entry, &item);
    return workspace_put(&txn->workspace, item.key, item.value, item.size);
}

int link_put(struct txn *txn, const struct entry *entry)
{
    struct item item;
    struct item existing;
    link_encode(fs_of_txn(txn)->seed, entry, &item);
    /* Two names of one inode with the same 64-bit hash: refuse rather than lose one. */
    int err = item.key.minor == UINT64_MAX ? 0 : overlay_get(&txn->sees, item.key, &existing);
    if (err != -ENOENT)
        return err ? err : -EMLINK;
    return workspace_put(&txn->workspace, item.key, item.value, item.size);
}

int entry_delete(struct txn *txn, const struct entry *entry)
{
    uint64_t hash = link_hash(fs_of_txn(txn)->seed, entry->dir, entry->name);
    int err = workspace_delete(&txn->workspace, item_key(entry->dir, ITEM_ENTRY, entry->position));
    return err ? err : workspace_delete(&txn->workspace, item_key(entry->ino, ITEM_LINK, hash));
}
