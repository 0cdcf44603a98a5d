#include "fs/views/orphan.h"

#include "fs/records/content.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/op.h"
#include "fs/views/session.h"

/* The span of file that one commit deletes. */
#define BATCH_PAGES ((uint64_t)512 * MAP_PAGES)

static struct key orphan_key(uint64_t ino)
{
    return item_key(0, ITEM_ORPHAN, ino);
}

int orphan_add(struct txn *txn, uint64_t ino)
{
    return workspace_put(&txn->workspace, orphan_key(ino), "", 0);
}

int orphan_remove(struct txn *txn, uint64_t ino)
{
    return workspace_delete(&txn->workspace, orphan_key(ino));
}

static bool is_orphan(const struct overlay *sees, uint64_t ino)
{
    struct item item;
    return !overlay_get(sees, orphan_key(ino), &item);
}

bool orphan_any(struct fs *fs)
{
    struct item item;
    return !tree_seek(&fs->store->files, orphan_key(0), orphan_key(INO_LIMIT - 1), &item);
}

static int delete_batch(struct txn *txn, const struct inode *before, uint64_t first)
{
    struct inode inode = *before;
    int err = content_clear(txn, &inode, first * PAGE_BYTES, (first + BATCH_PAGES) * PAGE_BYTES);
    if (err || !inode.pages)
        return err;
    err = inode_save(txn, before, &inode, false);
    return err ? err : -EAGAIN;
}

/* -EAGAIN if it has deleted only a part. */
static int purge(struct txn *txn, uint64_t ino)
{
    struct inode inode;
    uint64_t first = 0;
    int err = inode_read(&txn->sees, ino, &inode);
    if (!err && inode.nlink)
        err = -EIO; /* the list is wrong; fsck will say so */
    if (!err && inode.pages && !(err = content_seek(&txn->sees, ino, true, &first)))
        err = delete_batch(txn, &inode, first);
    if (err && err != -ENXIO)
        return err;
    struct item item;
    for (struct key at = item_key(ino, ITEM_INODE, 0);
         !(err = overlay_seek(&txn->sees, at, item_last(ino, ITEM_INLINE), &item));
         at = key_next(item.key)) {
        err = workspace_delete(&txn->workspace, item.key);
        if (err)
            return err;
    }
    return err == -ENOENT ? orphan_remove(txn, ino) : err;
}

static bool may_reap(struct fs *fs, uint64_t ino)
{
    struct overlay committed = fs_committed(fs);
    return !(fs->client.in_use && fs->client.in_use(fs->client.context, ino)) &&
           !session_find(fs, ino) && !lock_find(&fs->txns.locks, item_key(ino, RESOURCE_TREE, 0)) &&
           is_orphan(&committed, ino);
}

/*
 * Returns whether there is more to do. Starting may let go of the mutex, so it looks again after.
 */
static bool purge_some(struct view *view, uint64_t ino)
{
    struct op op = op_in(view, (struct caller){0});
    int err = op_start_change(&op, 0, ROOM_TO_SHRINK);
    if (!err && (view->kind == VIEW_TXN || may_reap(view->fs, ino)))
        err = purge(op_txn(&op), ino);
    return !op_finish(&op, err == -EAGAIN ? 0 : err) && err == -EAGAIN;
}

void orphan_reap(struct fs *fs, uint64_t ino)
{
    for (bool more = may_reap(fs, ino); more;)
        more = purge_some(&fs->plain, ino);
}

void orphan_reap_all(struct fs *fs)
{
    struct item item;
    for (struct key at = orphan_key(0);
         !tree_seek(&fs->store->files, at, orphan_key(INO_LIMIT - 1), &item);
         at = key_next(item.key))
        orphan_reap(fs, item.key.minor);
}

void orphan_forget(struct view *view, uint64_t ino)
{
    struct txn *txn = view->txn;
    /* A transaction's own temporary files need not take space until it commits. */
    bool more =
        txn && txn->state == TXN_ACTIVE && inode_is_new(txn, ino) && is_orphan(&txn->sees, ino);
    while (more)
        more = purge_some(view, ino);
    if (view->kind == VIEW_PLAIN || (txn && txn->options.isolation == ISOLATION_READ_COMMITTED))
        orphan_reap(view->fs, ino);
}
