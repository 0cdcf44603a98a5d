/* sessions=strict: an open holds a lock on the file, in its process's name, until it is closed. */
#pragma once

#include "fs/fuse/daemon.h"

void strict_start(struct server *server);
void strict_stop(struct server *server);

/* 0, -EWAITING, -EDEADLK or -ENOMEM. Whatever it returns, strict_close() undoes it. */
int strict_open(struct server *server, struct handle *handle, pid_t thread);
void strict_close(struct server *server, struct handle *handle);

struct locker *strict_waiter(const struct handle *handle);
void strict_log_timeout(struct server *server, const struct lock_conflict *conflict);

void strict_note_write(struct handle *handle, pid_t thread);
void strict_note_close(struct handle *handle, pid_t thread);

/* Whether the process that wrote last, or that closed it last, was killed. */
bool strict_writer_was_killed(const struct handle *handle);
