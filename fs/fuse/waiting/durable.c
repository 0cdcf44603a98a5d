#include "fs/fuse/waiting/durable.h"

#include "fs/fuse/daemon.h"
#include "pager/checkpoint.h"

#define GATHER_PATIENCE (3 * MILLISECOND)
#define LATELY (10 * MILLISECOND)
#define DURABLE_COMMITTERS_MAX 32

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

struct waiter {
    struct list link;
    struct durable_answer answer;
    uint64_t seq;
};

static void give(struct durable_answer answer, int err)
{
    if (err || answer.kind == DURABLE_STATUS)
        fuse_reply_err(answer.req, -err);
    else if (answer.kind == DURABLE_IOCTL)
        fuse_reply_ioctl(answer.req, 0, NULL, 0);
    else
        fuse_reply_write(answer.req, answer.size);
}

static void sync_and_answer(struct job *job, struct worker *worker)
{
    struct durable *durable = container_of(job, struct durable, job);
    struct store *store = worker->server->fs->store;
    worker_step_aside(worker);
    int err = store_sync(store, store->seq);
    worker_return(worker);
    list_each (waiter, &durable->waiters, struct waiter, link) {
        bool is_durable = waiter->seq <= store->durable_seq;
        if (!is_durable && !err)
            break;
        list_remove(&waiter->link);
        durable->count--;
        give(waiter->answer, is_durable ? 0 : err);
        free(waiter);
    }
    durable->since = clock_now();
    durable->syncing = false;
}

struct durable *durable_create(void)
{
    struct durable *durable = calloc(1, sizeof(*durable));
    if (durable) {
        durable->job.run = sync_and_answer;
        list_init(&durable->waiters);
    }
    return durable;
}

bool durable_has_waiters(const struct server *server)
{
    return server->durable->count;
}

bool durable_is_put_off(const struct server *server)
{
    return server->durable->count && !server->durable->syncing;
}

bool durable_tend(struct server *server, bool now)
{
    struct durable *durable = server->durable;
    if (!durable_is_put_off(server) || (!now && durable->count < durable->committer_count &&
                                        clock_now() < durable->since + GATHER_PATIENCE))
        return false;
    durable->syncing = true;
    workers_add_job(server, &durable->job);
    return true;
}

static void note_committer(struct durable *durable, pid_t thread, uint64_t now)
{
    unsigned kept = 0;
    for (unsigned i = 0; i < durable->committer_count; i++) {
        struct committer committer = durable->committers[i];
        if (committer.thread != thread && now < committer.seen + LATELY)
            durable->committers[kept++] = committer;
    }
    if (kept < DURABLE_COMMITTERS_MAX)
        durable->committers[kept++] = (struct committer){thread, now};
    durable->committer_count = kept;
}

void durable_reply(struct worker *worker, struct durable_answer answer)
{
    struct durable *durable = worker->server->durable;
    struct store *store = worker->server->fs->store;
    struct waiter *waiter = store->durable_seq < store->seq ? malloc(sizeof(*waiter)) : NULL;
    if (!waiter) { /* there is nothing to wait for, or no memory to wait in */
        give(answer, store_sync(store, store->seq));
        return;
    }
    *waiter = (struct waiter){.answer = answer, .seq = store->seq};
    list_insert(&durable->waiters, &waiter->link);
    uint64_t now = clock_now();
    note_committer(durable, fuse_req_ctx(answer.req)->pid, now);
    if (durable->count++ == 0)
        durable->since = now;
}
