/*
 * SQLite's WAL mode. Programs that have such a database DB open share DB-shm through a mapping, and
 * lock it to say so. Each view has its own pages, so no mapping can be shared between two.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

/*
 * Before a new view begins. SQLite need not sync a transaction in DB-wal, and the view would miss
 * it. So this commits the files of the databases that are open in the plain view, which are sound
 * at any moment. May let go of the mutex.
 */
void sqlite_wal_commit_all(struct server *server);

/*
 * For a call with a `lock`. A transaction that may write loses, with -EDEADLK, as soon as it locks
 * a database that is open in the plain view.
 */
int sqlite_wal_admit(struct call *call);
