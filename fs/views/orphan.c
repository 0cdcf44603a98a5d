#include "fs/views/orphan.h"

#include "fs/records/content.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/op.h"
#include "fs/views/room.h"
#include "fs/views/session.h"
#include "pager/snapshot.h"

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

bool orphan_is_listed(const struct overlay *sees, uint64_t ino)
{
    struct item item;
    return !overlay_get(sees, orphan_key(ino), &item);
}

static bool is_deferred(const struct fs *fs, uint64_t ino)
{
    return fs->deferred.count &&
           bsearch(&ino, fs->deferred.at, fs->deferred.count, sizeof(ino), array_compare_numbers);
}

bool orphan_any(struct fs *fs)
{
    struct item item;
    for (struct key at = orphan_key(0);
         !tree_seek(&fs->store->files, at, orphan_key(INO_LIMIT - 1), &item);
         at = key_next(item.key))
        if (!is_deferred(fs, item.key.minor))
            return true;
    return false;
}

static int delete_batch(struct txn *txn, const struct inode *before, uint64_t first)
{
    struct inode inode = *before;
    uint64_t start = first * PAGE_BYTES;
    uint64_t end = start + BATCH_PAGES * PAGE_BYTES;
    int err = store_room(txn->manager->store,
                         content_room_to_clear(&txn->sees, inode.ino, start, end), ROOM_TO_SHRINK);
    if (!err)
        err = content_clear(txn, &inode, start, end);
    if (err || !inode.pages)
        return err;
    err = inode_save(txn, before, &inode, false);
    return err ? err : -EAGAIN;
}

int orphan_purge(struct txn *txn, uint64_t ino)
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
    return !is_deferred(fs, ino) &&
           !(fs->client.in_use && fs->client.in_use(fs->client.context, ino)) &&
           !session_find(fs, ino) && !lock_find(&fs->txns.locks, item_key(ino, RESOURCE_TREE, 0)) &&
           orphan_is_listed(&committed, ino);
}

/* Making room may let go of the mutex, so it looks again after. */
static int reap_some(struct fs *fs, uint64_t ino)
{
    int err = room_secure(fs, OP_PAGES, ROOM_TO_SHRINK);
    struct txn *txn = !err && may_reap(fs, ino) ? txn_begin_plain(&fs->txns, 0, 0) : NULL;
    if (!txn)
        return err;
    txn->is_chore = true;
    int purged = orphan_purge(txn, ino);
    err = purged && purged != -EAGAIN ? purged : txn_commit(txn);
    txn_free(txn);
    return err ? err : purged;
}

void orphan_reap(struct fs *fs, uint64_t ino)
{
    for (bool more = may_reap(fs, ino); more;)
        more = reap_some(fs, ino) == -EAGAIN;
}

void orphan_reap_all(struct fs *fs)
{
    struct item item;
    for (struct key at = orphan_key(0);
         !tree_seek(&fs->store->files, at, orphan_key(INO_LIMIT - 1), &item);
         at = key_next(item.key))
        orphan_reap(fs, item.key.minor);
}

/* If in doubt, a snapshot has it. */
static bool is_in_a_snapshot(struct store *store, uint64_t ino)
{
    struct snapshot snapshot;
    struct inode inode;
    if (store->newest_base || !store->newest_snapshot ||
        snapshot_next(store, store->newest_snapshot - 1, &snapshot))
        return store_newest_lasting(store);
    struct tree version = {store, TREE_FILES, snapshot.root, .nodes = 0};
    return inode_read(&(struct overlay){.base = &version}, ino, &inode) != -ESTALE;
}

void orphan_defer(const struct txn *txn, uint64_t entry)
{
    struct fs *fs = fs_of_txn(txn);
    struct overlay committed = fs_committed(fs);
    struct edit edit;
    orphan_end_deferral(fs);
    fs->deferred_for = entry;
    for (struct key at = orphan_key(0);
         !workspace_seek(&txn->workspace, at, orphan_key(INO_LIMIT - 1), &edit);
         at = key_next(edit.item.key)) {
        struct inode inode;
        if (edit.kind == EDIT_PUT && !inode_read(&committed, edit.item.key.minor, &inode) &&
            inode.pages > MAP_PAGES && !array_push(&fs->deferred, inode.ino) &&
            !is_in_a_snapshot(fs->store, inode.ino))
            fs->store->deferred += MIN(inode.pages, fs->store->space.live);
    }
}

bool orphan_end_deferral(struct fs *fs)
{
    bool any = fs->deferred.count > 0;
    array_free(&fs->deferred);
    fs->deferred_for = fs->store->deferred = 0;
    return any;
}

void orphan_reap_deferred(struct fs *fs)
{
    if (orphan_end_deferral(fs))
        orphan_reap_all(fs);
}
