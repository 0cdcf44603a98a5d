/*
 * fcntl(2) locks across views.
 *
 * They stay in the kernel: a request for each would slow SQLite's small reads several times over.
 * But there each view's inode has its own. So while a file is open in several views, an errand
 * holds in each of them what programs hold in the others. It looks at each open, and every few
 * milliseconds.
 *
 * A commit does not depend on that timing. It takes the whole of each file that it changes and that
 * is open in the plain view, and keeps it until the kernel's caches are true.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

struct record_locks *record_locks_create(void);
void record_locks_stop(struct server *server);

/* For an open that has its handle: 0, or -EWAITING until the others' locks are in place. */
int record_locks_admit_open(struct call *call);

/*
 * For the commit of the call's transaction, which also waits here for flocks.h. 0, -EWAITING,
 * -ENOMEM, or -EDEADLK after `lock_timeout`. Release them whatever happens next.
 */
int record_locks_take(struct call *call);
void record_locks_release(struct server *server, const struct view *view);
