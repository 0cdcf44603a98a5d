/*
 * The requests on PACTFS_APPLY_FILE. The kernel locks an inode for the whole of a write, so every
 * lookup gives a new one.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

/* Handlers, for a call whose node is such a file. */
int batch_calls_write(struct call *call);
int batch_calls_read(struct call *call);
