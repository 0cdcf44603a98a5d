#include "tests/crash/naming.h"

#include <stdio.h>

#include "fs/history/history.h"
#include "fs/ops/ending.h"
#include "fs/replay/merge.h"
#include "fs/views/view.h"
#include "tests/crash/undoing.h"

int naming_create(struct fs *fs, const char *name)
{
    struct named_header header = {0};
    snprintf(header.name, sizeof(header.name), "%s", name);
    history_close(fs);
    return named_create(fs, &header, false);
}

int naming_begin_step(struct fs *fs, const char *name, struct view **step)
{
    struct named *named = named_find(fs, name);
    struct view *view;
    int err = named ? named_open(named, &view) : -ENOENT;
    return err ? err : view_begin_inner(view, &(struct txn_options){.label = "a step"}, step);
}

static int merge_in(struct view *view, struct named *named, const char *only, bool force)
{
    struct op op = op_in(view, (struct caller){0});
    struct selection selection = {0};
    struct merge *merge;
    int err = only ? selection_add(&selection, (struct string_row){only, 1}) : 0;
    if (err)
        selection_clear(&selection);
    if (err || (err = merge_begin(&op, named, &selection, force, &merge)))
        return err;
    do
        err = merge_continue(&op, merge);
    while (err == -EAGAIN);
    merge_free(merge, err);
    return err;
}

int naming_commit(struct fs *fs, const char *name, const char *only, bool force)
{
    struct named *named = named_find(fs, name);
    struct view *view;
    int err = named ? view_begin(fs, &(struct txn_options){.optimistic = true}, &view) : -ENOENT;
    if (err)
        return err;
    history_enrol(view, name);
    err = merge_in(view, named, only, force);
    if (!err)
        return undoing_commit(view);
    view_abort(view);
    view_release(view);
    return err;
}
