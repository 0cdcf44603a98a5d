#include "fs/fuse/detour.h"

#include <stdio.h>

#include "fs/fuse/publish.h"
#include "fs/names.h"
#include "fs/view.h"

/* The second walk may find a name gone, and then the rename never comes back. */
#define ABANDONED_AFTER (10 * SECOND)

struct detour {
    struct list link;
    pid_t thread;
    struct view *view;
    uint64_t dir, new_dir;
    char name[NAME_MAX + 1], new_name[NAME_MAX + 1];
    unsigned flags;
    bool waited;
    int verdict;
    uint64_t expires;
};

static void forget(struct detour *detour)
{
    list_remove(&detour->link);
    view_release(detour->view);
    free(detour);
}

static struct detour *find(const struct call *call)
{
    struct detour *found = NULL;
    list_each (detour, &call->server->detours, struct detour, link) {
        if (detour->expires < clock_now())
            forget(detour);
        else if (detour->thread == call->op.caller.pid && detour->view == call->op.view)
            found = detour;
    }
    return found;
}

int detour_take(struct call *rename)
{
    /* A caller in another pid namespace has no id by which to know it again. */
    bool possible = rename->node != rename->other && !rename->retried && rename->op.caller.pid;
    struct detour *detour = possible ? malloc(sizeof(*detour)) : NULL;
    if (!detour)
        return -EWAITING;
    *detour = (struct detour){
        .thread = rename->op.caller.pid,
        .view = view_hold(rename->op.view),
        .dir = rename->node->ino,
        .new_dir = rename->other->ino,
        .flags = rename->flags,
        .expires = clock_now() + ABANDONED_AFTER,
    };
    snprintf(detour->name, sizeof(detour->name), "%s", rename->name);
    snprintf(detour->new_name, sizeof(detour->new_name), "%s", rename->other_name);
    list_insert(&rename->server->detours, &detour->link);
    op_cancel(&rename->op);
    /* Even a bare name then needs a request, to check the directory's permissions. */
    invalidate_attributes(rename->server, rename->node);
    return -ESTALE;
}

static void finish_waiting(struct detour *detour, int verdict)
{
    detour->waited = true;
    detour->verdict = verdict;
    detour->expires = clock_now() + ABANDONED_AFTER;
}

int detour_wait(struct call *call)
{
    struct detour *detour = call->holds_directory ? NULL : find(call);
    if (!detour || detour->waited)
        return 0;
    detour->expires = NEVER;
    int err = fs_claim_rename(&call->op, detour->dir, detour->name, detour->new_dir,
                              detour->new_name, detour->flags);
    if (err == -EWAITING)
        return err;
    if (err == -EDEADLK)
        call->op.view->txn->doom.told = false; /* for the call itself to report */
    finish_waiting(detour, 0);
    return 0;
}

bool detour_fail(struct call *call, int err)
{
    struct detour *detour = find(call);
    if (!detour || detour->waited)
        return false;
    finish_waiting(detour, err);
    return true;
}

int detour_end(struct call *rename)
{
    struct detour *detour = find(rename);
    if (!detour)
        return 0;
    rename->retried =
        !strcmp(detour->name, rename->name) && !strcmp(detour->new_name, rename->other_name);
    int verdict = rename->retried ? detour->verdict : 0;
    forget(detour);
    return verdict;
}

void detour_forget_all(struct server *server)
{
    list_each (detour, &server->detours, struct detour, link)
        forget(detour);
}
