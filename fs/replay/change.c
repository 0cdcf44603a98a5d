/* Taking the steps of a replay. All names go before any comes, so their order does not matter. */
#include "fs/ops/attr.h"
#include "fs/ops/dir.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/replay/replay.h"
#include "fs/views/orphan.h"

#define ITEMS_AT_ONCE 16 /* of one inode, in one operation */

int replay_take_name(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct entry link;
    struct place place;
    if (!step_loses(step))
        return 0;
    int err = replay_lost_name(replay, step, &link);
    if (err || (err = dir_look(op, link.dir, link.name, &place)))
        return err;
    err = place.exists && place.inode.ino == step->ino ? entry_delete(op_txn(op), &place.entry)
                                                       : -EIO;
    return err ? err : dir_touch(op, link.dir, -step->is_dir);
}

/* The next item to restore. A copy under another number starts with none, and so needs them all. */
static int seek_item(const struct replay *replay, const struct replay_step *step, struct key *at,
                     struct key last)
{
    struct overlay now = replay_now(replay);
    struct item item;
    if (step->source == step->ino)
        return overlay_seek_difference(&replay->to, &now, at, last);
    int err = overlay_seek(&replay->to, *at, last, &item);
    *at = err ? *at : item.key;
    return err;
}

/* -EAGAIN if there are more. */
static int restore_items(struct op *op, struct replay *replay, const struct replay_step *step,
                         unsigned first_type, unsigned last_type)
{
    struct key first = item_key(step->source, first_type, 0);
    struct key at = key_less(replay->next, first) ? first : replay->next;
    int err = 0;
    for (unsigned i = 0; !err && i < ITEMS_AT_ONCE; i++, replay->next = at = key_next(at))
        if ((err = seek_item(replay, step, &at, item_last(step->source, last_type))) ||
            (err = version_restore_item(op_txn(op), &replay->to, at,
                                        item_key(step->ino, key_type(at), at.minor))))
            return err == -ENOENT ? 0 : err;
    return -EAGAIN;
}

static int restore_contents(struct op *op, struct replay *replay, const struct replay_step *step,
                            unsigned aspects)
{
    int err = aspects & ASPECT_XATTRS ? restore_items(op, replay, step, ITEM_XATTR, ITEM_XATTR) : 0;
    if (!err && (aspects & ASPECT_DATA) && !step->is_dir)
        err = restore_items(op, replay, step, ITEM_INLINE, ITEM_MAP);
    replay->next = err ? replay->next : KEY_FIRST;
    return err;
}

static int take_attributes(struct op *op, unsigned aspects, const struct inode *to,
                           struct inode *inode)
{
    if (aspects & ASPECT_OWNER) {
        inode->uid = to->uid;
        inode->gid = to->gid;
    }
    if (aspects & ASPECT_MODE)
        inode->mode = (inode->mode & S_IFMT) | (to->mode & ALLPERMS);
    if ((aspects & ASPECT_MODE) && op->caller.uid != 0 && !caller_in_group(&op->caller, inode->gid))
        inode->mode &= ~(mode_t)S_ISGID;
    inode->flags |= to->flags & INODE_HAS_XATTRS;
    if (aspects & (ASPECT_DATA | ASPECT_MTIME)) {
        inode->mtime = to->mtime;
        inode->atime = to->atime;
    }
    if (!(aspects & ASPECT_DATA))
        return 0;
    inode->size = to->size;
    inode->pages = to->pages;
    bool keeps_privileges = op->caller.uid == 0 || op->caller.uid == inode->uid;
    return keeps_privileges
               ? 0
               : attr_drop_privileges(op_txn(op), inode, attr_setid_to_clear(&op->caller, inode));
}

static int alter(struct op *op, struct replay *replay, const struct replay_step *step,
                 const struct inode *before)
{
    struct inode then;
    struct inode inode = *before;
    int err = inode_read(&replay->to, step->source, &then);
    if (err || (err = restore_contents(op, replay, step, step->aspects)) ||
        (err = take_attributes(op, step->aspects, &then, &inode)))
        return err;
    inode.ctime = replay->now;
    return inode_save(op_txn(op), before, &inode, !time_equal(before->mtime, inode.mtime));
}

/* With one name. It may be an orphan, which has some of its items still. */
static int make(struct op *op, struct replay *replay, const struct replay_step *step)
{
    struct inode inode;
    int err = inode_read(&replay->to, step->source, &inode);
    if (err || (err = restore_contents(op, replay, step, ASPECT_XATTRS | ASPECT_DATA)))
        return err;
    inode.ino = step->ino;
    inode.nlink = step->is_dir ? 2 : 1;
    inode.ctime = replay->now;
    err = inode_put(op_txn(op), &inode);
    return err ? err : orphan_remove(op_txn(op), step->ino);
}

int replay_restore_inode(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct inode inode;
    if (step_loses(step))
        return 0;
    int err = replay_read(&op_txn(op)->sees, step->ino, &inode);
    if (err)
        return err;
    if (step->aspects)
        return alter(op, replay, step, &inode);
    if (!inode.nlink)
        return make(op, replay, step);
    return inode.nlink < LINKS_MAX ? dir_count_link(op, &inode, 1) : -EMLINK;
}

/* A directory that the replay has made keeps the times of its source. */
static int count_entry(struct op *op, struct replay *replay, const struct inode *dir, bool is_dir)
{
    const struct replay_step *step = replay_first_step(replay, dir->ino);
    if (!step_is_chosen(step) || !step_gains(step) || step_loses(step))
        return dir_touch(op, dir->ino, is_dir);
    struct inode inode = *dir;
    inode.nlink++;
    return is_dir ? inode_put(op_txn(op), &inode) : 0;
}

int replay_give_name(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct entry link;
    struct inode inode;
    struct place place;
    if (!step_gains(step))
        return 0;
    int err = replay_gained_name(replay, step, &link);
    if (err || (err = inode_read(&op_txn(op)->sees, step->ino, &inode)) ||
        (err = dir_look(op, link.dir, link.name, &place)))
        return err;
    if (place.exists || !place.dir.nlink)
        replay_refuse(replay, -EDEADLK, link.dir, link.name);
    else if (!(err = dir_check_vacant(&place)) && !(err = dir_enter(op, &place, &inode)))
        err = count_entry(op, replay, &place.dir, step->is_dir);
    return err;
}

/* Later work may have moved the place that a directory goes back to into that directory. */
static bool leads_to_root(const struct overlay *sees, uint64_t dir)
{
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    while (!ascend(sees, &ascent, &link))
        continue;
    return ascent.ino == ROOT_INO;
}

int replay_finish(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct txn *txn = op_txn(op);
    struct inode inode;
    int err = 0;
    if (!step_loses(step))
        return 0;
    if (step->is_dir)
        err = step_gains(step) ? (leads_to_root(&txn->sees, step->ino) ? 0 : -ENOTEMPTY)
                               : dir_check_empty(op, step->ino);
    if (err == -ENOTEMPTY)
        replay_refuse(replay, -EDEADLK, step->ino, NULL);
    if (err || (err = inode_read(&txn->sees, step->ino, &inode)))
        return err == -ENOTEMPTY ? 0 : err;
    return dir_count_link(op, &inode, step_gains(step) ? 0 : -1);
}
