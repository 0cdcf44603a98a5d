/*
 * What /proc says of the thread behind a request. Where it cannot be read, these assume the usual.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

pid_t process_of_thread(pid_t thread);

/* Whether it is exiting because of a signal. */
bool process_was_killed(pid_t thread);

/* Whether it has a signal pending that is meant to stop what it is doing. */
bool process_wants_to_stop(pid_t thread);
