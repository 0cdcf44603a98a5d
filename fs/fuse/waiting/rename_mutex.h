/*
 * The kernel has one mutex for all renames between directories, in every view. A call that waits
 * with it, or with a directory that its holder wants, holds them all up: perhaps that of the
 * transaction that it waits for.
 *
 * A RENAME lets go before it waits (retry.h). But a rename first looks its names up, and nothing in
 * a LOOKUP says what it is for; told to let go, mkdir(2) would fail. So while such calls wait, an
 * errand tries the mutex. If that sticks, the lookup that came just before is a rename's, and lets
 * go. If it stays stuck for a second, the call that is most likely to blame times out.
 */
#pragma once

#include "fs/fuse/daemon.h"

struct rename_mutex *rename_mutex_create(void);

/* For the main thread, before parking_expire(). Returns when to look again. */
uint64_t rename_mutex_watch(struct server *server);
