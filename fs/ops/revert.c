#include "fs/ops/revert.h"

#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"
#include "pager/snapshot.h"

#define COMPARISONS_PER_STEP 1024

int revert_begin(struct fs *fs, const char *name, const struct caller *caller,
                 struct revert **begun)
{
    /* This level locks under every scheduler, and the one lock makes it serializable. */
    struct txn_options options = {
        .isolation = ISOLATION_REPEATABLE_READ,
        .uid = caller->uid,
        .pid = caller->pid,
        .label = "snapshot restore",
    };
    struct snapshot snapshot;
    struct revert *revert = calloc(1, sizeof(*revert));
    int err = revert ? snapshot_find(fs->store, name, &snapshot) : -ENOMEM;
    if (!err)
        err = view_begin(fs, &options, &revert->view);
    if (err) {
        free(revert);
        return err;
    }
    pin_version(fs->store, &revert->snapshot, snapshot.root, snapshot.seq);
    revert->next = item_key(ROOT_INO, 0, 0);
    *begun = revert;
    return 0;
}

void revert_free(struct revert *revert)
{
    view_abort(revert->view);
    view_release(revert->view);
    pin_release(&revert->snapshot);
    free(revert);
}

/* 1 if the inode is there and has a name, 0 if not. */
static int is_named(const struct overlay *sees, uint64_t ino, struct inode *inode)
{
    int err = inode_read(sees, ino, inode);
    if (err)
        return err == -ESTALE ? 0 : err;
    return inode->nlink > 0;
}

static int revert_map(struct txn *txn, const struct overlay *snapshot, struct key key)
{
    struct page_map then;
    struct page_map now;
    int err = overlay_map(snapshot, key, &then);
    if (!err)
        err = overlay_map(&txn->sees, key, &now);
    if (err)
        return err;
    uint64_t differing = then.present & ~map_same_slots(&then, &now);
    if (now.present & ~then.present)
        err = workspace_punch(&txn->workspace, key, now.present & ~then.present);
    return err ? err : workspace_copy(&txn->workspace, key, &then, differing);
}

static int revert_item(struct txn *txn, const struct overlay *snapshot, struct key key)
{
    if (key_is_map(key))
        return revert_map(txn, snapshot, key);
    struct item item;
    int err = overlay_get(snapshot, key, &item);
    if (err)
        return err == -ENOENT ? workspace_delete(&txn->workspace, key) : err;
    if (item.size > WORKSPACE_VALUE_MAX)
        return -EIO;
    return workspace_put(&txn->workspace, key, item.value, item.size);
}

/* The inode is the first of its items to differ whenever it gains or loses its last name. */
static int revert_inode(struct txn *txn, const struct overlay *snapshot, uint64_t ino, bool stays)
{
    struct inode now = {.ino = ino};
    int named = is_named(&txn->sees, ino, &now);
    if (named < 0 || (!named && !stays))
        return named;
    int err = 0;
    if (!stays) {
        struct inode orphan = now;
        orphan.nlink = 0;
        err = inode_save(txn, &now, &orphan, false);
        return err ? err : orphan_add(txn, ino);
    }
    /* An orphan lies under no directory: its writers and the reaper need a lock of its own. */
    if (!named && !(err = access_tree(txn, &now, ACCESS_WRITE)))
        err = orphan_remove(txn, ino);
    return err ? err : revert_item(txn, snapshot, item_key(ino, ITEM_INODE, 0));
}

static int undo_difference(struct txn *txn, struct revert *revert, struct key key)
{
    struct overlay snapshot = {.base = &revert->snapshot.tree};
    struct inode then;
    uint64_t ino = key_ino(key);
    unsigned type = key_type(key);
    int stays = is_named(&snapshot, ino, &then);
    int err = MIN(stays, 0);
    if (!err && type == ITEM_INODE)
        err = revert_inode(txn, &snapshot, ino, stays);
    else if (!err && (stays || type == ITEM_LINK || type == ITEM_ENTRY))
        err = revert_item(txn, &snapshot, key);
    else if (key_is_map(key))
        key.minor =
            MAX(key.minor, FILE_SIZE_MAX); /* an orphan keeps its contents: pass over them all */
    if (!err)
        revert->next = key_next(key);
    return err;
}

int revert_step(struct op *op, struct revert *revert)
{
    struct inode root = {.ino = ROOT_INO, .mode = S_IFDIR};
    uint64_t steps = COMPARISONS_PER_STEP;
    int err = op_start_change(op, MAP_PAGES, ROOM_TO_SHRINK);
    if (!err)
        err = access_tree(op_txn(op), &root, ACCESS_WRITE);
    if (!err)
        err =
            tree_seek_difference(&revert->snapshot.tree, op->committed.base, &revert->next, &steps);
    if (err)
        return op_finish(op, err == -ENOENT ? 0 : err);
    err = op_finish(op, undo_difference(op_txn(op), revert, revert->next));
    return err ? err : -EAGAIN;
}
