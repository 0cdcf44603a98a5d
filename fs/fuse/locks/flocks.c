#include "fs/fuse/locks/flocks.h"

#include <sys/file.h>

#include "fs/fuse/caches/publish.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/views/changes.h"

struct flocks {
    struct table by_ino;
};

struct flock_hold {
    struct table_link link;
    const struct handle *handle;
    pid_t pid;
    bool exclusive;
};

static struct flock_hold *hold_of(struct table_link *link)
{
    return container_of(link, struct flock_hold, link);
}

struct flocks *flocks_create(void)
{
    return calloc(1, sizeof(struct flocks));
}

void flocks_stop(struct server *server)
{
    table_clear(&server->flocks->by_ino);
}

void flocks_release(struct server *server, struct handle *handle)
{
    if (!handle->flock)
        return;
    table_remove(&server->flocks->by_ino, &handle->flock->link);
    free(handle->flock);
    handle->flock = NULL;
    parking_stir(server);
}

static const struct flock_hold *find_conflict(const struct call *call)
{
    const struct view *view = call->node->view;
    for (struct table_link *link =
             table_find(&call->server->flocks->by_ino, hash_number(call->node->ino));
         link; link = table_find_next(link)) {
        const struct flock_hold *hold = hold_of(link);
        const struct view *other = hold->handle->node->view;
        if (hold->handle != call->handle && (hold->exclusive || (call->flags & LOCK_EX)) &&
            (other == view || (view_shares_locks(other) && view_shares_locks(view))))
            return hold;
    }
    return NULL;
}

static bool is_free(const struct call *call)
{
    return !find_conflict(call);
}

static uint64_t never(const struct call *call)
{
    (void)call;
    return NEVER;
}

/* As in the kernel, a lock of the other kind is given up first. */
int flocks_change(struct call *call)
{
    static const struct wait wait = {is_free, .due = never, .restarts = true};
    struct handle *handle = call->handle;
    bool exclusive = call->flags & LOCK_EX;
    if (!(call->flags & LOCK_UN) && handle->flock && handle->flock->exclusive == exclusive)
        return 0;
    flocks_release(call->server, handle);
    if (call->flags & LOCK_UN)
        return 0;
    const struct flock_hold *conflict = find_conflict(call);
    if (conflict && (call->flags & LOCK_NB))
        return -EWOULDBLOCK;
    if (conflict) {
        call->rival.ino = conflict->handle->node->view != call->node->view ? call->node->ino : 0;
        call->rival.pid = conflict->pid;
        return call_wait(call, &wait);
    }
    /* Whoever has the lock must find the file as a commit has left it. */
    if (call_is_plain(call) && publish_admit_open(call))
        return -EWAITING;
    handle->flock = malloc(sizeof(*handle->flock));
    if (!handle->flock)
        return -ENOMEM;
    *handle->flock =
        (struct flock_hold){.handle = handle, .pid = call->op.caller.pid, .exclusive = exclusive};
    table_insert(&call->server->flocks->by_ino, &handle->flock->link, hash_number(call->node->ino));
    call->node->view->has_flocked |= exclusive;
    return 0;
}

/* One that took no lock itself does not heed those of others, as on any filesystem. */
bool flocks_find_rival(const struct server *server, const struct view *view, uint64_t *ino,
                       pid_t *pid)
{
    if (!view->has_flocked)
        return false;
    table_each (link, &server->flocks->by_ino) {
        const struct flock_hold *hold = hold_of(link);
        const struct node *node = hold->handle->node;
        if (node->view->kind == VIEW_PLAIN &&
            changes_touch(view->txn, node->ino, ITEM_INLINE, ITEM_MAP)) {
            *ino = node->ino;
            *pid = hold->pid;
            return true;
        }
    }
    return false;
}
