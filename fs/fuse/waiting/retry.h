/*
 * Second tries. A call that is answered -ESTALE lets go of its kernel locks and walks its paths
 * afresh, but only once: a second -ESTALE reaches the program. So the thread is remembered.
 *
 * That mends a path which a commit has changed under a walk.
 *
 * It also lets a change to names wait without the kernel's locks. With them it would stall its
 * directory, and commits there; and a rename between directories would stall all others, in every
 * view, perhaps that of the transaction that it waits for. The second walk has to ask for the
 * directory's permissions before it locks anything, and that request does the waiting instead.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

struct retries *retries_create(void);

/*
 * For the requests in which a walk ends: sets the call's `retried`, and forgets the thread. Returns
 * the error that ended the wait, if the call is a change that has waited without its locks.
 */
int retry_arrive(struct call *call);

/* After that. -ESTALE; or 0 if this is the second try already. */
int retry_walk(struct call *call);

/*
 * For a lookup that found nothing, perhaps only because a commit has replaced the directory. The
 * second gives -ESTALE, or 0 for want of memory.
 */
bool retry_has_walked_again(const struct call *call);
int retry_lookup(struct call *call);

/* A lookup has found a file, or nothing: its walk goes no further. */
void retry_note_last_name(struct call *call);

/* A commit leaves directories where they are for second walks, briefly: 0, or -EWAITING. */
int retry_await_walks(struct call *call);

enum name_change {
    CHANGE_MAKES, /* a name, for a new inode or for the call's other one */
    CHANGE_REMOVES,
    CHANGE_RENAMES,
    CHANGE_LOOKS, /* a lookup, which a rename makes with its mutex held */
};

/* Takes how a change to names went, and gives that, or -ESTALE if a second try will do better. */
int retry_change(struct call *call, enum name_change change, int err);

/* For requests for attributes: 0, or -EWAITING on behalf of the thread's change. */
int retry_wait(struct call *call);

/* Whether the call waits on behalf of a change that has let go. */
bool retry_stands_in(const struct call *call);

/* A wait has failed. True if it was such a wait: the change gets the error, and the call runs. */
bool retry_fail(struct call *call, int err);

/* Forgets the threads that have not come back by `now`. Returns when to look again. */
uint64_t retry_expire(struct server *server, uint64_t now);
