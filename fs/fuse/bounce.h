/*
 * An open whose path may have gone stale is answered -ESTALE, on which the kernel walks the path
 * afresh, once. The thread is remembered, so that its second try goes through.
 */
#pragma once

#include "fs/fuse/call.h"

/* For a plain open, which waits for publications: 0, -EWAITING or -ESTALE. */
int bounce_admit_open(struct call *call);

/* -ESTALE; or 0 on the second try. */
int bounce_once(struct call *call);

/* The thread's second try has ended before it came to an open. */
void bounce_forget(struct server *server, pid_t thread);
