#include "fs/fuse/waiting/stalls.h"

#include <stdio.h>

#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/errand.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/pactfs_ioctl.h"

#define SUSPECT_AFTER (400 * MILLISECOND)
#define LOOK_INTERVAL (400 * MILLISECOND)
#define THREADS_MAX 64

struct look {
    uint64_t at;
    pid_t blocked[THREADS_MAX];
    size_t count;
};

struct stalls {
    struct look last;
    struct errand errand; /* tries the mutex */
    bool is_trying;       /* and stays so if it cannot */
};

/* The kernel takes the mutex before it finds that there is no such name. */
static void try_mutex(struct errand *errand)
{
    if (errand_must_end(errand))
        return;
    store_unlock(errand->server->fs->store);
    renameat(errand->root, PACTFS_CONTROL_DIR "/absent", errand->root, PACTFS_SNAP_DIR "/absent");
    store_lock(errand->server->fs->store);
    container_of(errand, struct stalls, errand)->is_trying = false;
}

static int serve_as_usual(struct call *call)
{
    (void)call;
    return ERRAND_AS_USUAL;
}

struct stalls *stalls_create(void)
{
    struct stalls *stalls = calloc(1, sizeof(*stalls));
    if (stalls)
        stalls->errand = (struct errand){try_mutex, serve_as_usual};
    return stalls;
}

/* Whether a try that an earlier look began has still not got it. */
static bool is_mutex_stuck(struct server *server)
{
    if (server->stalls->is_trying)
        return true;
    server->stalls->is_trying = !errand_start(server, &server->stalls->errand);
    return !server->stalls->is_trying;
}

static bool holds_mutex(const struct call *call)
{
    if (call->kind.holds)
        return call_holds_rename_mutex(call);
    return !call_is_plain(call) && !retry_stands_in(call) &&
           process_is_renaming(call->op.caller.pid);
}

/* The call that holds the mutex, or else the one that has waited longest with an inode's lock. */
static struct call *find_suspect(const struct server *server, uint64_t now, bool *has_mutex)
{
    struct call *suspect = NULL;
    *has_mutex = false;
    for (struct call *call = NULL; !*has_mutex && (call = parking_next(server, call));) {
        if (!call_waits_for_lock(call) || call->waiting_since + SUSPECT_AFTER > now)
            continue;
        *has_mutex = holds_mutex(call);
        if (*has_mutex || (!suspect && call->kind.holds))
            suspect = call;
    }
    return suspect;
}

/* How many threads are blocked in a rename now, and were the last time. */
static size_t count_stuck(struct server *server, uint64_t now)
{
    struct look *last = &server->stalls->last;
    struct look look = {now};
    store_unlock(server->fs->store);
    look.count = process_list_blocked_renames(look.blocked, THREADS_MAX);
    store_lock(server->fs->store);
    size_t stuck = 0;
    for (size_t i = 0; i < look.count; i++)
        for (size_t j = 0; j < last->count; j++)
            stuck += look.blocked[i] == last->blocked[j];
    *last = look;
    return stuck;
}

/*
 * One of those that are stuck is only the mutex's holder, and all may be on another mount. The try
 * begins as soon as two are blocked, so that it has its answer when they count as stuck.
 */
static bool is_stalled_behind_inode(struct server *server, size_t stuck)
{
    return server->stalls->last.count > 1 && is_mutex_stuck(server) && stuck > 1;
}

void stalls_break(struct server *server)
{
    struct look *last = &server->stalls->last;
    uint64_t now = clock_now();
    bool has_mutex;
    if (now < last->at + LOOK_INTERVAL || parking_is_empty(server))
        return;
    if (!find_suspect(server, now, &has_mutex)) {
        *last = (struct look){now};
        return;
    }
    size_t stuck = count_stuck(server, now);
    struct call *suspect = find_suspect(server, now, &has_mutex);
    if (suspect && (has_mutex ? stuck > 0 : is_stalled_behind_inode(server, stuck)))
        parking_time_out(suspect);
}
