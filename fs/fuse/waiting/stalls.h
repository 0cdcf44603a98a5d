/*
 * Deadlocks through the kernel's mutex for renames, which the lock manager cannot see.
 *
 * Now and then a call must wait with that mutex held, or with an inode's lock that the mutex's
 * holder wants (retry.h). If the transaction that it waits for then renames, both stand still. The
 * sign is threads that stay blocked in a rename, and the cure is to time such a call out early.
 * Nothing shows on which filesystem they are blocked, so an errand tries this one's mutex.
 */
#pragma once

#include "fs/fuse/daemon.h"

struct stalls *stalls_create(void);

/* For the main thread, before parking_expire(). May let go of the mutex. */
void stalls_break(struct server *server);
