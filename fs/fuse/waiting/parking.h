/* The calls that wait. */
#pragma once

#include "fs/fuse/waiting/call.h"

struct parking *parking_create(void);

/* Copies the call. 0 or -ENOMEM. */
int parking_add(struct call *call);

/* Something that calls wait for, other than a lock, has happened. */
void parking_stir(struct server *server);

/* Makes jobs of the calls that may go on. Quick if there are none. */
void parking_wake(struct server *server);

/* The same for those that waited for the kernel's queue to empty. */
void parking_wake_drained(struct server *server);

/* Ends the waits that have lasted too long, or whose callers have a signal. Returns when next. */
uint64_t parking_expire(struct server *server);
void parking_fail_all(struct server *server, int err);

/* While it has watchers, a call that begins to wait with something held wakes the main thread. */
void parking_count_watchers(struct server *server, int change);

bool parking_is_empty(const struct server *server);

/* Walks the calls, the longest waiting first, from NULL. */
struct call *parking_next(const struct server *server, const struct call *after);

/* Has its wait end at the next parking_expire(), as if it had lasted too long. */
void parking_time_out(struct call *call);

/* Ends its wait. It waits on if its handler says so. */
void parking_run_again(struct call *call);

bool parking_has(const struct server *server, bool (*test)(const struct call *call));

/*
 * Whether a plain call waits for a transaction with that inode locked in the kernel; with 0, any.
 * The second has such calls time out now.
 */
bool parking_holds(const struct server *server, fuse_ino_t id);
void parking_expire_holders(struct server *server, fuse_ino_t id);
