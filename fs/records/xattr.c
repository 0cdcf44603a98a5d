#include "fs/records/xattr.h"

#include "fs/state.h"

_Static_assert(XATTR_PARTS *XATTR_PART_BYTES >= XATTR_SIZE_MAX, "the largest value has keys");

size_t xattr_parts(size_t size)
{
    return MAX(divide_up(size, XATTR_PART_BYTES), 1);
}

/* -ENODATA if there is none; -ENOSPC if another name has its hash. `head` points into `item`. */
static int find(const struct overlay *sees, uint64_t seed, const struct inode *inode,
                const char *name, struct item *item, struct xattr_head *head)
{
    if (!(inode->flags & INODE_HAS_XATTRS))
        return -ENODATA;
    int err = overlay_get(sees, item_key(inode->ino, ITEM_XATTR, xattr_hash(seed, name)), item);
    if (!err)
        err = xattr_head_decode(item, head);
    if (err)
        return err == -ENOENT ? -ENODATA : err;
    return strcmp(head->name, name) != 0 ? -ENOSPC : 0;
}

int xattr_gather(const struct overlay *sees, struct key key, const struct xattr_head *head,
                 uint8_t *value)
{
    for (size_t done = 0; done < head->size; done += XATTR_PART_BYTES, key = key_next(key)) {
        struct item part;
        size_t size = MIN(head->size - done, XATTR_PART_BYTES);
        int err = done ? overlay_get(sees, key, &part) : 0;
        if (err || (done && part.size != size))
            return err == -ENOMEM ? err : -EIO;
        memcpy(value + done, done ? part.value : head->bytes, size);
    }
    return 0;
}

ssize_t xattr_read(const struct overlay *sees, uint64_t seed, const struct inode *inode,
                   const char *name, void *value, size_t room)
{
    struct item item;
    struct xattr_head head;
    int err = find(sees, seed, inode, name, &item, &head);
    if (err)
        return err == -ENOSPC ? -ENODATA : err;
    if (room < head.size)
        return room ? -ERANGE : (ssize_t)head.size;
    err = xattr_gather(sees, item.key, &head, value);
    return err ? err : (ssize_t)head.size;
}

int xattr_next(const struct overlay *sees, uint64_t ino, uint64_t *position,
               char name[XATTR_NAME_MAX + 1])
{
    struct item item;
    struct xattr_head head;
    do {
        if (*position == UINT64_MAX)
            return -ENOENT;
        int err = overlay_seek(sees, item_key(ino, ITEM_XATTR, *position),
                               item_last(ino, ITEM_XATTR), &item);
        if (err)
            return err;
        *position = item.key.minor | (XATTR_PARTS - 1);
        *position += *position < UINT64_MAX;
    } while (item.key.minor % XATTR_PARTS);
    int err = xattr_head_decode(&item, &head);
    if (!err)
        memcpy(name, head.name, strlen(head.name) + 1);
    return err;
}

int xattr_erase(struct txn *txn, const struct inode *inode, const char *name)
{
    struct item item;
    struct xattr_head head;
    int err = find(&txn->sees, fs_of_txn(txn)->seed, inode, name, &item, &head);
    if (err)
        return err == -ENOSPC ? -ENODATA : err;
    for (size_t part = 0; !err && part < xattr_parts(head.size); part++)
        err =
            workspace_delete(&txn->workspace, (struct key){item.key.major, item.key.minor + part});
    return err;
}

int xattr_write(struct txn *txn, struct inode *inode, const char *name, const void *value,
                size_t size)
{
    uint64_t seed = fs_of_txn(txn)->seed;
    struct item item;
    struct xattr_head head;
    int err = find(&txn->sees, seed, inode, name, &item, &head);
    if (!err)
        err = xattr_erase(txn, inode, name);
    if (err && err != -ENODATA)
        return err;

    inode->flags |= INODE_HAS_XATTRS;
    head = (struct xattr_head){.size = size, .bytes = value};
    memcpy(head.name, name, strlen(name) + 1);
    xattr_head_encode(&head, &item);
    struct key key = item_key(inode->ino, ITEM_XATTR, xattr_hash(seed, name));
    err = workspace_put(&txn->workspace, key, item.value, item.size);
    for (size_t done = XATTR_PART_BYTES; !err && done < size; done += XATTR_PART_BYTES) {
        key = key_next(key);
        err = workspace_put(&txn->workspace, key, (const uint8_t *)value + done,
                            MIN(size - done, XATTR_PART_BYTES));
    }
    return err;
}
