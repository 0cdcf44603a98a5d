/* What the handlers of all ioctls share. */
#include "fs/fuse/requests/ioctl.h"

#include <unistd.h>

#include "fs/fuse/requests/control_dir.h"
#include "fs/fuse/waiting/workers.h"
#include "fs/views/view.h"

/* How long long work holds the mutex before it lets others have a turn. */
#define TURN (5 * MILLISECOND)
#define PAUSE_MICROSECONDS 100

int ioctl_enter(struct call *call, uint64_t id)
{
    if (!call->held) {
        struct view *view = call->handle->owned ? call->handle->owned : call->node->view;
        view = id ? view_find(call->server->fs, id) : view;
        if (!view || !view->txn || !view_is_open(view))
            return -ESRCH;
        if (!view_admits(view, call->op.caller.uid))
            return -EPERM;
        call->op.view = call->held = view_hold(view);
    }
    return view_is_open(call->held) ? 0 : -ECANCELED;
}

int ioctl_give_turn(struct call *call, uint64_t *turn_ends)
{
    struct store *store = call->server->fs->store;
    if (!*turn_ends)
        *turn_ends = clock_now() + TURN;
    if (clock_now() < *turn_ends)
        return 0;
    worker_step_aside(call->worker);
    store_unlock(store);
    usleep(PAUSE_MICROSECONDS);
    store_lock(store);
    breath_allow(store); /* for a turn that runs over, as when a workspace spills */
    *turn_ends = clock_now() + TURN;
    return call->server->phase != PHASE_SERVING || fuse_req_interrupted(call->req) ? -EINTR : 0;
}
