#include "fs/views/op.h"

#include "fs/history/history.h"
#include "fs/named/named.h"
#include "fs/records/content.h"
#include "fs/views/room.h"
#include "fs/views/session.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"

/* For the tree nodes that one operation may come to change. */
#define OP_PAGES 12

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

static int check_writable(struct op *op)
{
    struct view *view = op->view;
    int err = op_start(op);
    if (err || view->kind == VIEW_PLAIN)
        return err;
    /* Root may see into it, but would not know that the name is another user's. */
    if (view->named && op->caller.uid != view->named->header.uid && !op->is_chore && !op->is_write)
        return -EPERM;
    return !view->txn || view->txn->options.read_only ? -EROFS : txn_check(view->txn);
}

/* For the entry or the step that will have the change. */
static uint64_t room_to_keep(const struct op *op, enum room room)
{
    const struct named *named = named_around(op->view);
    if (room == ROOM_TO_FINISH)
        return 0;
    return named ? named_room_missing(named) : history_room_to_record(op);
}

int op_start_change(struct op *op, uint64_t pages, enum room room)
{
    struct fs *fs = op->view->fs;
    struct relief relief = {0};
    int err;
    history_expect_change(op);
    if (checkpoint_is_overdue(fs->store, pages + OP_PAGES)) /* the disk is slower than the writer */
        checkpoint_make_room(fs->store);
    do {
        err = check_writable(op);
        if (!err)
            err = store_room(fs->store, pages + OP_PAGES + room_to_keep(op, room), room);
    } while (err == -ENOSPC && room_make(fs, &relief));
    if (err)
        return err;
    clock_gettime(CLOCK_REALTIME, &op->now);
    op->changing = true;
    if (op->view->kind == VIEW_TXN)
        op->changes = op->view->txn->workspace.changes;
    else if (!op->own)
        op->own = txn_begin_plain(&fs->txns, op->caller.uid, op->caller.pid);
    if (op->own)
        op->own->is_chore = op->is_chore;
    return op_txn(op) ? 0 : -ENOMEM;
}

int op_start_clearing(struct op *op, uint64_t ino, uint64_t start, uint64_t end, enum room room)
{
    int err = op_start(op);
    return err ? err
               : op_start_change(op, content_room_to_clear(op_sees(op, ino), ino, start, end),
                                 room);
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

static void finish_in_txn(struct op *op, int err)
{
    struct txn *txn = op->view->txn;
    txn->no_wait = false;
    if (err == -EDEADLK)
        txn->doom.told = true;
    bool has_changed = op->changing && txn->workspace.changes != op->changes;
    if (has_changed && err)
        txn_ruin(txn, err);
    else if (has_changed && !op->is_chore)
        view_note_change(op->view);
    struct named *named = named_around(op->view);
    if (named)
        named_secure_room(named, op->changing ? ROOM_TO_SHRINK : ROOM_TO_GROW);
}

static void finish_in_session(struct op *op, struct session *session, int err)
{
    if (session->txn->workspace.changes == op->changes)
        return;
    if (err)
        session->ruin = err;
    session->writer = op->caller.pid ? op->caller.pid : session->writer;
    if (!session->unsaved_since)
        session->unsaved_since = clock_now();
    if (!session->dirty_since)
        session->dirty_since = session->unsaved_since;
}

int op_finish(struct op *op, int err)
{
    struct session *session = op->session_ino ? session_in(op, op->session_ino) : NULL;
    if (op->view->kind == VIEW_TXN)
        finish_in_txn(op, err);
    if (session)
        finish_in_session(op, session, err);
    if (!op->own)
        return err;
    if (err == -EWAITING) {
        assert(!txn_has_changes(op->own));
        return err;
    }
    if (!err)
        err = txn_commit(op->own);
    txn_free(op->own);
    op->own = NULL;
    if (op->moves_session)
        session_claim_anew(op->view->fs);
    op->moves_session = false;
    return err;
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
