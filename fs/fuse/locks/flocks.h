/*
 * flock(2). The kernel would keep these locks in its inodes, and so apart for each view. The plain
 * view shares them with the transactions that may write; the others cannot be harmed, and must not
 * hold anybody up.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

struct flocks *flocks_create(void);
void flocks_stop(struct server *server);

static inline bool view_shares_locks(const struct view *view)
{
    return view->txn ? !view->txn->options.read_only : view->kind == VIEW_PLAIN || view->retained;
}

/* On the call's handle, by its `flags`, which are those of flock(2). 0, -EWAITING, -EWOULDBLOCK or
 * -ENOMEM. */
int flocks_change(struct call *call);

/* The handle is being closed. */
void flocks_release(struct server *server, struct handle *handle);

/* Whether a file that the view's transaction has written is locked in the plain one; if so, by
 * whom. */
bool flocks_find_rival(const struct server *server, const struct view *view, uint64_t *ino,
                       pid_t *pid);
