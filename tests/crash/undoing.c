#include "tests/crash/undoing.h"

#include "fs/history/history.h"
#include "fs/ops/ending.h"
#include "fs/replay/undo.h"
#include "fs/views/view.h"

int undoing_commit(struct view *view)
{
    history_expect_commit(view);
    int err = view_commit(view);
    if (err)
        view_abort(view);
    view_release(view);
    return err;
}

static int undo_in(struct view *view, struct undo_request *request)
{
    struct op op = op_in(view, (struct caller){0});
    struct undo *undo;
    int err = undo_begin(&op, request, &undo);
    if (err)
        return err;
    do
        err = undo_continue(&op, undo);
    while (err == -EAGAIN);
    if (err == -EWAITING)
        op_cancel(&op);
    undo_free(undo, err);
    return err;
}

int undoing_toggle(struct fs *fs, const struct history_entry *entry)
{
    struct undo_request request = {entry->number, entry->state == HISTORY_UNDONE, .sees_all = true};
    struct view *view;
    int err = view_begin(fs, &(struct txn_options){.isolation = ISOLATION_REPEATABLE_READ}, &view);
    if (err)
        return err;
    err = undo_in(view, &request);
    if (!err)
        return undoing_commit(view);
    view_abort(view);
    view_release(view);
    return err;
}
