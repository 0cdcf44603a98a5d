/*
 * What the parts of the daemon share. Each folder calls only those before it:
 *
 *   kernel/    what the kernel has and does: its inodes, descriptors, locks and protocol
 *   waiting/   running requests, and making them wait
 *   caches/    keeping the kernel's caches true
 *   locks/     flock(2) and fcntl(2) locks across views
 *   requests/  decoding each request, and replying
 *   server.c   mounting, stopping and keeping time
 *
 * The store's mutex guards all of it.
 */
#pragma once

#define FUSE_USE_VERSION 314
#include <fuse_lowlevel.h>

#include "fs/fuse/options.h"

enum phase {
    PHASE_SERVING,
    PHASE_REFUSING, /* about to stop: requests fail, and no session commits any more */
};

struct server {
    struct fs *fs;
    struct server_options options;
    struct fuse_session *session;
    enum phase phase;
    bool is_remounted_read_only;
    uid_t owner;
    gid_t group;
    struct timespec started;

    /* Each belongs to the module of that name, which makes it with its _create(). */
    struct kernel *kernel;
    struct wire *wire;
    struct nodes *nodes;
    struct handles *handles;

    struct alarm *alarm;
    struct workers *workers;
    struct parking *parking;
    struct retries *retries;
    struct rename_mutex *rename_mutex;
    struct late_closes *late_closes;
    struct durable *durable;
    struct strict *strict;
    struct errands *errands;
    struct bystanders *bystanders;

    struct publications *publications;
    struct removed_names *removed_names;
    struct events *events;
    struct warm_views *warm;

    struct ranges *ranges;
    struct deadlocks *deadlocks;
};
