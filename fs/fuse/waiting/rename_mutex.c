#include "fs/fuse/waiting/rename_mutex.h"

#include <linux/fuse.h>
#include <stdio.h>

#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/errand.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/pactfs_ioctl.h"

#define TRY_INTERVAL (100 * MILLISECOND)
/* Looks are counted, not timed: a daemon that is busy holds the errand up too. */
#define LOOK_INTERVAL (10 * MILLISECOND)
#define LOOKS_IF_BLOCKED 5
#define LOOKS_TO_LET_GO 50
#define LOOKS_TO_TIME_OUT 100

struct rename_mutex {
    struct errand errand;
    bool is_trying;
    uint64_t tried_at;  /* when the latest try began */
    uint64_t free_at;   /* likewise, of the latest that has ended */
    uint64_t looked_at; /* at the one under way, */
    unsigned looks;     /* and how often */
};

/* The kernel takes the mutex before it finds that there is no such name. */
static void try_mutex(struct errand *errand)
{
    struct rename_mutex *mutex = container_of(errand, struct rename_mutex, errand);
    if (!errand_must_end(errand)) {
        store_unlock(errand->server->fs->store);
        renameat(errand->root, PACTFS_CONTROL_DIR "/absent", errand->root,
                 PACTFS_SNAP_DIR "/absent");
        store_lock(errand->server->fs->store);
    }
    mutex->is_trying = false;
    mutex->free_at = mutex->tried_at;
}

static int serve_as_usual(struct call *call)
{
    (void)call;
    return ERRAND_AS_USUAL;
}

struct rename_mutex *rename_mutex_create(void)
{
    struct rename_mutex *mutex = calloc(1, sizeof(*mutex));
    if (mutex)
        mutex->errand = (struct errand){try_mutex, serve_as_usual};
    return mutex;
}

enum suspicion {
    INNOCENT,
    MAY_HOLD_DIRECTORY,
    HOLDS_INODE,
    MAY_HOLD_MUTEX,
    HOLDS_MUTEX,
};

/* A rename asks for names, attributes and ACLs. One that waited through a try has no mutex. */
static enum suspicion suspect(const struct rename_mutex *mutex, const struct call *call)
{
    if (call_holds_rename_mutex(call))
        return HOLDS_MUTEX;
    if (!call_waits_for_lock(call) || retry_stands_in(call))
        return INNOCENT;
    if (call->kind.holds)
        return HOLDS_INODE;
    bool may_be_rename = call->opcode == FUSE_LOOKUP || call->opcode == FUSE_GETATTR ||
                         call->opcode == FUSE_GETXATTR;
    if (may_be_rename && call->waiting_since >= mutex->free_at &&
        (!mutex->is_trying ||
         call->waiting_since < mutex->tried_at + LOOKS_IF_BLOCKED * LOOK_INTERVAL))
        return MAY_HOLD_MUTEX;
    return call->opcode == FUSE_LOOKUP ? MAY_HOLD_DIRECTORY : INNOCENT;
}

/* Of those alike, the one that has waited longest. */
static struct call *find_suspect(const struct server *server, enum suspicion *worst)
{
    struct call *found = NULL;
    *worst = INNOCENT;
    for (struct call *call = NULL; (call = parking_next(server, call));) {
        enum suspicion suspicion = suspect(server->rename_mutex, call);
        if (suspicion > *worst) {
            *worst = suspicion;
            found = call;
        }
    }
    return found;
}

static void look(struct rename_mutex *mutex, struct call *call, enum suspicion suspicion)
{
    mutex->looks++;
    if (suspicion == MAY_HOLD_MUTEX && call->opcode == FUSE_LOOKUP &&
        (mutex->looks >= LOOKS_TO_LET_GO ||
         (mutex->looks >= LOOKS_IF_BLOCKED && process_is_blocked(mutex->errand.thread)))) {
        call->is_for_rename = true;
        parking_run_again(call);
        mutex->looks = 0;
    } else if (mutex->looks >= LOOKS_TO_TIME_OUT && call_waits_for_lock(call)) {
        parking_time_out(call);
        mutex->looks = 0;
    }
}

uint64_t rename_mutex_watch(struct server *server)
{
    struct rename_mutex *mutex = server->rename_mutex;
    enum suspicion suspicion;
    struct call *call = find_suspect(server, &suspicion);
    uint64_t now = clock_now();
    if (!call)
        return NEVER;
    if (mutex->is_trying && now >= mutex->looked_at + LOOK_INTERVAL) {
        mutex->looked_at = now;
        look(mutex, call, suspicion);
    } else if (!mutex->is_trying) {
        uint64_t due = MAX(mutex->tried_at, call->waiting_since) + TRY_INTERVAL;
        if (suspicion != MAY_HOLD_MUTEX && now < due)
            return due;
        mutex->tried_at = mutex->looked_at = now;
        mutex->looks = 0;
        mutex->errand.thread = 0;
        mutex->is_trying = !errand_start(server, &mutex->errand);
    }
    return mutex->looked_at + LOOK_INTERVAL;
}
