/* Who is using a directory, and would be left behind if another took its place. */
#pragma once

#include "tools/mounts/mount_table.h"

/*
 * Names the programs that have a file or their working directory at or below `path`, and the mounts
 * there and of it, by whatever path they came. Of other users' programs it finds those that write
 * or listen. The working directories of this job, and of the shell that started it, do not count.
 * `daemon` serves the directory, and does not count either; or it is 0. Returns the exit status.
 */
int occupants_refuse(const char *shown, const struct mount_entry *mount, const char *path,
                     pid_t daemon);
