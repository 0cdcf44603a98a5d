/*
 * Deadlocks in which a file lock has a part. The lock manager finds those among claims alone.
 *
 * A program that keeps asking for a lock, or whether it is free, as SQLite does, counts as waiting
 * for it.
 *
 * Nothing says which plain work the holder of a lock is waiting for: `flock FILE COMMAND` waits for
 * a child. So all plain work counts as one party, and a cycle through it has to last a while first.
 * That is a moment, unless the two processes are known to be of different sessions; then it is half
 * of `lock_timeout`. The youngest transaction on the cycle that uses file locks loses.
 */
#pragma once

#include "fs/fuse/locks/ranges.h"
#include "fs/fuse/waiting/call.h"

struct deadlocks *deadlocks_create(void);
void deadlocks_stop(struct server *server);

/* What a call with a `lock` asks for. */
struct file_lock file_lock_of_call(const struct call *call);

/* The blocker is in the call's way. The first gives -EWAITING. */
int deadlocks_wait(struct call *call, const struct wait *wait, const struct file_lock *blocker);
void deadlocks_note_refusal(struct call *call, const struct file_lock *blocker);

void deadlocks_note_grant(struct server *server, const struct file_lock *lock);

/* Whether the call's wait would close a cycle of fcntl(2) locks in its view, as POSIX has it. */
bool deadlocks_is_among_processes(const struct call *call);

/* For the main thread, before parking_expire(). Returns when to look again. */
uint64_t deadlocks_break(struct server *server);
