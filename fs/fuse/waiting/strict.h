/* sessions=strict: an open holds a lock on the file, in its process's name, until it is closed. */
#pragma once

#include "fs/fuse/waiting/call.h"

struct strict *strict_create(void);
void strict_stop(struct server *server);

/* 0, -EWAITING, -EDEADLK or -ENOMEM. Whatever it returns, strict_close() undoes it. */
int strict_open(struct server *server, struct handle *handle, pid_t thread);
void strict_close(struct server *server, struct handle *handle);

/* For a call whose handle has had -EWAITING. */
extern const struct wait strict_wait;

/* The ages of its lockers are process ids. */
struct lock_manager *strict_locks(const struct server *server);

void strict_note_write(struct handle *handle, pid_t thread);
void strict_note_close(struct handle *handle, pid_t thread);

/* Whether the process that wrote last, or that closed it last, was killed. */
bool strict_writer_was_killed(const struct handle *handle);
