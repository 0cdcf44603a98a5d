#include "fs/ops/operation.h"

#include "fs/history/history.h"
#include "fs/named/named.h"
#include "fs/records/content.h"
#include "fs/records/inode.h"
#include "fs/views/orphan.h"
#include "fs/views/room.h"
#include "fs/views/session.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"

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
    struct session *session = session_behind(op);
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

/* Returns whether there is more to do. */
static bool purge_some(struct view *view, uint64_t ino)
{
    struct op op = op_in(view, (struct caller){0});
    op.is_chore = true;
    int err = op_start_change(&op, 0, ROOM_TO_SHRINK);
    if (!err)
        err = orphan_purge(op_txn(&op), ino);
    return !op_finish(&op, err == -EAGAIN ? 0 : err) && err == -EAGAIN;
}

void op_forget(struct view *view, uint64_t ino)
{
    struct txn *txn = view->txn;
    /* A transaction's own temporary files need not take space until it commits. */
    bool more = txn && txn->state == TXN_ACTIVE && orphan_is_listed(&txn->sees, ino) &&
                (inode_is_new(txn, ino) || named_has_made(view, ino));
    while (more)
        more = purge_some(view, ino);
    if (view->kind == VIEW_PLAIN || (txn && txn->options.isolation == ISOLATION_READ_COMMITTED))
        orphan_reap(view->fs, ino);
}
