/*
 * flock(2) and fcntl(2). The kernel would keep these locks in its inodes, and so apart for each
 * view. It sends them all here instead.
 *
 * 1. Within a view they work as on any filesystem.
 * 2. A transaction keeps each lock that is taken in it, against those outside it, until it ends and
 *    the kernel shows what it wrote. An inner one that commits leaves them to the outer.
 * 3. Whoever gets a lock finds what the last holder wrote: see handover.h.
 * 4. A commit that changes a file without having locked it waits for the fcntl(2) locks on it in
 *    the plain view. That of a named transaction waits for the locks that were taken in it, too.
 */
#pragma once

#include "fs/fuse/locks/ranges.h"
#include "fs/fuse/waiting/call.h"

/* These two are for a call with a `lock`. 0, -EAGAIN, -EWAITING, -ENOLCK, or as txn_check(). */
int file_locks_change(struct call *call);

/* Sets `found` to a lock that is in the way, or its type to F_UNLCK. */
int file_locks_test(struct call *call, struct flock *found);

/* Whether the kernel must report each close of the handle, which ends a process's locks. */
bool file_locks_need_flush(const struct handle *handle);
void file_locks_flush(struct server *server, const struct handle *handle, uint64_t owner);

/* The handle's last close. */
void file_locks_release(struct server *server, struct handle *handle);

/* Rule 4, for the call's transaction: 0, -EWAITING, or -EDEADLK after `lock_timeout`. */
int file_locks_admit_commit(struct call *call);

/* Rule 2: the view has ended, and the kernel's caches are true. */
void file_locks_end(struct server *server, struct view *view);
