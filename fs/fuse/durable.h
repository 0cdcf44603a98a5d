/*
 * Replies that say "this is on the disk". One worker syncs for all who wait.
 *
 * A sync costs as much processor time as a dozen requests. So when several were committing last
 * time, it is put off until as many wait again, but only while requests keep coming, and briefly.
 * A lone committer never waits.
 */
#pragma once

#include "fs/fuse/workers.h"

struct fuse_req;

struct durable {
    struct list waiters;
    unsigned count;
    unsigned expected; /* how many shared the last sync, or came during it */
    uint64_t since;    /* when the first of them began to wait for the others */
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

/*
 * Makes a job of the sync if it is due, and returns whether it did. The leader calls this between
 * requests; and with `now` when there are none, or when it stops leading.
 */
bool durable_tend(struct server *server, bool now);
