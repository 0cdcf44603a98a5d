#include "fs/ops/attr.h"

#include <unistd.h>

#include "fs/ops/operation.h"
#include "fs/records/acl.h"
#include "fs/records/content.h"
#include "fs/records/inode.h"
#include "fs/records/xattr.h"
#include "fs/views/access.h"
#include "fs/views/revoke.h"
#include "fs/views/session.h"

int fs_getattr(struct op *op, uint64_t ino, struct inode *inode)
{
    int err = op_start(op);
    if (!err)
        err = inode_read(op_sees(op, ino), ino, inode);
    return op_finish(op, err ? err : access_attributes(op_txn(op), inode, ACCESS_READ));
}

/* Set-gid without group execute stays, but only for those who could set it again. */
mode_t attr_setid_to_clear(const struct caller *caller, const struct inode *inode)
{
    bool keeps_setgid = (inode->mode & (S_ISGID | S_IXGRP)) == S_ISGID &&
                        (caller->uid == 0 || caller_in_group(caller, inode->gid));
    return inode->mode & (keeps_setgid ? S_ISUID : S_ISUID | S_ISGID);
}

int attr_claim_privileges(struct txn *txn, const struct inode *inode, mode_t setid)
{
    ssize_t size = xattr_read(&txn->sees, fs_of_txn(txn)->seed, inode, CAPABILITY_XATTR, NULL, 0);
    if (size < 0 && size != -ENODATA)
        return (int)size;
    return size >= 0 || setid ? access_attributes(txn, inode, ACCESS_WRITE) : 0;
}

int attr_drop_privileges(struct txn *txn, struct inode *inode, mode_t setid)
{
    inode->mode &= ~setid;
    int err = xattr_erase(txn, inode, CAPABILITY_XATTR);
    return err == -ENODATA ? 0 : err;
}

static int set_mode(struct op *op, struct inode *inode, mode_t mode)
{
    inode->mode = (inode->mode & S_IFMT) | (mode & ALLPERMS);
    struct acl acl;
    int err = op_read_acl(op, inode, ACL_ACCESS_XATTR, &acl);
    if (err || !acl.size || acl_mode(&acl) == (mode & ACCESSPERMS))
        return err;
    acl_set_mode(&acl, mode);
    return xattr_write(op_txn_for(op, inode->ino), inode, ACL_ACCESS_XATTR, acl.bytes, acl.size);
}

static int set_size(struct op *op, struct inode *inode, uint64_t size)
{
    bool cuts = size < inode->size;
    if (size != inode->size)
        session_note_rewrite(op);
    inode->mtime = op->now;
    int err = content_resize(op_txn_for(op, inode->ino), inode, size);
    if (!err && cuts && op->session_ino) {
        struct session *session = session_find(op->view->fs, inode->ino);
        session->truncated |= !session->unborn;
        session->write_error = 0;
    }
    return err;
}

static struct timespec given_time(const struct op *op, struct timespec time)
{
    return time.tv_nsec == UTIME_NOW ? op->now : time;
}

static struct inode with_permissions(const struct inode *inode, unsigned fields,
                                     const struct inode *wanted)
{
    struct inode after = *inode;
    after.mode =
        fields & ATTR_MODE ? (inode->mode & S_IFMT) | (wanted->mode & ALLPERMS) : inode->mode;
    after.uid = fields & ATTR_UID ? wanted->uid : inode->uid;
    after.gid = fields & ATTR_GID ? wanted->gid : inode->gid;
    return after;
}

/* To give a file privileges, or another owner, is to vouch for its contents: that claims them too.
 */
static int claim(struct op *op, const struct inode *inode, unsigned fields,
                 const struct inode *wanted)
{
    if ((fields & ATTR_SIZE) && !S_ISREG(inode->mode))
        return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
    if ((fields & ATTR_SIZE) && wanted->size > FILE_SIZE_MAX)
        return -EFBIG;
    struct txn *txn = op_txn_for(op, inode->ino);
    struct inode after = with_permissions(inode, fields, wanted);
    bool vouches =
        revoke_adds_setid(inode, &after) || (S_ISREG(inode->mode) && after.uid != inode->uid);
    bool only_times = after.mode == inode->mode && after.uid == inode->uid &&
                      after.gid == inode->gid && S_ISDIR(inode->mode);
    int err;
    if (vouches || (fields & ATTR_SIZE))
        err = access_tree(txn, inode, ACCESS_WRITE);
    else if (only_times && txn->options.yields)
        err = access_times(txn, inode);
    else
        err = access_attributes(txn, inode, ACCESS_WRITE);
    bool regrants = fields & (ATTR_MODE | ATTR_UID | ATTR_GID);
    if (err == -EWAITING && regrants)
        revoke_announce(op, inode, &after, NULL, false);
    bool chooses_time = ((fields & ATTR_ATIME) && wanted->atime.tv_nsec != UTIME_NOW) ||
                        ((fields & ATTR_MTIME) && wanted->mtime.tv_nsec != UTIME_NOW);
    bool as_owner =
        regrants || chooses_time || (inode->uid == op->caller.uid && !(fields & ATTR_SIZE));
    return err ? err : revoke_admit(op, inode, as_owner ? 0 : W_OK);
}

int attr_set(struct op *op, uint64_t ino, unsigned fields, struct inode *inode)
{
    struct txn *txn = op_txn_for(op, ino);
    struct inode wanted = *inode;
    struct inode before;
    int err = inode_read(&txn->sees, ino, &before);
    if (!err)
        err = claim(op, &before, fields, &wanted);
    if (err)
        return err;
    *inode = before;
    inode->ctime = op->now;
    if (fields & ATTR_SIZE)
        err = set_size(op, inode, wanted.size);
    if (!err && (fields & (ATTR_SIZE | ATTR_UID | ATTR_GID | ATTR_CLEAR_SETID)) &&
        !S_ISDIR(inode->mode))
        err = attr_drop_privileges(
            txn, inode, fields & ATTR_CLEAR_SETID ? attr_setid_to_clear(&op->caller, inode) : 0);
    if (!err && (fields & ATTR_MODE))
        err = set_mode(op, inode, wanted.mode);
    if (fields & ATTR_UID)
        inode->uid = wanted.uid;
    if (fields & ATTR_GID)
        inode->gid = wanted.gid;
    if (fields & ATTR_ATIME)
        inode->atime = given_time(op, wanted.atime);
    if (fields & ATTR_MTIME)
        inode->mtime = given_time(op, wanted.mtime);
    bool mtime_chosen = (fields & ATTR_MTIME) && wanted.mtime.tv_nsec != UTIME_NOW;
    return err ? err : inode_save(txn, &before, inode, mtime_chosen);
}

int fs_setattr(struct op *op, uint64_t ino, unsigned fields, struct inode *inode)
{
    uint64_t size = fields & ATTR_SIZE ? inode->size : FILE_SIZE_MAX;
    int err = op_start_clearing(op, ino, size, FILE_SIZE_MAX, ROOM_TO_SHRINK);
    return op_finish(op, err ? err : attr_set(op, ino, fields, inode));
}
