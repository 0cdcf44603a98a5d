/*
 * A request, decoded. One that must wait is copied and parked, and occupies no thread; when the
 * wait is over its handler runs again from the start.
 */
#pragma once

#include "fs/fuse/kernel/handles.h"
#include "fs/fuse/kernel/request_kinds.h"
#include "fs/fuse/waiting/workers.h"
#include "fs/replay/revert.h"
#include "fs/replay/undo.h"

struct call;

/* Something to wait for. Whoever makes calls wait has one of these, and calls parking_stir(). */
struct wait {
    /* One of these two, or else only `due`, says when it is over. A wait for a lock ends at
     * `lock_timeout` too. */
    bool (*is_over)(const struct call *call);
    struct locker *(*locker)(const struct call *call);
    /* With `locker`: the error to end the call with then, or 0 to run it again. */
    int (*time_out)(struct call *call, const struct lock_conflict *conflict);
    /* Does what has come due while it waits, and returns when to do so again. Or NULL. */
    uint64_t (*tend)(struct call *call);
    /* Without `locker`: when to go on in any case. NULL for a short wait that nothing cuts off. */
    uint64_t (*due)(const struct call *call);
    bool for_drain;   /* it is over, too, once the kernel has nothing more queued */
    bool for_commit;  /* it is held back by a publication */
    bool holds_pages; /* or other things that a publication may come to need */
    bool restarts;    /* any signal ends it, and the kernel then makes the call again */
    bool is_harmless; /* no commit can have changed the call's paths meanwhile */
};

struct call {
    struct server *server;
    struct worker *worker;
    fuse_req_t req;
    /* Replies and returns 0; or returns the error to reply with; or -EWAITING. */
    int (*handler)(struct call *call);
    /* Frees what the handler has left in the call, if it fails after having waited. Or NULL. */
    void (*abandon)(struct call *call);
    uint32_t opcode;
    struct request_kind kind;
    struct errand *errand; /* that made the request, or NULL */
    struct op op;

    /* The arguments; each kind of request uses some. Names and data are copied on parking. */
    struct node *node, *other;
    struct handle *handle;
    const char *name, *other_name;
    const void *data;
    size_t size;
    uint64_t offset, other_offset;
    unsigned flags;
    struct inode attributes;
    struct {
        int64_t first, last;
        uint64_t owner;
        pid_t pid;
        short type;
        bool is_flock, waits;
    } lock; /* of flock(2) or fcntl(2): see locks/ranges.h */
    bool clears_setid;
    bool cannot_fail; /* nobody would hear of the error: it outwaits, then evicts, a holder */

    /* What lasts from one run to the next. */
    const struct wait *wait;
    uint64_t waiting_since; /* 0 until it is parked */
    bool waited;
    bool retried;       /* it is the kernel's second try, after -ESTALE */
    bool is_for_rename; /* a lookup with the kernel's mutex: see rename_mutex.h */
    bool flushed;
    bool awaited_forgets;
    unsigned awaited_walks; /* how often */
    uint64_t barrier;       /* the number of the last that it has waited for; or 0 */
    struct {
        uint64_t ino; /* or 0 */
        pid_t pid;
    } rival; /* whose flock(2) or fcntl(2) lock it waits for */
    struct {
        pid_t thread; /* of the errand, once that is at the directory */
        bool is_blocked, is_walk;
    } probe;           /* see caches/stale_walks.h */
    struct view *held; /* a reference that the call owns */
    struct revert *revert;
    struct undo *undo;
};

/* Starts a call on `id`, in that node's view. */
struct call call_on(fuse_req_t req, fuse_ino_t id, int (*handler)(struct call *call));
void call_run(struct call *call);

static inline int call_wait(struct call *call, const struct wait *wait)
{
    call->wait = wait;
    return -EWAITING;
}

static inline bool call_by_manager(const struct call *call)
{
    return call->op.caller.uid == 0 || call->op.caller.uid == call->server->owner;
}

/* The kernel takes that only for a rename between two directories. */
static inline bool call_holds_rename_mutex(const struct call *call)
{
    return call->is_for_rename || ((call->kind.holds & HOLDS_RENAME) && call->node != call->other);
}

static inline bool call_is_plain(const struct call *call)
{
    return call->op.view->kind == VIEW_PLAIN;
}

/*
 * A removed file frees its space at its FORGET, and the kernel lets requests overtake those. For
 * calls to which that matters: 0, or -EWAITING, once.
 */
int call_await_forgets(struct call *call);

/* For parking.h: runs the handler once; and ends the call, replying if there is an error. */
int call_attempt(struct call *call);
void call_finish(struct call *call, int err);

/* Whether it waits for a lock of the filesystem's. */
bool call_waits_for_lock(const struct call *call);

/* The caller's supplementary groups, as many as fit. */
#define CALL_GROUPS_MAX 1024
size_t call_groups(fuse_req_t req, gid_t groups[CALL_GROUPS_MAX]);
