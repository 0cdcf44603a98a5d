/* Looking names up, listing, linking and removing them. */
#include "fs/ops/names.h"

#include "fs/ops/dir.h"
#include "fs/ops/operation.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/session.h"
#include "fs/views/visible.h"

int fs_lookup(struct op *op, uint64_t dir, const char *name, struct inode *inode)
{
    struct place place;
    int err = op_start(op);
    if (!err)
        err = dir_find(op, dir, name, ACCESS_READ, &place);
    if (!err && !place.exists)
        err = -ENOENT;
    if (!err)
        *inode = place.inode;
    return op_finish(op, err);
}

static int next_listed(struct op *op, uint64_t dir, uint64_t position, struct entry *entry)
{
    if (position > 1)
        return dir_next(op, dir, position, UINT64_MAX, entry);
    *entry = (struct entry){dir, dir, position, S_IFDIR, "."};
    if (position == 0)
        return 0;
    entry->name[1] = '.';
    return entry_parent(op_sees(op, dir), dir, &entry->ino);
}

int fs_list(struct op *op, uint64_t dir, uint64_t position,
            bool (*visit)(void *context, const struct entry *entry), void *context)
{
    struct entry entry;
    int err = op_start(op);
    if (!err)
        err = access_names(op_txn(op), dir);
    if (!err)
        visible_note_listing(op, dir);
    while (!err && !(err = next_listed(op, dir, position, &entry)) && visit(context, &entry))
        position = entry.position + 1;
    return op_finish(op, err == -ENOENT ? 0 : err);
}

static int add_link(struct op *op, uint64_t ino, uint64_t dir, const char *name, bool is_first,
                    struct inode *inode)
{
    struct place place;
    int err = dir_find(op, dir, name, ACCESS_WRITE, &place);
    if (!err)
        err = inode_read(op_sees(op, ino), ino, inode);
    if (!err)
        err = access_tree(op_txn(op), inode, ACCESS_WRITE);
    if (!err)
        err = place.exists ? -EEXIST : dir_check_vacant(&place);
    if (err)
        return err;
    if (S_ISDIR(inode->mode))
        return -EPERM;
    if ((inode->nlink == 0 && !is_first) || inode->nlink >= LINKS_MAX)
        return inode->nlink ? -EMLINK : -ENOENT;

    err = dir_settle(op, ino, true);
    if (!err && !inode->nlink)
        err = orphan_remove(op_txn(op), ino);
    if (!err)
        err = dir_enter(op, &place, inode);
    if (!err)
        err = dir_count_link(op, inode, 1);
    if (!err)
        err = dir_touch(op, dir, 0);
    return err || !op->own ? err : session_moved(op->view->fs, inode, &op->own->sees);
}

int fs_link(struct op *op, uint64_t ino, uint64_t dir, const char *name, struct inode *inode)
{
    int err = op_start_change(op, 0, ROOM_TO_GROW);
    return op_finish(op, err ? err : add_link(op, ino, dir, name, false, inode));
}

int fs_link_nameless(struct op *op, uint64_t ino, uint64_t dir, const char *name,
                     struct inode *inode)
{
    int err = op_start_change(op, 0, ROOM_TO_GROW);
    return op_finish(op, err ? err : add_link(op, ino, dir, name, true, inode));
}

static int remove_name(struct op *op, uint64_t dir, const char *name, bool directory)
{
    struct place place;
    int err = dir_find(op, dir, name, ACCESS_WRITE, &place);
    if (err || !place.exists)
        return err ? err : -ENOENT;
    if (S_ISDIR(place.inode.mode) != directory)
        return directory ? -ENOTDIR : -EISDIR;
    err = access_tree(op_txn(op), &place.inode, ACCESS_WRITE);
    if (!err)
        err = directory ? dir_check_empty(op, place.inode.ino)
                        : dir_settle(op, place.inode.ino, false);
    if (!err)
        err = entry_delete(op_txn(op), &place.entry);
    if (!err)
        err = dir_count_link(op, &place.inode, -1);
    return err ? err : dir_touch(op, dir, -directory);
}

int fs_unlink(struct op *op, uint64_t dir, const char *name)
{
    int err = op_start_change(op, 0, ROOM_TO_SHRINK);
    return op_finish(op, err ? err : remove_name(op, dir, name, false));
}

int fs_rmdir(struct op *op, uint64_t dir, const char *name)
{
    int err = op_start_change(op, 0, ROOM_TO_SHRINK);
    return op_finish(op, err ? err : remove_name(op, dir, name, true));
}

int fs_claim_new_name(struct op *op, uint64_t dir, const char *name, uint64_t linked)
{
    struct place place;
    struct inode inode;
    int err = op_start_change(op, 0, ROOM_TO_GROW);
    if (!err)
        err = dir_find(op, dir, name, ACCESS_WRITE, &place);
    if (!err && !linked)
        err = access_attributes(op_txn(op), &place.dir, ACCESS_READ);
    else if (!err && !(err = inode_read(op_sees(op, linked), linked, &inode)))
        err = access_tree(op_txn(op), &inode, ACCESS_WRITE);
    return op_finish(op, err);
}

int fs_claim_removal(struct op *op, uint64_t dir, const char *name)
{
    struct place place;
    int err = op_start_change(op, 0, ROOM_TO_SHRINK);
    if (!err)
        err = dir_find(op, dir, name, ACCESS_WRITE, &place);
    if (!err && place.exists)
        err = access_tree(op_txn(op), &place.inode, ACCESS_WRITE);
    return op_finish(op, err);
}
