/*
 * One operation in one view. Every operation has the same shape:
 *
 *   1. op_start() or op_start_change(), which may let go of the mutex
 *   2. claim and read; this may fail with -EWAITING, and then nothing has happened
 *   3. change a workspace
 *   4. op_finish()
 *
 * In the plain view an operation is a transaction of its own, which op_finish() commits, except
 * that changes to a file with a session go to the session. After -EWAITING the op keeps its place
 * in the queue: call the same function again with the same op once op_waiter() has been woken, or
 * give up with op_cancel(). An op holds nothing otherwise, and can be used again.
 *
 * Permissions are the caller's to check, as the kernel does for the daemon.
 */
#pragma once

#include "fs/views/op.h"

/* `pages` is how much data it may write. */
int op_start_change(struct op *op, uint64_t pages, enum room room);

/* For a change that may drop the data of a file from `start` up to `end`. */
int op_start_clearing(struct op *op, uint64_t ino, uint64_t start, uint64_t end, enum room room);

/*
 * Commits a plain change if `err` is 0. A longer transaction that is left half changed is ruined.
 */
int op_finish(struct op *op, int err);

/* Nothing refers to the inode through this view any more. */
void op_forget(struct view *view, uint64_t ino);
