/* What /proc says of a process, for naming its work and telling its commands apart. */
#pragma once

#include "fs/records/history_entry.h"

struct process {
    pid_t pid;    /* of the thread that was asked about */
    pid_t leader; /* that thread's process */
    pid_t parent, group, session;
    uint64_t started;
    bool is_shell;       /* by its name */
    bool is_interactive; /* a shell with job control */
    bool reads_commands; /* a shell that was given neither a script nor a command */
    bool is_fork;        /* it has not run a program of its own yet */
    bool is_pactfs;
    bool only_refreshes; /* whatever it does to git's index changes nothing that is staged */
    char command[HISTORY_COMMAND_MAX + 1];
    char directory[HISTORY_DIRECTORY_MAX + 1];
};

/* Call it without the mutex: the process may hold its memory's lock while it waits for the mount.
 */
bool process_read(pid_t pid, struct process *process);

/* One that has exited does not run, even before its parent has waited for it. */
bool process_runs(pid_t pid);
