/* PACTFS_IOC_GUARD: what keeps a commit from taking more than its user has seen, or half a file. */
#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/replay/merge.h"
#include "fs/views/view.h"

static int begin_review(struct call *call)
{
    struct view *view = call->op.view;
    const struct view *shown = call->node->view;
    if (shown->kind == VIEW_SNAPSHOT) {
        view->review.version = shown->pin.seq;
        return view_is_open(shown) ? 0 : -ESTALE;
    }
    int err = invalidate_mappings(call->worker, view);
    view->review.is_begun = true;
    view->review.is_outdated = false;
    return err;
}

int ioctl_guard(struct call *call, const struct ioctl_request *request)
{
    int err = ioctl_enter(call, request->id);
    if (!err && request->what == PACTFS_GUARD_DRY)
        call->op.view->is_dry = true;
    if (!err && request->what != PACTFS_GUARD_CLOSED)
        err = begin_review(call);
    else if (!err)
        call->op.view->awaits_writers = true;
    return err ? err : ioctl_reply(call, NULL, 0);
}

int ioctl_list_writers(const struct server *server, const struct view *view, writer_list *writers)
{
    int err = 0;
    for (struct handle *handle = NULL; !err && (handle = handles_next(server, handle));)
        if (handle->node->view == view && (handle->flags & O_ACCMODE) != O_RDONLY)
            err = array_push(writers, (struct file_writer){handle->node->ino, handle->opener});
    return err;
}

/* 1 if the commit would change the file, 0 if not. */
static int is_taken(const struct overlay *before, const struct overlay *after, uint64_t ino)
{
    struct inode inode;
    int result = ino < CONTROL_INO ? version_has(after, ino, &inode) : 0;
    return result <= 0 ? result : version_items_differ(before, after, ino, ITEM_INODE, ITEM_MAP);
}

int ioctl_check_writers(struct view *view, const writer_list *writers, const struct merge *merge)
{
    struct overlay before =
        merge ? (struct overlay){.base = &merge->settled} : txn_beneath(view->txn);
    struct overlay after = merge ? (struct overlay){.base = &merge->head} : view->txn->sees;
    struct onlooker owner = onlooker_of(view->txn);
    int err = 0;
    view_clear_obstacle(view);
    for (size_t i = 0; err >= 0 && i < writers->count; i++) {
        struct file_writer writer = writers->at[i];
        if ((!merge || merge_takes(merge, writer.ino)) &&
            (err = is_taken(&before, &after, writer.ino)) > 0)
            err = view_note_obstacle(
                view, path_as_seen(view->fs, &after, &owner, writer.ino, NULL, NULL), writer.pid);
    }
    return err >= 0 && view->obstacle.paths.count ? -ETXTBSY : MIN(err, 0);
}

int ioctl_check_own_writers(struct call *call)
{
    struct view *view = call->op.view;
    writer_list writers = {0};
    if (!view->awaits_writers || view->txn->state != TXN_ACTIVE)
        return 0;
    int err = ioctl_list_writers(call->server, view, &writers);
    if (!err)
        err = ioctl_check_writers(view, &writers, NULL);
    array_free(&writers);
    return err;
}
