#include "fs/fuse/caches/invalidate.h"

#include "fs/fuse/kernel/handles.h"

void invalidate_pages(struct worker *worker, const struct node *node, uint64_t offset, size_t size)
{
    struct server *server = worker->server;
    fuse_ino_t id = node->id;
    worker_step_aside(worker);
    store_unlock(server->fs->store);
    fuse_lowlevel_notify_inval_inode(server->session, id, (off_t)offset, (off_t)size);
    store_lock(server->fs->store);
}

int invalidate_mappings(struct worker *worker, const struct view *view)
{
    struct server *server = worker->server;
    ARRAY(fuse_ino_t) ids = {0};
    int err = 0;
    for (struct handle *handle = NULL; !err && (handle = handles_next_mappable(server, handle));)
        if (handle->node->view == view)
            err = array_push(&ids, handle->node->id);
    if (!err && ids.count) {
        worker_step_aside(worker);
        store_unlock(server->fs->store);
        for (size_t i = 0; i < ids.count; i++)
            fuse_lowlevel_notify_inval_inode(server->session, ids.at[i], 0, 0);
        store_lock(server->fs->store);
    }
    array_free(&ids);
    return err;
}
