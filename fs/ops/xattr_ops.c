#include "fs/ops/xattr_ops.h"

#include <sys/xattr.h>
#include <unistd.h>

#include "fs/ops/operation.h"
#include "fs/records/inode.h"
#include "fs/records/xattr.h"
#include "fs/views/access.h"
#include "fs/views/revoke.h"

static bool has_prefix(const char *name, const char *prefix)
{
    return !strncmp(name, prefix, strlen(prefix));
}

static int check_name(const char *name)
{
    if (strlen(name) > XATTR_NAME_MAX)
        return -ERANGE;
    if (!has_prefix(name, "user.") && !has_prefix(name, "trusted.") &&
        !has_prefix(name, "security.") && !acl_is_named(name))
        return -EOPNOTSUPP;
    return strchr(name, '.')[1] ? 0 : -EINVAL;
}

static int start_reading(struct op *op, uint64_t ino, struct inode *inode)
{
    int err = op_start(op);
    if (!err)
        err = inode_read(op_sees(op, ino), ino, inode);
    return err ? err : access_attributes(op_txn(op), inode, ACCESS_READ);
}

static ssize_t finish_reading(struct op *op, ssize_t size)
{
    int err = op_finish(op, size < 0 ? (int)size : 0);
    return err ? err : size;
}

ssize_t fs_getxattr(struct op *op, uint64_t ino, const char *name, void *value, size_t room)
{
    struct inode inode;
    ssize_t result = start_reading(op, ino, &inode);
    if (!result)
        result = check_name(name);
    if (!result)
        result = xattr_read(op_sees(op, ino), op->view->fs->seed, &inode, name, value, room);
    return finish_reading(op, result);
}

static ssize_t list(struct op *op, uint64_t ino, char *names, size_t room)
{
    size_t used = 0;
    char name[XATTR_NAME_MAX + 1];
    int err;
    for (uint64_t position = 0; !(err = xattr_next(op_sees(op, ino), ino, &position, name));) {
        size_t size = strlen(name) + 1;
        if (has_prefix(name, "trusted.") && op->caller.uid != 0)
            continue;
        if (room && size > room - used)
            return -ERANGE;
        if (room)
            memcpy(names + used, name, size);
        used += size;
    }
    return err == -ENOENT ? (ssize_t)used : err;
}

ssize_t fs_listxattr(struct op *op, uint64_t ino, char *names, size_t room)
{
    struct inode inode;
    int err = start_reading(op, ino, &inode);
    return finish_reading(op, err ? err : list(op, ino, names, room));
}

/* Setting the access ACL sets the mode, and one that the mode can express is not stored. */
static int set_acl(struct op *op, struct inode *inode, const char *name, const void *value,
                   size_t size)
{
    struct txn *txn = op_txn_for(op, inode->ino);
    struct acl acl;
    int err = acl_parse(&acl, value, size);
    if (err)
        return err;
    if (!strcmp(name, ACL_DEFAULT_XATTR))
        return S_ISDIR(inode->mode) ? xattr_write(txn, inode, name, value, size) : -EACCES;
    inode->mode = (inode->mode & ~(mode_t)ACCESSPERMS) | acl_mode(&acl);
    if ((inode->mode & S_ISGID) && op->caller.uid != 0 && !caller_in_group(&op->caller, inode->gid))
        inode->mode &= ~(mode_t)S_ISGID;
    if (acl_is_extended(&acl))
        return xattr_write(txn, inode, name, value, size);
    err = xattr_erase(txn, inode, name);
    return err == -ENODATA ? 0 : err;
}

static int set(struct op *op, struct inode *inode, const char *name, const void *value, size_t size,
               int flags)
{
    ssize_t old = xattr_read(op_sees(op, inode->ino), op->view->fs->seed, inode, name, NULL, 0);
    if (old < 0 && (old != -ENODATA || (flags & XATTR_REPLACE)))
        return (int)old;
    if (old >= 0 && (flags & XATTR_CREATE))
        return -EEXIST;
    return acl_is_named(name) ? set_acl(op, inode, name, value, size)
                              : xattr_write(op_txn_for(op, inode->ino), inode, name, value, size);
}

static void announce(struct op *op, const struct inode *inode, const char *name, const void *value,
                     size_t size)
{
    struct inode after = *inode;
    struct acl acl = {0};
    if (value && !strcmp(name, CAPABILITY_XATTR))
        revoke_announce(op, inode, inode, NULL, true);
    if (strcmp(name, ACL_ACCESS_XATTR) != 0 || (value && acl_parse(&acl, value, size)))
        return;
    if (value)
        after.mode = (inode->mode & ~(mode_t)ACCESSPERMS) | acl_mode(&acl);
    revoke_announce(op, inode, &after, &acl, false);
}

/* Capabilities are given to the contents, so that claims them too. */
static int claim(struct op *op, const struct inode *inode, const char *name, const void *value,
                 size_t size)
{
    struct txn *txn = op_txn_for(op, inode->ino);
    int err = value && !strcmp(name, CAPABILITY_XATTR)
                  ? access_tree(txn, inode, ACCESS_WRITE)
                  : access_attributes(txn, inode, ACCESS_WRITE);
    if (err == -EWAITING)
        announce(op, inode, name, value, size);
    return err ? err : revoke_admit(op, inode, acl_is_named(name) ? 0 : W_OK);
}

/* With no `value` it removes the attribute. */
static int change(struct op *op, uint64_t ino, const char *name, const void *value, size_t size,
                  int flags)
{
    struct txn *txn = op_txn_for(op, ino);
    struct inode before;
    int err = check_name(name);
    if (!err)
        err = inode_read(&txn->sees, ino, &before);
    if (!err)
        err = claim(op, &before, name, value, size);
    if (err)
        return err;
    struct inode inode = before;
    inode.ctime = op->now;
    err = value ? set(op, &inode, name, value, size, flags) : xattr_erase(txn, &inode, name);
    if (err == -ENODATA && !value && acl_is_named(name))
        return 0;
    return err ? err : inode_save(txn, &before, &inode, false);
}

int fs_setxattr(struct op *op, uint64_t ino, const char *name, const void *value, size_t size,
                int flags)
{
    int err = size > XATTR_SIZE_MAX ? -E2BIG : op_start_change(op, xattr_parts(size), ROOM_TO_GROW);
    return op_finish(op, err ? err : change(op, ino, name, size ? value : "", size, flags));
}

int fs_removexattr(struct op *op, uint64_t ino, const char *name)
{
    int err = op_start_change(op, 0, ROOM_TO_SHRINK);
    return op_finish(op, err ? err : change(op, ino, name, NULL, 0, 0));
}
