/*
 * What /proc says of the thread behind a request. Its id is 0 if it is outside the daemon's pid
 * namespace, and /proc may hide it. Such a thread gets no right, and is taken for nobody else.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

bool process_is_visible(pid_t thread);

/* Or the thread itself. */
pid_t process_of_thread(pid_t thread);

/* These two do without /proc, and are false if either id is 0. The second compares sessions. */
bool process_has_thread(pid_t process, pid_t thread);
bool process_are_strangers(pid_t a, pid_t b);

/* Whether the thread is of the same process as the other, or of a child of that. */
bool process_is_or_is_child_of(pid_t thread, pid_t other);

/* Whether it has a capability that lets it act as if it were this owner of a file. */
bool process_may_act_for(pid_t thread, uid_t owner);

/* Whether it is exiting because of a signal. */
bool process_was_killed(pid_t thread);

/* Whether it has a signal pending that is meant to stop what it is doing, or may have. */
bool process_wants_to_stop(pid_t thread);

/* For the daemon's own threads: whether it is in the kernel, in a wait that no signal ends. */
bool process_is_blocked(pid_t thread);

bool process_is_named(pid_t thread, const char *name);
