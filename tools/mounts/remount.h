/* mount -o remount */
#pragma once

#include "tools/mounts/daemon.h"

/* Changes what the kernel enforces. Read-only, all is durable on return. Gives the exit status. */
int remount(const char *dir, const struct daemon_options *options);
