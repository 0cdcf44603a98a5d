/*
 * Replies that say "this is on the disk". One worker syncs for all who wait.
 *
 * A sync costs as much processor time as a dozen requests. So it is put off until all the threads
 * that have committed lately wait for it, but only briefly, and only while requests keep coming. A
 * lone committer never waits.
 */
#pragma once

#include "fs/fuse/daemon.h"
#include "fs/fuse/waiting/workers.h"

struct fuse_req;

enum durable_reply {
    DURABLE_STATUS,
    DURABLE_IOCTL,
    DURABLE_WRITE, /* of `size` bytes */
};

struct durable_answer {
    fuse_req_t req;
    enum durable_reply kind;
    size_t size; /* of a write */
};

struct durable *durable_create(void);

/* Replies once every commit so far is durable. */
void durable_reply(struct worker *worker, struct durable_answer answer);

bool durable_has_waiters(const struct server *server);
bool durable_is_put_off(const struct server *server);

/*
 * Makes a job of the sync if it is due, and returns whether it did. The leader calls this between
 * requests, and with `now` when there are none.
 */
bool durable_tend(struct server *server, bool now);
