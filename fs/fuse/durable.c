#include "fs/fuse/durable.h"

#include "pager/checkpoint.h"

struct waiter {
    struct list link;
    fuse_req_t req;
    uint64_t seq;
    enum durable_reply kind;
    size_t size;
};

static void answer(const struct waiter *waiter, int err)
{
    if (err || waiter->kind == DURABLE_STATUS)
        fuse_reply_err(waiter->req, -err);
    else if (waiter->kind == DURABLE_IOCTL)
        fuse_reply_ioctl(waiter->req, 0, NULL, 0);
    else
        fuse_reply_write(waiter->req, waiter->size);
}

/* Those who came during one sync share the next. */
static void sync_for_the_others(struct server *server)
{
    struct store *store = server->fs->store;
    struct waiter *waiter;
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a freed waiter has left the list
    while ((waiter = list_first(&server->durable, struct waiter, link))) {
        list_remove(&waiter->link); // NOLINT(clang-analyzer-unix.Malloc): it left the list
        answer(waiter, store_sync(store, waiter->seq));
        free(waiter);
    }
}

void durable_reply(struct worker *worker, fuse_req_t req, enum durable_reply kind, size_t size)
{
    struct server *server = worker->server;
    struct store *store = server->fs->store;
    struct waiter own = {.req = req, .seq = store->seq, .kind = kind, .size = size};
    if (store->durable_seq == store->seq) {
        answer(&own, 0);
        return;
    }
    struct waiter *queued = server->syncing ? malloc(sizeof(*queued)) : NULL;
    if (queued) {
        *queued = own;
        list_insert(&server->durable, &queued->link);
        return;
    }
    server->syncing = true;
    worker_step_aside(worker);
    int err = store_sync(store, own.seq);
    if (list_empty(&server->durable))
        worker_return(worker);
    answer(&own, err);
    sync_for_the_others(server);
    server->syncing = false;
}
