#include "fs/ops/reinstate.h"

#include <unistd.h>

#include "fs/ops/attr.h"
#include "fs/ops/dir.h"
#include "fs/ops/names.h"
#include "fs/ops/operation.h"
#include "fs/records/acl.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/records/xattr.h"
#include "fs/rescue/rescue.h"
#include "fs/views/access.h"

static bool may_set_xattr(const struct caller *caller, const char *name)
{
    return caller->uid == 0 || !strncmp(name, "user.", strlen("user.")) ||
           !strcmp(name, ACL_ACCESS_XATTR);
}

static int erase_xattrs(struct op *op, struct inode *inode)
{
    struct txn *txn = op_txn(op);
    char name[XATTR_NAME_MAX + 1];
    int err;
    for (uint64_t position = 0; !(err = xattr_next(&txn->sees, inode->ino, &position, name));) {
        err = may_set_xattr(&op->caller, name) ? xattr_erase(txn, inode, name) : 0;
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int copy_xattrs(struct op *op, const struct inode *from, struct inode *inode)
{
    struct fs *fs = op->view->fs;
    struct overlay saves = saves_of(fs);
    char name[XATTR_NAME_MAX + 1];
    uint8_t *value = malloc(XATTR_SIZE_MAX);
    int err = value ? 0 : -ENOMEM;
    for (uint64_t position = 0; !err && !(err = xattr_next(&saves, from->ino, &position, name));) {
        if (!may_set_xattr(&op->caller, name))
            continue;
        ssize_t size = xattr_read(&saves, fs->seed, from, name, value, XATTR_SIZE_MAX);
        err = size < 0 ? (int)size : xattr_write(op_txn(op), inode, name, value, (size_t)size);
    }
    free(value);
    return err == -ENOENT ? 0 : err;
}

/* The caller is root, or owns `inode`. */
static int take_attributes(struct op *op, const struct inode *from, mode_t mode,
                           struct inode *inode)
{
    bool is_root = op->caller.uid == 0;
    bool in_group = is_root || caller_in_group(&op->caller, from->gid);
    inode->uid = is_root ? from->uid : inode->uid;
    inode->gid = in_group ? from->gid : inode->gid;
    if (inode->uid != from->uid || !in_group)
        mode &= ~(mode_t)(S_ISUID | S_ISGID);
    inode->mode = (inode->mode & S_IFMT) | (mode & ALLPERMS);
    inode->atime = from->atime;
    inode->mtime = from->mtime;
    int err = erase_xattrs(op, inode);
    return err ? err : copy_xattrs(op, from, inode);
}

/* What the transaction has made is the caller's, whatever mode it has been given. */
static int check_access(struct op *op, const struct inode *inode, unsigned wanted)
{
    return inode_is_new(op_txn(op), inode->ino) ? 0 : op_check_access(op, inode, wanted);
}

static int dress_directory(struct op *op, uint64_t copy, struct inode *inode)
{
    struct overlay saves = saves_of(op->view->fs);
    struct inode before = *inode;
    struct inode from;
    int err = op_start_change(op, 1, ROOM_TO_SHRINK);
    if (!err)
        err = inode_read(&saves, copy, &from);
    if (!err)
        err = take_attributes(op, &from, from.mode, inode);
    return op_finish(op, err ? err : inode_save(op_txn(op), &before, inode, false));
}

/* Leaves the new inode in the place. */
static int create(struct op *op, const struct entry *link, struct place *place)
{
    bool is_directory = link->type == S_IFDIR;
    struct creation what = {.mode = link->type | S_IRUSR | S_IWUSR};
    int err = check_access(op, &place->dir, W_OK | X_OK);
    if (!err)
        err = fs_create(op, place->dir.ino, link->name, &what, &place->inode);
    return err || !is_directory ? err : dress_directory(op, link->ino, &place->inode);
}

/* Finds and claims the name in `dir`. The file, which comes last, is claimed for writing. */
static int find(struct op *op, const struct inode *dir, const struct entry *link,
                struct place *place)
{
    int err = op_start(op);
    if (!err)
        err = check_access(op, dir, X_OK);
    if (!err)
        err = dir_find(op, dir->ino, link->name, ACCESS_READ, place);
    if (err || !place->exists)
        return op_finish(op, err);
    if ((place->inode.mode & S_IFMT) != link->type)
        err = link->type == S_IFDIR ? -ENOTDIR : -EISDIR;
    if (!err && link->type == S_IFREG && !(err = check_access(op, &place->inode, W_OK)))
        err = access_tree(op_txn(op), &place->inode, ACCESS_WRITE);
    return op_finish(op, err);
}

static int reach_file(struct op *op, struct reinstatement *work, bool force)
{
    const struct rescued *rescued = &work->rescued;
    struct inode inode;
    int err = fs_getattr(op, ROOT_INO, &inode);
    for (size_t i = rescued->path.count; !err && i-- > 0;) {
        struct entry link = rescued->path.at[i];
        struct place place = {0};
        link.type = i ? S_IFDIR : S_IFREG;
        err = find(op, &inode, &link, &place);
        if (!err && !force && !(i ? place.exists : rescued_fits(rescued, &place)))
            err = -EEXIST;
        if (!err && !place.exists)
            err = create(op, &link, &place);
        inode = place.inode;
    }
    work->ino = inode.ino;
    return err;
}

int reinstate_begin(struct op *op, struct reinstatement *work, bool force)
{
    struct fs *fs = op->view->fs;
    struct txn *txn = op->view->txn;
    const struct save *save = &work->rescued.save;
    int err = txn_check(txn);
    if (!err && (txn->options.isolation != ISOLATION_REPEATABLE_READ || txn->is_inner ||
                 txn->savepoints.count || !list_empty(&txn->inners)))
        err = -EINVAL;
    if (!err && !work->rescued.may_end)
        err = -EACCES;
    if (!err && rescue_is_lent(fs, save))
        err = -EBUSY;
    if (!err && !force)
        err = rescued_check(fs, &work->rescued);
    /* From here on the rescued file stays, though the mutex may be let go. */
    if (!err)
        err = workspace_add_lender(&txn->workspace, save->id, rescue_repay);
    if (err)
        return err;
    err = reach_file(op, work, force);
    if (err)
        workspace_drop_lender(&txn->workspace, save->id);
    return err;
}

/* Lowers `*minor` to that of the inode's first map from `from` on. */
static int find_map(const struct overlay *sees, uint64_t ino, uint64_t from, uint64_t *minor)
{
    struct item item;
    int err =
        overlay_seek(sees, item_key(ino, ITEM_MAP, from), item_key(ino, ITEM_MAP, *minor), &item);
    if (!err)
        *minor = item.key.minor;
    return err == -ENOENT ? 0 : err;
}

static int reinstate_map(struct txn *txn, struct reinstatement *work, uint64_t minor)
{
    struct overlay saves = saves_of(fs_of_txn(txn));
    struct key key = item_key(work->ino, ITEM_MAP, minor);
    struct key source = item_key(work->rescued.save.id, ITEM_MAP, minor);
    struct map_patch patch;
    int err = version_diff_maps(&txn->sees, key, &saves, source, &patch);
    if (err)
        return err;
    uint64_t borrowed = patch.map.present & ~map_born_slots(&patch.map);
    work->next = minor + 1;
    if (borrowed)
        err = workspace_borrow(&txn->workspace, key, &patch.map, borrowed);
    return err ? err : version_restore_item(txn, &saves, source, key);
}

static int reinstate_inline(struct txn *txn, const struct reinstatement *work)
{
    struct key key = item_key(work->ino, ITEM_INLINE, 0);
    struct item item;
    int err = tree_get(&txn->manager->store->saves, item_key(work->rescued.save.id, ITEM_INLINE, 0),
                       &item);
    if (err)
        return err == -ENOENT ? workspace_delete(&txn->workspace, key) : err;
    return item.size > INLINE_MAX ? -EIO
                                  : workspace_put(&txn->workspace, key, item.value, item.size);
}

static int reinstate_inode(struct op *op, const struct reinstatement *work)
{
    struct txn *txn = op_txn(op);
    const struct rescued *rescued = &work->rescued;
    struct inode before;
    int err = inode_read(&txn->sees, work->ino, &before);
    if (err)
        return err;
    struct inode inode = before;
    bool controls = op->caller.uid == 0 || op->caller.uid == inode.uid;
    inode.size = rescued->inode.size;
    inode.pages = rescued->inode.pages;
    inode.mtime = inode.ctime = op->now;
    err = attr_drop_privileges(txn, &inode, attr_setid_to_clear(&op->caller, &inode));
    if (!err && controls)
        err = take_attributes(op, &rescued->inode, rescued->save.mode, &inode);
    if (!err)
        err = reinstate_inline(txn, work);
    return err ? err : inode_save(txn, &before, &inode, controls);
}

int reinstate_step(struct op *op, struct reinstatement *work)
{
    struct txn *txn = op->view->txn;
    struct overlay saves = saves_of(op->view->fs);
    uint64_t minor = FILE_SIZE_MAX;
    int err = op_start_change(op, 0, ROOM_TO_SHRINK);
    if (!err)
        err = find_map(&saves, work->rescued.save.id, work->next, &minor);
    if (!err)
        err = find_map(&txn->sees, work->ino, work->next, &minor);
    if (!err)
        err = minor < FILE_SIZE_MAX ? reinstate_map(txn, work, minor) : reinstate_inode(op, work);
    err = op_finish(op, err);
    if (err)
        txn_ruin(txn, err);
    return !err && minor < FILE_SIZE_MAX ? -EAGAIN : err;
}
