/*
 * A shell keeps its working directory when another directory takes that one's path. It is then in
 * the original that was moved aside, in the stub beneath a mount, or in a mount that has gone.
 */
#pragma once

#include <stdbool.h>

/* If the shell is left behind in one of those ways, says so, and goes where it means to be. */
void working_dir_catch_up(void);

/* Goes to the root directory. Returns whether it was at or below `path`. */
bool working_dir_leave(const char *path);

/* For a shell that has just been left behind. */
void working_dir_hint(void);
