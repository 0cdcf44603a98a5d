/*
 * The times that a replay leaves. To make(1), whatever has other contents than its path had must be
 * newer than all that was built from those. So such files get the present time, in the order of
 * their own times: what was out of date among them stays so.
 *
 * A trusted replay finds none itself. If it is given some, it keeps their times and notes the new
 * ones as their ctimes, which is how a named transaction knows them after a partial commit.
 */
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/replay/replay.h"

/* It stands for the moment of the change, which for everybody else is the commit. */
static bool is_the_clocks(const struct replay *replay, struct timespec time)
{
    return replay->began && time.tv_sec >= replay->began && time_is_earlier(time, replay->now);
}

/* The inode has a path at which `former` was found. */
static int succeed(struct replay *replay, const struct inode *inode, const struct place *former,
                   bool has_moved)
{
    if (!former->exists || former->inode.ino == inode->ino)
        return 0;
    if (!S_ISDIR(inode->mode))
        return array_push(&replay->renewals, (struct renewal){inode->ino, inode->mtime});
    return has_moved && S_ISDIR(former->inode.mode)
               ? array_push(&replay->successions,
                            (struct succession){inode->ino, former->inode.ino})
               : 0;
}

int replay_find_renewed(struct op *op, struct replay *replay, struct replay_step *step)
{
    const struct overlay *sees = &op_txn(op)->sees;
    struct overlay now = replay_now(replay);
    struct inode inode;
    struct entry link;
    struct place former;
    if (replay->is_trusted || replay->keeps_times ||
        !(step_gains(step) || (step->aspects & (ASPECT_DATA | ASPECT_MTIME))))
        return 0;
    int err = inode_read(sees, step->ino, &inode);
    if (err)
        return err;
    bool is_written = step->aspects || inode_is_new(op_txn(op), step->ino);
    if (!step->is_dir && is_written &&
        ((step->aspects & ASPECT_DATA) || is_the_clocks(replay, inode.mtime)))
        return array_push(&replay->renewals, (struct renewal){step->ino, inode.mtime});
    if (!step_gains(step) || (err = replay_gained_name(replay, step, &link)) ||
        (err = replay_look_by_path(replay, &now, sees, &link, &replay->of_result, &former)))
        return err;
    return succeed(replay, &inode, &former, step_loses(step));
}

static int compare_next_entry(struct op *op, struct replay *replay)
{
    struct succession *last = &replay->successions.at[replay->successions.count - 1];
    const struct overlay *sees = &op_txn(op)->sees;
    struct overlay now = replay_now(replay);
    struct entry entry;
    struct inode inode;
    struct place former;
    int err = entry_seek(sees, last->dir, last->position, UINT64_MAX, &entry);
    replay->successions.count -= err == -ENOENT;
    if (err)
        return err == -ENOENT ? 0 : err;
    last->position = entry.position + 1;
    entry.dir = last->former;
    if ((err = inode_read(sees, entry.ino, &inode)) ||
        (err = replay_look(replay, &now, &entry, &former)))
        return err;
    return succeed(replay, &inode, &former, true);
}

static int renew_next(struct op *op, struct replay *replay)
{
    if (!replay->done && !replay->is_trusted)
        renewal_deal_times(&replay->renewals, replay->now);
    const struct renewal *renewal = &replay->renewals.at[replay->done++];
    struct inode before;
    int err = replay_read(&op_txn(op)->sees, renewal->ino, &before);
    struct inode inode = before;
    inode.ctime = renewal->mtime;
    inode.mtime = replay->is_trusted ? inode.mtime : renewal->mtime;
    return err || !inode.nlink ? err : inode_save(op_txn(op), &before, &inode, !replay->is_trusted);
}

/* 1 if the directory has come to list what it does in `to`, by this replay or at its asking. */
static int is_due_its_times(struct op *op, struct replay *replay, const struct inode *dir,
                            const struct inode *now)
{
    int differs =
        version_items_differ(&op_txn(op)->sees, &replay->to, dir->ino, ITEM_ENTRY, ITEM_ENTRY);
    if (differs || !replay->selection.paths.count || !time_equal(dir->mtime, now->mtime))
        return differs < 0 ? differs : !differs;
    int listed = replay_lists(replay, dir->ino);
    return listed < 0 ? listed : listed != replay->selection.excepts;
}

/* Unless somebody else has changed them too, or the caller could not have set them. */
static int restore_dir_times(struct op *op, struct replay *replay, uint64_t ino)
{
    struct overlay present = replay_now(replay);
    struct inode from;
    struct inode to;
    struct inode now;
    struct inode before;
    int err = replay_read(&replay->from, ino, &from);
    if (err || (err = replay_read(&replay->to, ino, &to)) ||
        (err = replay_read(&present, ino, &now)) ||
        (err = replay_read(&op_txn(op)->sees, ino, &before)))
        return err;
    if (!now.nlink || !before.nlink || !time_equal(now.mtime, from.mtime) ||
        (op->caller.uid != 0 && op->caller.uid != now.uid) ||
        (err = is_due_its_times(op, replay, &before, &now)) <= 0)
        return err;
    struct inode inode = before;
    inode.mtime = is_the_clocks(replay, to.mtime) ? replay->now : to.mtime;
    inode.atime = to.atime;
    inode.ctime = replay->now;
    return inode_save(op_txn(op), &before, &inode, false);
}

int replay_date_next(struct op *op, struct replay *replay)
{
    if (replay->successions.count)
        return compare_next_entry(op, replay);
    if (replay->done < replay->renewals.count)
        return renew_next(op, replay);
    if (!replay->timed.count)
        return -ENOENT;
    uint64_t ino = replay->timed.at[--replay->timed.count];
    struct key key = item_key(ino, ITEM_INODE, 0);
    return replay->keeps_times ? version_restore_item(op_txn(op), &replay->to, key, key)
                               : restore_dir_times(op, replay, ino);
}
