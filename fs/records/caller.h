/* On whose behalf something is done. */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

struct caller {
    uid_t uid;
    gid_t gid;
    pid_t pid;
    mode_t umask;
    /* Whether the caller has this supplementary group. NULL if it has none. */
    bool (*in_group)(void *context, gid_t gid);
    void *context;
    /* Whether it may have groups that `in_group` does not know of. NULL if not. */
    bool (*hides_groups)(void *context);
};

static inline bool caller_in_group(const struct caller *caller, gid_t gid)
{
    return caller->gid == gid || (caller->in_group && caller->in_group(caller->context, gid));
}

/* If so, whatever is denied to any group is denied to it. */
static inline bool caller_hides_groups(const struct caller *caller)
{
    return caller->hides_groups && caller->hides_groups(caller->context);
}
