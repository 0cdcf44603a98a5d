#include "tools/mounts/detach.h"

#include <unistd.h>

#include "tools/cli/cli.h"

/* Whoever only looks at a mount keeps it busy for a moment, as desktops do with a new one. */
#define BUSY_RETRIES 10
#define BUSY_PAUSE_MICROSECONDS 20000

int mount_detach(const char *dir, const struct mount_entry *entry, bool lazy)
{
    int err = mount_entry_detach(entry, lazy);
    for (int retry = 0; err == -EBUSY && retry < BUSY_RETRIES; retry++) {
        usleep(BUSY_PAUSE_MICROSECONDS);
        err = mount_entry_detach(entry, lazy);
    }
    if (err == -EBUSY)
        return cli_error("%s: busy: a process has a file or its working directory there; "
                         "'fuser -vm' on it lists them. Stop them, or use --force",
                         dir);
    if (err == -ECANCELED)
        return cli_error("%s: fusermount3 could not unmount it; root can, with umount(8)", dir);
    if (err == -EPERM)
        return cli_error("%s: only root and user %u, who mounted it, may unmount it", dir,
                         entry->owner);
    return err ? cli_error("%s: cannot be unmounted: %s", dir, strerror(-err)) : EXIT_SUCCESS;
}
