#include <stdio.h>

#include "fs/history/history.h"
#include "fs/ops/create.h"
#include "fs/ops/dir.h"
#include "fs/ops/operation.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/session.h"

struct rename {
    struct op *op;
    struct place from, to;
    unsigned flags;
    bool only_claims;
    bool is_refresh; /* of git's index */
};

/*
 * -EINVAL if `inode` is `dir` or above it. The intentions on the new name's ancestors conflict with
 * anyone who moves one of them, so two renames cannot make a cycle between them either.
 */
static int check_not_within(struct op *op, uint64_t dir, const struct inode *inode)
{
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    int err = S_ISDIR(inode->mode) ? 0 : -ENOENT;
    while (!err && ascent.ino != inode->ino)
        err = ascend(op_sees(op, dir), &ascent, &link);
    if (err == -ENOENT)
        return 0;
    return err ? err : -EINVAL;
}

static int check_replaceable(const struct rename *rename)
{
    const struct inode *old = &rename->to.inode;
    if (rename->flags & RENAME_EXCHANGE)
        return check_not_within(rename->op, rename->from.dir.ino, old);
    if (S_ISDIR(rename->from.inode.mode) != S_ISDIR(old->mode))
        return S_ISDIR(old->mode) ? -EISDIR : -ENOTDIR;
    return S_ISDIR(old->mode) ? dir_check_empty(rename->op, old->ino) : 0;
}

static int claim_and_check(const struct rename *rename)
{
    struct op *op = rename->op;
    const struct place *to = &rename->to;
    int err = access_tree(op_txn(op), &rename->from.inode, ACCESS_WRITE);
    if (!err && to->exists)
        err = access_tree(op_txn(op), &to->inode, ACCESS_WRITE);
    if (!err)
        err = check_not_within(op, to->dir.ino, &rename->from.inode);
    if (err)
        return err;
    return to->exists ? check_replaceable(rename) : dir_check_vacant(to);
}

static int leave_whiteout(struct op *op, struct place *place)
{
    struct inode whiteout;
    place->entry.ino = op->view->fs->store->next_id++;
    int err = create_inode(op, op_txn(op), place, &(struct creation){.mode = S_IFCHR}, &whiteout);
    return err ? err : entry_put(op_txn(op), &place->entry);
}

/* What becomes of the old name, and of the inode that had the new one. */
static int vacate(struct rename *rename)
{
    struct op *op = rename->op;
    int err = 0;
    if (rename->flags & RENAME_EXCHANGE)
        err = dir_enter(op, &rename->from, &rename->to.inode);
    else if (rename->flags & RENAME_WHITEOUT)
        err = leave_whiteout(op, &rename->from);
    if (err || !rename->to.exists)
        return err;
    return dir_count_link(op, &rename->to.inode, rename->flags & RENAME_EXCHANGE ? 0 : -1);
}

/* So that an undo, or a commit, knows the new index for the one that it replaces. */
static int pass_lineage_on(struct rename *rename)
{
    struct inode *inode = &rename->from.inode;
    inode->birth = inode_lineage(&rename->to.inode);
    inode->flags |= INODE_HAS_BIRTH;
    return inode_put(op_txn(rename->op), inode);
}

static int move(struct rename *rename)
{
    struct op *op = rename->op;
    struct place *from = &rename->from;
    struct place *to = &rename->to;
    bool exchange = rename->flags & RENAME_EXCHANGE;
    int moved = S_ISDIR(from->inode.mode);
    int displaced = to->exists && S_ISDIR(to->inode.mode);

    int err = dir_settle(op, from->inode.ino, true);
    if (!err && to->exists)
        err = dir_settle(op, to->inode.ino, exchange);
    if (!err)
        err = entry_delete(op_txn(op), &from->entry);
    if (!err && to->exists)
        err = entry_delete(op_txn(op), &to->entry);
    if (!err)
        err = dir_enter(op, to, &from->inode);
    if (!err)
        err = dir_count_link(op, &from->inode, 0);
    if (!err && rename->is_refresh && to->exists && S_ISREG(from->inode.mode) &&
        (op->own || inode_is_new(op_txn(op), from->inode.ino)))
        err = pass_lineage_on(rename);
    if (!err)
        err = vacate(rename);
    if (!err)
        err = dir_touch(op, from->dir.ino, (exchange ? displaced : 0) - moved);
    if (!err)
        err = dir_touch(op, to->dir.ino, moved - displaced);
    op->moves_session |= moved || displaced;
    if (!err && op->own)
        err = session_moved(op->view->fs, &from->inode, &op->own->sees);
    if (!err && op->own && exchange)
        err = session_moved(op->view->fs, &to->inode, &op->own->sees);
    return err;
}

static int rename_found(struct rename *rename)
{
    const struct place *to = &rename->to;
    if (!rename->from.exists || (!to->exists && (rename->flags & RENAME_EXCHANGE)))
        return -ENOENT;
    if (to->exists && (rename->flags & RENAME_NOREPLACE))
        return -EEXIST;
    if (to->exists && to->inode.ino == rename->from.inode.ino)
        return 0;
    int err = claim_and_check(rename);
    return err || rename->only_claims ? err : move(rename);
}

static int run(struct rename *rename, uint64_t dir, const char *name, uint64_t new_dir,
               const char *new_name)
{
    struct op *op = rename->op;
    unsigned flags = rename->flags;
    if (flags != RENAME_EXCHANGE && (flags & ~(unsigned)(RENAME_NOREPLACE | RENAME_WHITEOUT)))
        return -EINVAL;
    rename->is_refresh = !rename->only_claims && !flags && !strcmp(new_name, GIT_INDEX) &&
                         history_is_refresher(op->view->fs, op->caller.pid);
    int err = op_start_change(op, 0, flags & RENAME_WHITEOUT ? ROOM_TO_GROW : ROOM_TO_SHRINK);
    if (!err)
        err = dir_find(op, dir, name, ACCESS_WRITE, &rename->from);
    if (!err)
        err = dir_find(op, new_dir, new_name, ACCESS_WRITE, &rename->to);
    return op_finish(op, err ? err : rename_found(rename));
}

int fs_rename(struct op *op, uint64_t dir, const char *name, uint64_t new_dir, const char *new_name,
              unsigned flags)
{
    return run(&(struct rename){.op = op, .flags = flags}, dir, name, new_dir, new_name);
}

int fs_claim_rename(struct op *op, uint64_t dir, const char *name, uint64_t new_dir,
                    const char *new_name, unsigned flags)
{
    return run(&(struct rename){.op = op, .flags = flags, .only_claims = true}, dir, name, new_dir,
               new_name);
}
