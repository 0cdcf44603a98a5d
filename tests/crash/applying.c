#include "tests/crash/applying.h"

#include "fs/ops/ending.h"
#include "fs/ops/reinstate.h"
#include "fs/views/view.h"

static int apply_in(struct view *view, struct reinstatement *work, bool force)
{
    struct op op = op_in(view, (struct caller){0});
    int err = reinstate_begin(&op, work, force);
    if (err == -EWAITING)
        op_cancel(&op);
    if (err)
        return err;
    do
        err = reinstate_step(&op, work);
    while (err == -EAGAIN);
    return err ? err : view_commit(view);
}

int reinstate_rescued(struct fs *fs, uint64_t id, bool force, struct entry *applied)
{
    struct reinstatement work = {0};
    struct view *view;
    int err = rescued_find(fs, &(struct asker){.is_manager = true}, id, 0, &work.rescued);
    if (!err)
        err = view_begin(fs, &(struct txn_options){.isolation = ISOLATION_REPEATABLE_READ}, &view);
    if (!err) {
        err = apply_in(view, &work, force);
        if (err)
            view_abort(view);
        view_release(view);
        *applied = work.rescued.path.at[0];
        applied->ino = work.ino;
    }
    rescued_free(&work.rescued);
    return err;
}
