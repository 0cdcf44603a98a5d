/* What shapes a mount. */
#pragma once

#include "fs/timers.h"

struct server_options {
    const char *image;         /* absolute: the source that the mount table shows */
    const char *mountpoint;    /* absolute */
    const char *mount_options; /* for libfuse, from a fixed set: "ro,noatime", say; or "" */
    bool allow_other;          /* must agree with those */
    bool strict;               /* sessions=strict */
    bool notify;               /* raise events for file watchers after a commit */
    uint64_t commit_interval;  /* these are in nanoseconds */
    uint64_t lock_timeout;
    uint64_t stop_timeout; /* how long to go on serving writers after a signal */
    uint64_t poll;         /* how long to look for the next request before sleeping; may be 0 */
    struct timers timers;
    /* Called once, from another thread or this one, when the mount is usable. May be NULL. */
    void (*ready)(void *context);
    /* Gives NULL, or why the image will be lost at the unmount. Called with the mutex held. */
    const char *(*peril)(void *context);
    void *context;
};

#define SERVER_POLL_DEFAULT (100 * MICROSECOND)
