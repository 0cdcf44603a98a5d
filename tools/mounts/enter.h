/* Making a process that is inside a run's view. */
#pragma once

#include "tools/mounts/child.h"

/* All but `plan` is filled in by enter_clone(), for the copy. */
struct entrance {
    const struct child_plan *plan;
    uid_t uid;
    gid_t gid;
    int namespaces;
};

/*
 * Copies this process into new namespaces. No other thread may be running. The copy exits with what
 * `start` returns. Returns its pid, or -1 after saying why not.
 */
pid_t enter_clone(struct entrance *entrance, int (*start)(void *context), void *context);

/*
 * In the copy: binds the view, and sets the working directory and the environment. Returns false
 * after saying why, unless the transaction has lost.
 */
bool enter_view(const struct entrance *entrance);
