/*
 * A rename between directories holds a kernel mutex that every other such rename of the mount
 * needs, in any view. Were it to wait here, the transaction that it waits for could be stuck behind
 * it, unseen. So it takes a detour: it is answered -ESTALE, on which the kernel lets go of the
 * mutex and walks the paths again, and the first request of that walk does the waiting instead.
 */
#pragma once

#include "fs/fuse/call.h"

/* For a rename that got -EWAITING. Gives -ESTALE; or -EWAITING, if it has to wait where it is. */
int detour_take(struct call *rename);

/* Before any other request runs: 0, or -EWAITING for the locks of its thread's rename. */
int detour_wait(struct call *call);

/* The wait has failed. True if it was a detour's: the rename gets the error, and the call runs. */
bool detour_fail(struct call *call, int err);

/* For every rename: ends its detour, if it took one, and returns how that went. */
int detour_end(struct call *rename);

void detour_forget_all(struct server *server);
