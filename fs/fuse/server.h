/* The daemon: serves an open filesystem at a mount point. */
#pragma once

#include "fs/fuse/options.h"

/* Queued with SIGTERM: stop without waiting for writers. */
#define SERVER_STOP_NOW 1

/*
 * Mounts, and serves until the mount goes, or until SIGTERM, SIGINT or SIGHUP, when it unmounts.
 * Call it without the mutex, from a process with one thread. Closing `fs` is left to the caller.
 */
int server_run(struct fs *fs, const struct server_options *options, struct problem *problem);
