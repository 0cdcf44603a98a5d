/* All that is checked before the daemon starts. */
#pragma once

#include "tools/mounts/daemon.h"

struct mount_request {
    const char *image, *dir;
    bool create;
    struct daemon_options daemon;
};

/* Returns as daemon_run(). */
int mount_image(const struct mount_request *request);
