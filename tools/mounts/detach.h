#pragma once

#include "tools/mounts/mount_table.h"

/* Takes the mount out of the table, or says why not. Returns the exit status. */
int mount_detach(const char *dir, const struct mount_entry *entry, bool lazy);
