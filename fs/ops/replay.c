#include "fs/ops/replay.h"

#include "fs/ops/attr.h"
#include "fs/ops/dir.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/orphan.h"
#include "fs/views/path.h"

/* How many items of one inode are restored in one operation, and the room for them. */
#define ITEMS_AT_ONCE 16

void replay_end(struct replay *replay, int err)
{
    if (err && replay->view && replay->phase >= REPLAY_CHANGE)
        txn_ruin(replay->view->txn, err);
    selection_clear(&replay->selection);
    array_free(&replay->steps);
    array_free(&replay->timed_dirs);
}

static int take_names(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct entry link;
    int err = replay_moves(step) ? 0 : -ENOENT;
    for (uint64_t position = 0;
         !err &&
         !(err = version_next_own_link(&replay->from, &replay->to, step->ino, &position, &link));) {
        struct place place;
        err = dir_look(op, link.dir, link.name, &place);
        if (!err)
            err = place.exists && place.inode.ino == step->ino
                      ? entry_delete(op_txn(op), &place.entry)
                      : -EIO;
        if (!err)
            err = dir_touch(op, link.dir, -S_ISDIR(place.inode.mode));
    }
    return err == -ENOENT ? 0 : err;
}

/* -EAGAIN if there are more. */
static int restore_items(struct op *op, struct replay *replay, struct key first, struct key last)
{
    struct key at = key_less(replay->next, first) ? first : replay->next;
    struct overlay now = replay_now(replay);
    int err = 0;
    for (unsigned i = 0; !err && i < ITEMS_AT_ONCE; i++, replay->next = at = key_next(at))
        if ((err = overlay_seek_difference(&replay->to, &now, &at, last)) ||
            (err = version_restore_item(op_txn(op), &replay->to, at)))
            return err == -ENOENT ? 0 : err;
    return -EAGAIN;
}

/* What `from` has at the path that the directory has in `to`, or 0. */
static uint64_t twin_of(struct replay *replay, uint64_t dir)
{
    struct fs *fs = replay->view->fs;
    if (dir == ROOT_INO || dir == replay->dir)
        return dir == ROOT_INO ? ROOT_INO : replay->twin;
    char *path =
        path_as_seen(fs, &replay->to, &(struct onlooker){.sees_all = true}, dir, NULL, NULL);
    uint64_t twin = path ? ROOT_INO : 0;
    for (char *rest = path; twin && rest;) {
        struct place place;
        bool found = !place_find_in(&replay->from, fs->seed, twin, strsep(&rest, "/"), &place) &&
                     place.exists;
        twin = found ? place.inode.ino : 0;
    }
    free(path);
    replay->dir = dir;
    return replay->twin = twin;
}

/* To make(1), a file that comes back in another's place is that file with new contents. */
static bool replaces_another(struct replay *replay, uint64_t ino)
{
    struct entry link;
    for (uint64_t position = 0;
         !version_next_own_link(&replay->to, &replay->from, ino, &position, &link);) {
        uint64_t twin = twin_of(replay, link.dir);
        struct place place;
        if (twin &&
            !place_find_in(&replay->from, replay->view->fs->seed, twin, link.name, &place) &&
            place.exists && place.inode.ino != ino)
            return true;
    }
    return false;
}

static bool has_new_contents(struct replay *replay, const struct replay_step *step,
                             const struct inode *inode)
{
    return (step->aspects & ASPECT_DATA) ||
           (!S_ISDIR(inode->mode) && replay_moves(step) && replaces_another(replay, inode->ino));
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
    if ((aspects & ASPECT_NAMES) && !S_ISDIR(inode->mode))
        inode->nlink = to->nlink;
    inode->flags |= to->flags;
    inode->mtime = aspects & ASPECT_MTIME ? to->mtime : inode->mtime;
    if (!(aspects & ASPECT_DATA))
        return 0;
    inode->size = to->size;
    inode->pages = to->pages;
    bool keeps_privileges = op->caller.uid == 0 || op->caller.uid == inode->uid;
    return keeps_privileges
               ? 0
               : attr_drop_privileges(op_txn(op), inode, attr_setid_to_clear(&op->caller, inode));
}

static int restore_inode(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct txn *txn = op_txn(op);
    uint64_t ino = step->ino;
    struct inode then;
    if (step->goes || !(step->comes || step->aspects))
        return 0;
    int err = inode_read(&replay->to, ino, &then);
    if (!err && (step->comes || (step->aspects & ASPECT_XATTRS)))
        err = restore_items(op, replay, item_key(ino, ITEM_XATTR, 0), item_last(ino, ITEM_XATTR));
    if (!err && (step->comes || (step->aspects & ASPECT_DATA)))
        err = restore_items(op, replay, item_key(ino, ITEM_INLINE, 0), item_last(ino, ITEM_MAP));
    struct inode before = then;
    if (!err && !step->comes)
        err = inode_read(&txn->sees, ino, &before);
    struct inode inode = before;
    if (err || (err = take_attributes(op, step->aspects, &then, &inode)))
        return err;
    inode.ctime = replay->now;
    if (replay->keeps_times && (step->aspects & (ASPECT_DATA | ASPECT_MTIME))) {
        inode.mtime = then.mtime;
        inode.atime = then.atime;
    } else if (!replay->keeps_times && has_new_contents(replay, step, &inode)) {
        inode.mtime = replay->now;
    }
    if (!step->comes)
        return inode_save(txn, &before, &inode, !time_equal(before.mtime, inode.mtime));
    inode.nlink = S_ISDIR(inode.mode) ? 2 : inode.nlink;
    err = inode_put(txn, &inode);
    return err ? err : orphan_remove(txn, ino);
}

/* A directory that comes back keeps its old times. */
static int count_entry(struct op *op, struct replay *replay, const struct inode *dir, bool is_dir)
{
    const struct replay_step *step = replay_chosen(replay, dir->ino);
    if (!step || !step->comes)
        return dir_touch(op, dir->ino, is_dir);
    struct inode inode = *dir;
    inode.nlink++;
    return is_dir ? inode_put(op_txn(op), &inode) : 0;
}

static int give_names(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct entry link;
    struct inode inode;
    int err = replay_moves(step) ? inode_read(op_sees(op, step->ino), step->ino, &inode) : -ENOENT;
    for (uint64_t position = 0;
         !err &&
         !(err = version_next_own_link(&replay->to, &replay->from, step->ino, &position, &link));) {
        struct place place;
        if ((err = dir_look(op, link.dir, link.name, &place)))
            break;
        if (place.exists || !place.dir.nlink)
            replay_refuse(replay, -EDEADLK, link.dir, link.name);
        else if (!(err = dir_check_vacant(&place)) && !(err = dir_enter(op, &place, &inode)))
            err = count_entry(op, replay, &place.dir, S_ISDIR(inode.mode));
    }
    return err == -ENOENT ? 0 : err;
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

static int finish(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct txn *txn = op_txn(op);
    struct inode inode;
    if (!replay_moves(step) || step->comes)
        return 0;
    int err = inode_read(&txn->sees, step->ino, &inode);
    if (!err && S_ISDIR(inode.mode))
        err = step->goes ? dir_check_empty(op, step->ino)
                         : (leads_to_root(&txn->sees, step->ino) ? 0 : -ENOTEMPTY);
    if (err == -ENOTEMPTY)
        replay_refuse(replay, -EDEADLK, step->ino, NULL);
    if (err || !step->goes)
        return err == -ENOTEMPTY ? 0 : err;
    return dir_count_link(op, &inode, -(int)MIN(inode.nlink, LINKS_MAX));
}

static int conclude_phase(struct replay *replay)
{
    struct txn *txn = replay->view->txn;
    replay->phase += replay->phase == REPLAY_PLAN && replay->is_trusted ? 2 : 1;
    replay->done = 0;
    replay->next = KEY_FIRST;
    clock_gettime(CLOCK_REALTIME, &replay->now);
    if (replay->refusal == -EDEADLK)
        txn_doom(txn, replay->cause);
    else if (replay->refusal)
        txn_ruin(txn, replay->refusal);
    return replay->refusal ? replay->refusal : -EAGAIN;
}

/* Unless somebody else has changed them too, or the caller could not have set them. */
static int restore_times(struct op *op, struct replay *replay, uint64_t dir)
{
    struct txn *txn = op_txn(op);
    struct replay_sides sides;
    struct inode before;
    int err = replay_read_sides(replay, dir, &sides);
    if (err || !sides.now.nlink || !time_equal(sides.now.mtime, sides.from.mtime) ||
        (op->caller.uid != 0 && op->caller.uid != sides.now.uid))
        return err;
    if ((err = inode_read(&txn->sees, dir, &before)))
        return err;
    struct inode inode = before;
    inode.mtime = sides.to.mtime;
    inode.atime = sides.to.atime;
    inode.ctime = replay->now;
    return inode_save(txn, &before, &inode, false);
}

/* Those after the plan. */
static int (*const phases[])(struct op *, struct replay *, struct replay_step *) = {
    replay_check, take_names, restore_inode, give_names, finish};

static int take_next_step(struct op *op, struct replay *replay)
{
    if (replay->phase > COUNT_OF(phases))
        return restore_times(op, replay, replay->timed_dirs.at[--replay->timed_dirs.count]);
    if (replay->phase == REPLAY_PLAN) {
        int err = replay_plan_next(replay);
        return err == -ENOENT ? conclude_phase(replay) : err;
    }
    while (replay->done < replay->steps.count && !replay->steps.at[replay->done].is_chosen)
        replay->done++;
    if (replay->done == replay->steps.count)
        return conclude_phase(replay);
    int err = phases[replay->phase - 1](op, replay, &replay->steps.at[replay->done]);
    replay->done += !err;
    return err;
}

int replay_continue(struct op *op, struct replay *replay)
{
    if (replay->phase > COUNT_OF(phases) && !replay->timed_dirs.count)
        return 0;
    int err = op_start_change(op, ITEMS_AT_ONCE / 2, ROOM_TO_SHRINK);
    if (!err)
        err = take_next_step(op, replay);
    err = op_finish(op, err == -EAGAIN ? 0 : err);
    return err ? err : -EAGAIN;
}
