/* Replies that say "this is on the disk". One worker syncs for all who wait. */
#pragma once

#include "fs/fuse/daemon.h"

enum durable_reply {
    DURABLE_STATUS,
    DURABLE_IOCTL,
    DURABLE_WRITE, /* of `size` bytes */
};

/* Replies once every commit so far is durable. May step aside. */
void durable_reply(struct worker *worker, fuse_req_t req, enum durable_reply kind, size_t size);
