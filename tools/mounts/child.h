/* Running a command inside a view. */
#pragma once

#include "tools/mounts/notices.h"
#include "tools/mounts/outside.h"

/* As in env(1). */
enum {
    EXIT_RUN_FAILED = 125,
    EXIT_CANNOT_EXECUTE = 126,
    EXIT_NOT_FOUND = 127,
};

/* Tells the command where the root of its view is. */
#define VIEW_VARIABLE "PACTFS_VIEW"

struct child_plan {
    char **argv;
    const struct mount_entry *mount;
    const char *view;
    const struct outside *outside;
    bool no_namespace, is_confined; /* not both */
    uint64_t linger; /* nanoseconds to wait, after success, for others that use the view */
    struct notices *notices;
};

struct child_end {
    int status;        /* as a shell would give it */
    bool signalled;    /* we were asked to stop meanwhile */
    bool by_interrupt; /* Ctrl-C reached us both, and the command died of it */
    bool has_vacated;  /* none of the processes that it started is left */
    bool never_ran;    /* it could not be started, and that has been explained */
};

/* Passes signals on until the command has ended. A failure to start it has been explained. */
struct child_end child_run(const struct child_plan *plan);
