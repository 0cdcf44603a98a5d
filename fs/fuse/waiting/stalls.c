#include "fs/fuse/waiting/stalls.h"

#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/retry.h"

#define SUSPECT_AFTER (400 * MILLISECOND)
#define LOOK_INTERVAL (400 * MILLISECOND)
#define THREADS_MAX 64

struct stalls {
    uint64_t looked_at;
    pid_t blocked[THREADS_MAX]; /* then */
    size_t count;
};

struct stalls *stalls_create(void)
{
    return calloc(1, sizeof(struct stalls));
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
    struct stalls *stalls = server->stalls;
    struct stalls last = *stalls;
    store_unlock(server->fs->store);
    stalls->count = process_list_blocked_renames(stalls->blocked, THREADS_MAX);
    store_lock(server->fs->store);
    size_t stuck = 0;
    for (size_t i = 0; i < stalls->count; i++)
        for (size_t j = 0; j < last.count; j++)
            stuck += stalls->blocked[i] == last.blocked[j];
    stalls->looked_at = now;
    return stuck;
}

void stalls_break(struct server *server)
{
    struct stalls *stalls = server->stalls;
    uint64_t now = clock_now();
    bool has_mutex;
    if (now < stalls->looked_at + LOOK_INTERVAL || parking_is_empty(server))
        return;
    if (!find_suspect(server, now, &has_mutex)) {
        *stalls = (struct stalls){now};
        return;
    }
    size_t stuck = count_stuck(server, now);
    struct call *suspect = find_suspect(server, now, &has_mutex);
    /* Behind an inode's lock, one is only the mutex's holder. */
    if (suspect && stuck > !has_mutex)
        parking_time_out(suspect);
}
