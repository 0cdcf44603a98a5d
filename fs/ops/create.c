#include "fs/ops/create.h"

#include "fs/ops/dir.h"
#include "fs/ops/operation.h"
#include "fs/records/acl.h"
#include "fs/records/content.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/xattr.h"
#include "fs/rescue/saving.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/session.h"

/* A default ACL takes the place of the umask. */
static int inherit(struct op *op, struct txn *txn, const struct inode *dir, struct inode *inode)
{
    if (dir->mode & S_ISGID) {
        inode->gid = dir->gid;
        inode->mode |= S_ISDIR(inode->mode) ? S_ISGID : 0;
    }
    if (S_ISLNK(inode->mode))
        return 0;
    struct acl acl;
    int err = op_read_acl(op, dir, ACL_DEFAULT_XATTR, &acl);
    if (err || !acl.size) {
        inode->mode &= ~(op->caller.umask & ACCESSPERMS);
        return err;
    }
    if (S_ISDIR(inode->mode))
        err = xattr_write(txn, inode, ACL_DEFAULT_XATTR, acl.bytes, acl.size);
    inode->mode &= acl_mode(&acl) | ~(mode_t)ACCESSPERMS;
    acl_set_mode(&acl, inode->mode);
    if (!err && acl_is_extended(&acl))
        err = xattr_write(txn, inode, ACL_ACCESS_XATTR, acl.bytes, acl.size);
    return err;
}

/* Reading the new inode's place in the tree finds damage now, rather than when it commits. */
static int check_unused(struct op *op, uint64_t ino)
{
    struct item item;
    int err = overlay_seek(&op->committed, item_key(ino, 0, 0), item_last(ino, ITEM_MAP), &item);
    if (err == -ENOENT)
        return 0;
    return err ? err : -EIO;
}

int create_inode(struct op *op, struct txn *txn, struct place *place, const struct creation *what,
                 struct inode *inode)
{
    *inode = (struct inode){
        .ino = place->entry.ino,
        .mode = what->mode & (S_IFMT | ALLPERMS),
        .uid = op->caller.uid,
        .gid = op->caller.gid,
        .nlink = place->entry.name[0] ? 1 + S_ISDIR(what->mode) : 0,
        .size = what->target && S_ISLNK(what->mode) ? strlen(what->target) : 0,
        .rdev = S_ISCHR(what->mode) || S_ISBLK(what->mode) ? what->rdev : 0,
        .atime = op->now,
        .mtime = op->now,
        .ctime = op->now,
    };
    place->entry.type = what->mode & S_IFMT;
    inode_set_birth(inode);
    int err = check_unused(op, inode->ino);
    if (!err)
        err = inherit(op, txn, &place->dir, inode);
    if (!err && inode->size)
        err = content_write(txn, inode, 0, (const uint8_t *)what->target, inode->size, NULL);
    if (!err)
        err = inode_put(txn, inode);
    if (err)
        return err;
    return inode->nlink ? link_put(txn, &place->entry) : orphan_add(txn, inode->ino);
}

/* The directory's times change at once; the file and its name wait for the session to commit. */
static int create_in_session(struct op *op, struct place *place, const struct creation *what,
                             struct inode *inode, struct session **session)
{
    int err = session_begin(op, place->entry.ino, session);
    if (err)
        return err;
    (*session)->writers = 1;
    err = create_inode(op, (*session)->txn, place, what, inode);
    if (!err)
        err = session_adopt(*session, &place->entry);
    return err ? err : session_claim(*session, &op->committed);
}

static int check_creation(const struct creation *what)
{
    if (S_ISLNK(what->mode) && (!what->target[0] || strlen(what->target) >= PATH_MAX))
        return what->target[0] ? -ENAMETOOLONG : -ENOENT;
    return mode_has_type(what->mode) && (!what->open || S_ISREG(what->mode)) ? 0 : -EINVAL;
}

static int create(struct op *op, uint64_t dir, const char *name, const struct creation *what,
                  struct inode *inode, struct session **session)
{
    struct place place;
    int err = dir_find(op, dir, name, ACCESS_WRITE, &place);
    if (!err)
        err = place.exists ? -EEXIST : dir_check_vacant(&place);
    if (!err)
        err = access_attributes(op_txn(op), &place.dir, ACCESS_READ);
    if (err)
        return err;
    place.entry.ino = op->view->fs->store->next_id++;
    if (what->open && op->view->kind == VIEW_PLAIN)
        err = create_in_session(op, &place, what, inode, session);
    else if (!(err = create_inode(op, op_txn(op), &place, what, inode)))
        err = entry_put(op_txn(op), &place.entry);
    return err ? err : dir_touch(op, dir, S_ISDIR(what->mode));
}

int fs_create(struct op *op, uint64_t dir, const char *name, const struct creation *what,
              struct inode *inode)
{
    struct session *session = NULL;
    int err = check_creation(what);
    if (!err)
        err = op_start_change(op, 1, ROOM_TO_GROW);
    err = op_finish(op, err ? err : create(op, dir, name, what, inode, &session));
    if (err && session)
        session_end(session);
    return err;
}

static int create_nameless(struct op *op, uint64_t dir, mode_t mode, struct inode *inode)
{
    struct place place = {0};
    int err = inode_read(op_sees(op, dir), dir, &place.dir);
    if (!err)
        err = access_attributes(op_txn(op), &place.dir, ACCESS_READ);
    if (err)
        return err;
    place.entry.ino = op->view->fs->store->next_id++;
    struct creation what = {.mode = S_IFREG | (mode & ALLPERMS)};
    return create_inode(op, op_txn(op), &place, &what, inode);
}

int fs_create_nameless(struct op *op, uint64_t dir, mode_t mode, struct inode *inode)
{
    op->is_chore = true;
    int err = op_start_change(op, 0, ROOM_TO_GROW);
    err = op_finish(op, err ? err : create_nameless(op, dir, mode, inode));
    op->is_chore = false;
    return err;
}
