/*
 * What /proc says of the thread behind a request. Where it cannot be read, these assume the usual.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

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

/* Whether it has a signal pending that is meant to stop what it is doing. */
bool process_wants_to_stop(pid_t thread);

/* Whether it is in the kernel, in a wait that no signal ends. */
bool process_is_blocked(pid_t thread);

bool process_is_named(pid_t thread, const char *name);

/* Gives its short name, and returns its process group or 0. */
pid_t process_describe(pid_t thread, char *name, size_t size);

/*
 * Whether its system call would walk a path again after -ESTALE from the last lookup; those that
 * make a name do not. Only those who may trace a thread can tell, and others get `otherwise`.
 */
bool process_would_walk_again(pid_t thread, bool otherwise);

/* These need the same right. The second looks at all threads but the daemon's own. */
bool process_is_renaming(pid_t thread);
size_t process_list_blocked_renames(pid_t *threads, size_t room);
