/* Waking the main thread, which keeps time for all. */
#pragma once

#include "fs/fuse/daemon.h"

/* NULL, with errno, on failure. */
struct alarm *alarm_create(void);
void alarm_free(struct alarm *alarm);

/* Has the main thread wake by then. */
void alarm_set(struct server *server, uint64_t when);

/* The rest is for that thread. Before it looks at what is due, which may let go of the mutex. */
void alarm_clear(struct server *server);

/* It will wake by `when` anyway. Returns a descriptor that is readable if it must do so sooner. */
int alarm_expect(struct server *server, uint64_t when);
