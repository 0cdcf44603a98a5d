#include "fs/views/op.h"

#include "fs/views/session.h"

static struct session *session_in(const struct op *op, uint64_t ino)
{
    return op->view->kind == VIEW_PLAIN ? session_find(op->view->fs, ino) : NULL;
}

int op_start(struct op *op)
{
    struct view *view = op->view;
    op->changing = false;
    op->session_ino = 0;
    op->committed = fs_committed(view->fs);
    if (view->kind == VIEW_SNAPSHOT) {
        op->committed.base = &view->pin.tree;
        return list_empty(&view->link) && !view->retained ? -ESTALE : 0;
    }
    if (view->kind == VIEW_RESCUED)
        op->committed.base = &view->fs->store->saves;
    view->used_after_end |= view->txn && view->txn->state != TXN_ACTIVE;
    if (!view->txn || view->txn->state == TXN_COMMITTED)
        return view->outer ? -ESTALE : 0;
    view->txn->locker.patient = false;
    view->txn->no_wait = op->no_wait;
    return txn_check(view->txn);
}

struct txn *op_txn(struct op *op)
{
    struct txn *txn = op->view->txn;
    return txn && txn->state == TXN_ACTIVE ? txn : op->own;
}

struct txn *op_txn_for(struct op *op, uint64_t ino)
{
    struct session *session = op->changing ? session_in(op, ino) : NULL;
    if (!session)
        return op_txn(op);
    if (op->session_ino != ino)
        op->changes = session->txn->workspace.changes;
    op->session_ino = ino;
    return session->txn;
}

const struct overlay *op_sees(struct op *op, uint64_t ino)
{
    const struct session *session = session_in(op, ino);
    const struct txn *txn = session ? session->txn : op_txn(op);
    return txn ? &txn->sees : &op->committed;
}

struct locker *op_waiter(const struct op *op)
{
    if (op->view->kind == VIEW_TXN)
        return &txn_outermost(op->view->txn)->locker;
    if (!op->session_ino)
        return op->own ? &op->own->locker : NULL;
    struct session *session = session_in(op, op->session_ino);
    return session ? &session->txn->locker : NULL;
}

/* Others that wait in the same locker's name are woken by this, and queue again. */
void op_cancel(struct op *op)
{
    struct locker *waiter = op_waiter(op);
    if (waiter)
        lock_cancel_waits(&op->view->fs->txns.locks, waiter);
    txn_free(op->own);
    op->own = NULL;
}

int op_read_acl(struct op *op, const struct inode *inode, const char *name, struct acl *acl)
{
    return acl_load(op_sees(op, inode->ino), op->view->fs->seed, inode, name, acl);
}

int op_check_access(struct op *op, const struct inode *inode, unsigned wanted)
{
    if (op->caller.uid == 0)
        return 0;
    struct acl acl;
    int err = op_read_acl(op, inode, ACL_ACCESS_XATTR, &acl);
    return err || acl_permits(&acl, inode, &op->caller, wanted) ? err : -EACCES;
}
