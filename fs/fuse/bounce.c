#include "fs/fuse/bounce.h"

static bool take_bounce(struct server *server, pid_t thread)
{
    for (size_t i = 0; i < server->bounced_count; i++) {
        if (server->bounced[i] == thread) {
            server->bounced[i] = server->bounced[--server->bounced_count];
            return true;
        }
    }
    return false;
}

void bounce_forget(struct server *server, pid_t thread)
{
    take_bounce(server, thread);
}

/* A second -ESTALE would reach the program, and a thread's second try has a fresh path anyway. */
int bounce_once(struct call *call)
{
    struct server *server = call->server;
    if (take_bounce(server, call->op.caller.pid))
        return 0;
    if (server->bounced_count == BOUNCED_MAX)
        memmove(server->bounced, server->bounced + 1, --server->bounced_count * sizeof(pid_t));
    server->bounced[server->bounced_count++] = call->op.caller.pid;
    return -ESTALE;
}

int bounce_admit_open(struct call *call)
{
    if (!call_is_plain(call))
        return 0;
    if (!call->waited)
        call->retried = take_bounce(call->server, call->op.caller.pid);
    if (!list_empty(&call->server->publications))
        return call_wait(call, WAIT_FOR_PUBLICATION);
    /* What it waited for may have changed the path, or the size that appending goes by. */
    if (call->waited && !call->retried)
        return bounce_once(call);
    return 0;
}
