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
};

static inline bool caller_in_group(const struct caller *caller, gid_t gid)
{
    return caller->gid == gid || (caller->in_group && caller->in_group(caller->context, gid));
}
