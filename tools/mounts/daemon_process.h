/* The daemon of a mount, as seen from another process. Nothing here asks it anything. */
#pragma once

#include <stddef.h>

#include "tools/mounts/mount_table.h"

/* A pidfd; or -1 if the number may be somebody else's here, as in another pid namespace. */
int daemon_process_open(pid_t pid, const struct mount_entry *entry);

/* Gives pidfds, and their number. An image that is only being read may have several daemons. */
size_t daemon_process_find(const struct mount_entry *entry, int *found, size_t room);

/* Has it stop without waiting for writers. */
bool daemon_process_stop(int daemon);
