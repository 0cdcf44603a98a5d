/*
 * Replies that say "this is on the disk". One worker syncs for all who wait.
 *
 * A sync costs as much processor time as a dozen requests. So it is put off until all the threads
 * that have committed lately wait for it, but only briefly, and only while requests keep coming. A
 * lone committer never waits.
 */
#pragma once

#include "fs/fuse/workers.h"

#define DURABLE_COMMITTERS_MAX 32

struct fuse_req;

struct durable {
    struct list waiters;
    unsigned count;
    uint64_t since; /* when the first of them began to wait for the others */
    unsigned committer_count;
    struct committer {
        pid_t thread;
        uint64_t seen;
    } committers[DURABLE_COMMITTERS_MAX]; /* those that have come lately */
    bool syncing;
    struct job job;
};

enum durable_reply {
    DURABLE_STATUS,
    DURABLE_IOCTL,
    DURABLE_WRITE, /* of `size` bytes */
};

void durable_init(struct durable *durable);

/* Replies once every commit so far is durable. */
void durable_reply(struct worker *worker, struct fuse_req *req, enum durable_reply kind,
                   size_t size);

static inline bool durable_is_put_off(const struct durable *durable)
{
    return durable->count && !durable->syncing;
}

/*
 * Makes a job of the sync if it is due, and returns whether it did. The leader calls this between
 * requests, and with `now` when there are none.
 */
bool durable_tend(struct server *server, bool now);
