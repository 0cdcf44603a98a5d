/*
 * A process beside a run's command, in the same process group, for what `run` cannot do itself.
 *
 * 1. A signal does not say whether it was sent to a process or to its group. The witness gets only
 *    the second kind, which the command has got too.
 * 2. If `run` dies, the witness kills the command. The kernel's own signal for a parent's death is
 *    cancelled when the command changes its user or group.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

struct witness {
    pid_t pid;
    int socket;
};

/*
 * Forks, so no other thread may be running. `argv` is the command's, and the end of this process's
 * own. Returns 0 or a negative errno.
 */
int witness_start(struct witness *witness, pid_t command, char **argv);

/* Whether a signal that this process has just taken went to the whole group. */
bool witness_saw(const struct witness *witness, int signal);

/* Once the command has ended. */
void witness_dismiss(const struct witness *witness);
