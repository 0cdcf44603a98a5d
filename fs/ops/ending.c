#include "fs/ops/ending.h"

#include "fs/history/history.h"
#include "fs/named/settled.h"
#include "fs/views/session.h"
#include "txn/nesting.h"

static int commit_inner(struct view *view)
{
    int err = txn_validate_inner(view->txn);
    if (!err && view->outer->named)
        err = settled_add_step(view->outer->named, view);
    if (!err && txn_has_changes(view->txn))
        view_note_change(view->outer);
    return err ? err : txn_commit_inner(view->txn);
}

static int commit_outermost(struct view *view)
{
    bool is_empty = !txn_has_changes(view->txn);
    int err = view->merging ? named_before_commit(view) : 0;
    if (!err)
        err = txn_commit(view->txn);
    if (!err && !is_empty && view->replayed.count) /* it may have moved open files */
        session_claim_anew(view->fs);
    else if (!err && !is_empty)
        session_guard_returned(view->fs);
    if (!err && is_empty)
        history_note_undo(view);
    return err || !view->merging ? err : named_after_commit(view);
}

int view_commit(struct view *view)
{
    if (view->review.is_outdated && view->txn->state == TXN_ACTIVE)
        return -ESTALE;
    int err = view->outer ? commit_inner(view) : commit_outermost(view);
    if (!err)
        named_end_view(view);
    else if (err == -EDEADLK)
        view->txn->doom.told = true;
    return err;
}

void view_abort(struct view *view)
{
    assert(view->kind == VIEW_TXN);
    if (view->txn->options.outlasts_abort && named_of_step(view))
        named_keep_failed(view);
    named_end_view(view);
}
