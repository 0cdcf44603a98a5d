/* The user namespaces of a run's command. These return 0 or a negative errno. */
#pragma once

#include <sys/types.h>

/*
 * In one that has just been made without privilege: keeps the ids that the process had outside,
 * and gives up AppArmor's permission to make more.
 */
int user_namespace_map_self(uid_t uid, gid_t gid);

/*
 * Moves a privileged process into one in which every id stays what it is, and into a copy of its
 * mount namespace. Root keeps its power over files there, and may make mounts of its own. But the
 * kernel locks the mounts that it had, and shuts it out of other processes' /proc/PID/root.
 */
int user_namespace_lock_mounts(void);
