/*
 * A request, decoded. One that must wait is copied and parked, and occupies no thread; when the
 * wait is over its handler runs again from the start.
 */
#pragma once

#include "fs/fuse/nodes.h"
#include "fs/fuse/request_kinds.h"

enum wait {
    WAIT_FOR_LOCK,        /* of the op */
    WAIT_FOR_OPEN,        /* of sessions=strict */
    WAIT_FOR_PUBLICATION, /* to end */
    WAIT_FOR_NAMES,       /* to be published, and the file's size */
    WAIT_FOR_EMPTYING,    /* of the file's cache, before a commit */
    WAIT_FOR_WALKS,       /* second ones to end, but only briefly */
    WAIT_FOR_CLOSES,      /* that may be late */
    WAIT_FOR_FORGETS,     /* until the kernel has nothing more queued, but only briefly */
};

struct call {
    struct server *server;
    struct worker *worker;
    fuse_req_t req;
    /* Replies and returns 0; or returns the error to reply with; or -EWAITING. */
    int (*handler)(struct call *call);
    /* Frees what the handler has left in the call, if it fails after having waited. Or NULL. */
    void (*abandon)(struct call *call);
    struct request_kind kind;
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
    bool clears_setid;
    bool cannot_fail; /* nobody would hear of the error: it outwaits, then evicts, a holder */

    /* What lasts from one run to the next. */
    enum wait wait;
    bool waited;
    bool retried; /* it is the kernel's second try, after -ESTALE */
    bool flushed;
    bool awaited_forgets, awaited_walks;
    uint64_t combing;  /* that it waits for, or has; or 0 */
    struct view *held; /* a reference that the call owns */
    struct revert *revert;
};

/* Starts a call on `id`, in that node's view. */
struct call call_on(fuse_req_t req, fuse_ino_t id, int (*handler)(struct call *call));
void call_run(struct call *call);

static inline int call_wait(struct call *call, enum wait wait)
{
    call->wait = wait;
    return -EWAITING;
}

/* These waits are short, and so have no timeout. */
static inline bool call_waits_for_commit(const struct call *call)
{
    return call->wait == WAIT_FOR_PUBLICATION || call->wait == WAIT_FOR_NAMES ||
           call->wait == WAIT_FOR_EMPTYING;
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

/* Passes an error on to call_run(), or else replies with success. */
int call_reply_status(struct call *call, int err);
int call_reply_entry(struct call *call, struct view *view, fuse_ino_t dir,
                     const struct inode *inode);

/* Makes jobs of the parked calls that may go on. Quick if there are none. */
void call_wake_parked(struct server *server);

/* The same for those that waited for the kernel's queue to empty. */
void call_wake_drained(struct server *server);

/* Ends the waits that have lasted too long, or whose callers have a signal. Returns when next. */
uint64_t call_expire_parked(struct server *server);
void call_fail_parked(struct server *server, int err);

/*
 * Whether a plain call waits for a transaction with that inode locked in the kernel; with 0, any.
 * The second has such calls time out now.
 */
bool call_any_holds(const struct server *server, fuse_ino_t id);
void call_expire_holders(struct server *server, fuse_ino_t id);

/* Whether a parked call answers to this. */
bool call_any_parked(const struct server *server, bool (*test)(const struct call *call));
