#include "tests/crash/applying.h"

#include "fs/ops/apply.h"
#include "fs/views/view.h"

static int apply_in(struct view *view, struct apply *apply, bool force)
{
    struct op op = op_in(view, (struct caller){0});
    int err = apply_begin(&op, apply, force);
    if (err == -EWAITING)
        op_cancel(&op);
    if (err)
        return err;
    do
        err = apply_step(&op, apply);
    while (err == -EAGAIN);
    return err ? err : view_commit(view);
}

int apply_rescued(struct fs *fs, uint64_t id, bool force, struct entry *applied)
{
    struct apply apply = {0};
    struct view *view;
    int err = rescued_find(fs, &(struct asker){.is_manager = true}, id, 0, &apply.rescued);
    if (!err)
        err = view_begin(fs, &(struct txn_options){.isolation = ISOLATION_REPEATABLE_READ}, &view);
    if (!err) {
        err = apply_in(view, &apply, force);
        if (err)
            view_abort(view);
        view_release(view);
        *applied = apply.rescued.path.at[0];
        applied->ino = apply.ino;
    }
    rescued_free(&apply.rescued);
    return err;
}
