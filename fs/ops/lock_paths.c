#include "fs/ops/lock_paths.h"

#include <unistd.h>

#include "fs/ops/dir.h"
#include "fs/ops/operation.h"
#include "fs/records/inode.h"
#include "fs/state.h"
#include "fs/views/access.h"
#include "fs/views/path.h"

/* An owner could give itself the permission, so it need not have it. */
static int lock_object(struct op *op, const struct inode *inode, bool exclusive)
{
    int err =
        inode->uid == op->caller.uid ? 0 : op_check_access(op, inode, exclusive ? W_OK : R_OK);
    return err ? err : access_tree(op_txn(op), inode, exclusive ? ACCESS_WRITE : ACCESS_READ);
}

/* The last name is locked exclusively too, where the caller may replace or create it. */
static int lock_last(struct op *op, const struct inode *dir, const char *name, bool exclusive)
{
    int denied = exclusive ? op_check_access(op, dir, W_OK) : 0;
    struct place place;
    struct txn *txn = op->view->txn;
    int err = dir_look(op, dir->ino, name, &place);
    if (!err)
        err = place.exists ? lock_object(op, &place.inode, exclusive) : denied;
    return err ? err
               : access_name(txn, dir->ino, name,
                             exclusive && !denied ? ACCESS_WRITE : ACCESS_READ);
}

static int lock_path(struct op *op, uint64_t start, const struct path_lock *lock)
{
    const char *rest = lock->path;
    char name[NAME_MAX + 1];
    char next[NAME_MAX + 1];
    struct inode dir;
    int err = inode_read(op_sees(op, start), start, &dir);
    if (!err)
        err = path_take_name(&rest, name);
    if (!err && !name[0])
        return lock_object(op, &dir, lock->exclusive);
    while (!err) {
        err = S_ISDIR(dir.mode) ? op_check_access(op, &dir, X_OK) : -ENOTDIR;
        if (!err)
            err = path_take_name(&rest, next);
        if (err || !next[0])
            return err ? err : lock_last(op, &dir, name, lock->exclusive);
        struct place place;
        err = dir_find(op, dir.ino, name, ACCESS_READ, &place);
        if (err || !place.exists)
            return err ? err : -ENOENT;
        dir = place.inode;
        memcpy(name, next, sizeof(name));
    }
    return err;
}

/* Takes all or none, without waiting. Claims that earlier work depends on are never given back. */
static int try_all(struct op *op, uint64_t dir, const struct path_lock *locks, size_t count,
                   size_t *taken)
{
    struct txn *txn = op->view->txn;
    int err = 0;
    txn->no_wait = true;
    for (*taken = 0; *taken < count && !(err = lock_path(op, dir, &locks[*taken]));)
        ++*taken;
    txn->no_wait = false;
    if (err && txn->state == TXN_ACTIVE)
        txn_unwind_claims(txn);
    return err;
}

/*
 * Where one is taken, it gives back the others and queues for that one, so that it has it on the
 * next try. Several who did only that could hand their locks round for ever, so the oldest of them
 * then goes first.
 */
static int lock_all(struct op *op, uint64_t dir, const struct path_lock *locks, size_t count)
{
    struct txn *txn = op->view->txn;
    bool has_had_turn = txn_holds_unclaimed(txn);
    size_t i;
    txn_mark_claims(txn);
    int err = txn_renew(txn);
    if (err)
        return err;
    err = try_all(op, dir, locks, count, &i);
    if (err == -EAGAIN && has_had_turn) {
        txn_overtake_patient(txn);
        err = try_all(op, dir, locks, count, &i);
    }
    if (!err || txn->state != TXN_ACTIVE)
        return err;
    txn_release_unclaimed(txn);
    if (err != -EAGAIN)
        return err;
    txn->locker.patient = true;
    err = lock_path(op, dir, &locks[i]);
    txn_unwind_claims(txn); /* so that the next try can give these locks back too */
    if (err)
        return err;
    /* It was one of our own that stood in the way; start over. */
    txn->locker.woken = txn->manager->locks.stirred = true;
    return -EWAITING;
}

int fs_lock_paths(struct op *op, uint64_t dir, const struct path_lock *locks, size_t count)
{
    struct view *view = op->view;
    int err = op_start(op);
    if (!err)
        err = txn_check(view->txn);
    if (!err && !txn_takes_locks(view->txn))
        err = -EINVAL;
    if (!err) {
        view->txn->claims_all = true;
        err = lock_all(op, dir, locks, count);
        view->txn->claims_all = false;
    }
    return op_finish(op, err);
}
