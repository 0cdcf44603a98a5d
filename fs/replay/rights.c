/* Whether the caller of a replay could take a step by hand. Root is never asked about. */
#include <unistd.h>

#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/xattr.h"
#include "fs/replay/replay.h"
#include "fs/views/access.h"

struct asking {
    struct op *op;
    struct replay *replay;
    const struct replay_step *step;
    const struct inode *now;
    struct inode to;
    struct overlay present;
};

static bool owns(const struct asking *a, const struct inode *inode)
{
    return a->op->caller.uid == inode->uid;
}

/* An owner could change the mode, and change it back. */
static int check_access(const struct asking *a, const struct inode *inode, unsigned wanted)
{
    struct acl acl;
    int err = access_attributes(op_txn(a->op), inode, ACCESS_READ);
    if (err || owns(a, inode))
        return err;
    err = acl_load(&a->present, a->replay->view->fs->seed, inode, ACL_ACCESS_XATTR, &acl);
    return err || acl_permits(&acl, inode, &a->op->caller, wanted) ? err : -EACCES;
}

static int check_reach(const struct asking *a, uint64_t dir)
{
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    struct inode inode;
    int err = dir == a->replay->open_dir ? -ENOENT : 0;
    while (!err && !(err = inode_read(&a->present, ascent.ino, &inode)) &&
           !(err = check_access(a, &inode, X_OK)))
        err = ascend(&a->present, &ascent, &link);
    if (err == -ENOENT)
        a->replay->open_dir = dir;
    return err == -ENOENT ? 0 : err;
}

static int check_reach_inode(const struct asking *a)
{
    struct entry link;
    int err = a->step->ino == ROOT_INO ? 0 : -EACCES;
    for (uint64_t position = 0;
         err == -EACCES && !link_seek(&a->present, a->step->ino, &position, &link);)
        err = check_reach(a, link.dir);
    return err;
}

/* For a name that comes or goes. A directory that is not there yet is the replay's own. */
static int check_may_name(const struct asking *a, uint64_t ino, bool goes)
{
    struct inode dir;
    int has_dir = version_has(&a->present, ino, &dir);
    if (has_dir <= 0)
        return has_dir;
    if (goes && (dir.mode & S_ISVTX) && !owns(a, &dir) && !owns(a, a->now))
        return -EACCES;
    int err = check_reach(a, ino);
    return err ? err : check_access(a, &dir, W_OK | X_OK);
}

/* As link(2) with fs.protected_hardlinks, which distributions turn on. */
static int check_may_link(const struct asking *a)
{
    mode_t mode = a->now->mode;
    bool is_harmless =
        S_ISREG(mode) && !(mode & S_ISUID) && (mode & (S_ISGID | S_IXGRP)) != (S_ISGID | S_IXGRP);
    int err = owns(a, a->now) || is_harmless ? check_reach_inode(a) : -EACCES;
    return err ? err : check_access(a, a->now, R_OK | W_OK);
}

/* Files come back with their old owners, but with no powers that the caller could not give. */
static int check_may_make(const struct asking *a)
{
    const struct inode *to = &a->to;
    if (!S_ISREG(to->mode))
        return S_ISCHR(to->mode) || S_ISBLK(to->mode) ? -EACCES : 0;
    if (((to->mode & (S_ISUID | S_ISGID)) && !owns(a, to)) ||
        ((to->mode & S_ISGID) && !caller_in_group(&a->op->caller, to->gid)))
        return -EACCES;
    ssize_t size =
        xattr_read(&a->replay->to, a->replay->view->fs->seed, to, CAPABILITY_XATTR, NULL, 0);
    if (size >= 0)
        return -EACCES;
    return size == -ENODATA ? 0 : (int)size;
}

static int check_names(const struct asking *a)
{
    const struct replay_step *step = a->step;
    struct entry lost = {0};
    int err = step_loses(step) ? replay_lost_name(a->replay, step, &lost) : 0;
    if (!err && step_loses(step))
        err = check_may_name(a, lost.dir, true);
    if (err || !step_gains(step) || (err = check_may_name(a, step->dir, false)))
        return err;
    if (!step_loses(step))
        return a->now->nlink ? check_may_link(a) : check_may_make(a);
    return step->is_dir && lost.dir != step->dir ? check_access(a, a->now, W_OK) : 0; /* for ".." */
}

/* Whoever may write a file may set its user attributes, and its owner may set its ACLs. */
static int judge_xattr(const struct asking *a, const struct overlay *sees, struct key key)
{
    struct item item;
    struct xattr_head head;
    key.minor -= key.minor % XATTR_PARTS;
    int err = overlay_get(sees, key, &item);
    if (err || (err = xattr_head_decode(&item, &head)))
        return err == -ENOENT ? 0 : err;
    bool is_acl = !strncmp(head.name, "system.", strlen("system."));
    return !strncmp(head.name, "user.", strlen("user.")) || (is_acl && owns(a, a->now)) ? 0
                                                                                        : -EACCES;
}

static int judge_xattrs(const struct asking *a)
{
    const struct overlay *to = &a->replay->to;
    struct key last = item_last(a->step->ino, ITEM_XATTR);
    int err;
    for (struct key at = item_key(a->step->ino, ITEM_XATTR, 0);
         !(err = overlay_seek_difference(&a->present, to, &at, last)) &&
         !(err = judge_xattr(a, &a->present, at)) && !(err = judge_xattr(a, to, at));)
        at = key_next(at);
    return err == -ENOENT ? 0 : err;
}

static int check_aspects(const struct asking *a)
{
    unsigned aspects = a->step->aspects;
    if ((aspects & (ASPECT_MODE | ASPECT_OWNER)) && !owns(a, a->now))
        return -EACCES;
    if ((aspects & ASPECT_OWNER) &&
        (a->to.uid != a->now->uid || !caller_in_group(&a->op->caller, a->to.gid)))
        return -EACCES;
    int err = check_reach_inode(a);
    if (!err && (aspects & ASPECT_XATTRS))
        err = judge_xattrs(a);
    return err ? err : check_access(a, a->now, W_OK);
}

int replay_check_rights(struct op *op, struct replay *replay, const struct replay_step *step,
                        const struct inode *now)
{
    struct asking a = {op, replay, step, now, .present = replay_now(replay)};
    int err = replay_read(&replay->to, step->source, &a.to);
    if (err)
        return err;
    return step->aspects ? check_aspects(&a) : check_names(&a);
}
