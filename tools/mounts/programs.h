/* Other processes, as messages name them. */
#pragma once

#include <sys/types.h>

/* "make (pid 12)", say; as a string to free. */
char *program_describe(pid_t pid);

/* 0 if it has none, or has gone. */
pid_t program_parent(pid_t pid);
