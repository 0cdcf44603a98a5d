#include "fs/fuse/caches/stale_walks.h"

#include <linux/fuse.h>
#include <stdio.h>

#include "fs/fuse/caches/events.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/caches/removed_names.h"
#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/errand.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/records/inode.h"
#include "fs/views/path.h"

#define MARK '\x02'
#define NAME_BYTES 16
#define PATIENCE (250 * MILLISECOND)

struct probe {
    struct errand errand;
    uint64_t dir;
};

static bool is_answered(const struct call *call)
{
    return call->probe.is_walk;
}

static uint64_t due(const struct call *call)
{
    return call->waiting_since + PATIENCE;
}

static uint64_t look_at_errand(struct call *call)
{
    bool was_blocked = call->probe.is_blocked;
    call->probe.is_blocked = call->probe.thread && process_is_blocked(call->probe.thread);
    if (was_blocked && call->probe.is_blocked)
        parking_time_out(call);
    return clock_now() + MILLISECOND;
}

static const struct wait for_probe = {is_answered, .due = due, .tend = look_at_errand};

static struct call *next_waiting(const struct probe *probe, struct call *call)
{
    while ((call = parking_next(probe->errand.server, call)))
        if (call->wait == &for_probe && call->node->ino == probe->dir)
            break;
    return call;
}

static int serve(struct call *call)
{
    const struct probe *probe = container_of(call->errand, struct probe, errand);
    if (call->opcode != FUSE_LOOKUP || call->node->ino != probe->dir || call->name[0] != MARK)
        return ERRAND_AS_USUAL;
    for (struct call *waiting = NULL; (waiting = next_waiting(probe, waiting));)
        waiting->probe.is_walk = true;
    parking_stir(call->server);
    return -ENOENT;
}

/* The name has the thread's id, or two errands would wait for one lookup. */
static void look_in(struct probe *probe, int dir)
{
    struct store *store = probe->errand.server->fs->store;
    char name[NAME_BYTES];
    snprintf(name, sizeof(name), "%c%d", MARK, (int)probe->errand.thread);
    store_lock(store);
    for (struct call *waiting = NULL; (waiting = next_waiting(probe, waiting));)
        waiting->probe.thread = probe->errand.thread;
    store_unlock(store);
    errand_open(dir, name, O_PATH);
    errand_close(dir);
}

static void run(struct errand *errand)
{
    struct probe *probe = container_of(errand, struct probe, errand);
    struct fs *fs = errand->server->fs;
    char *path = errand_must_end(errand) ? NULL : path_committed(fs, probe->dir);
    store_unlock(fs->store);
    int dir = path ? errand_open(errand->root, path, O_PATH) : -1;
    if (dir >= 0)
        look_in(probe, dir);
    store_lock(fs->store);
    free(path);
    free(probe);
}

static int start_probe(struct call *call)
{
    struct probe *probe = malloc(sizeof(*probe));
    if (probe)
        *probe = (struct probe){{run, serve}, call->node->ino};
    if (probe && !errand_start(call->server, &probe->errand))
        return call_wait(call, &for_probe);
    free(probe);
    return 0;
}

/* There a call that makes a name is bound to fail, so the worst that it gets is another error. */
static bool is_in_removed_directory(const struct call *call)
{
    struct overlay committed = fs_committed(call->server->fs);
    struct inode dir;
    return !inode_read(&committed, call->node->ino, &dir) && !dir.nlink;
}

/*
 * The errand also has to queue behind the daemon's own waits for the directory, and then tells
 * nothing. So soon after the commit a walk is far likelier than a call that makes the same name.
 */
static bool is_obscured(const struct call *call)
{
    const struct server *server = call->server;
    uint64_t dir = call->node->ino;
    return publish_is_waiting_at(server, call->node, call->name) ||
           (events_are_at(server, dir) &&
            removed_names_is_fresh(server->removed_names, dir, call->name));
}

int stale_walks_check(struct call *call)
{
    if (retry_has_walked_again(call))
        return 0;
    if (call->probe.is_walk || is_in_removed_directory(call))
        return retry_lookup(call);
    if (!call->waiting_since)
        return start_probe(call);
    return is_obscured(call) ? retry_lookup(call) : 0;
}
