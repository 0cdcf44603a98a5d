/* All that is checked before the daemon starts. */
#pragma once

#include "tools/mounts/daemon.h"
#include "tools/mounts/mount_table.h"

struct mount_request {
    const char *image, *dir;
    bool create;
    struct daemon_options daemon;
};

/* Returns as daemon_run(). */
int mount_image(const struct mount_request *request);

/* Two of its checks, which give an exit status. This one, whether FUSE can be used thus. */
int mount_check_fuse(const struct daemon_options *options);

/* Takes the mounts of dead daemons away, and leaves `entry` describing what was beneath. */
int mount_clear_point(const char *dir, struct mount_entry *entry);
