#include "tools/mounts/unmount.h"

#include <inttypes.h>
#include <poll.h>
#include <unistd.h>

#include "fs/pactfs_ioctl.h"
#include "pager/root.h"
#include "tools/cli/cli.h"
#include "tools/mounts/daemon_process.h"
#include "tools/mounts/detach.h"
#include "tools/mounts/mount_table.h"
#include "tools/mounts/query.h"

/* How long a daemon gets to notice by itself that its mount has gone. */
#define EXIT_PATIENCE_MS 200

static int refuse_if_in_use(const char *dir, const struct mount_entry *entry, const json_t *status)
{
    const json_t *transactions = json_object_get(status, "transactions");
    const json_t *session = json_array_get(json_object_get(status, "sessions"), 0);
    struct mount_entry twin;
    if (json_array_size(transactions))
        return cli_error("%s: transaction %" PRIu64 " is open (%zu in all); 'pactfs status' lists "
                         "them. Commit or abort them, or use --force to abort them all",
                         dir, cli_json_number(json_array_get(transactions, 0), "id"),
                         json_array_size(transactions));
    if (session)
        return cli_error("%s: busy: process %" PRIu64 " has '%s' open for writing; let it finish, "
                         "or use --force to cut it off and keep its work for 'pactfs rescue'",
                         dir, cli_json_number(session, "pid"), cli_json_text(session, "path"));
    if (mount_table_find_twin(entry, &twin))
        return cli_error("%s: also mounted at %s; take that away with umount(8) first, or use "
                         "--force",
                         dir, twin.point);
    return EXIT_SUCCESS;
}

/* A copy of the mount in another mount namespace would keep the daemon for ever. */
static void await_exit(int daemon, int patience_ms)
{
    struct pollfd exited = {.fd = daemon, .events = POLLIN};
    if (poll(&exited, 1, patience_ms) > 0)
        return;
    if (daemon_process_stop(daemon))
        TEMP_FAILURE_RETRY(poll(&exited, 1, -1));
}

/* The daemon's exit status is not ours to have, but its last write says that all went well. */
int unmount_check_closed(const char *image)
{
    struct device *device;
    struct problem problem;
    int err = device_open(image, 0, &device, &problem);
    if (err == -EBUSY)
        return cli_error("%s: unmounted, but %s", image, problem.text);
    if (err) {
        cli_note("%s: synced and unmounted, but whether it is free cannot be checked: %s", image,
                 problem.text);
        return EXIT_SUCCESS;
    }
    struct root_pair roots;
    bool clean = !root_find(device, &roots, &problem) && roots.root[roots.newest].clean;
    device_close(device);
    if (!clean)
        return cli_error("%s: unmounted, but not closed cleanly: the last commits may be lost. See "
                         "the daemon's log, and run 'pactfs fsck'",
                         image);
    return EXIT_SUCCESS;
}

static int unmount_served(const char *dir, const struct mount_entry *entry, const json_t *status,
                          enum unmount_mode mode)
{
    if ((mode != UNMOUNT_IF_SAVED && mount_check_peril(dir, status)) ||
        (mode != UNMOUNT_BY_FORCE && refuse_if_in_use(dir, entry, status)))
        return EXIT_FAILURE;
    bool is_lazy = mode != UNMOUNT_IF_IDLE;
    int daemon = daemon_process_open((pid_t)cli_json_number(status, "pid"), entry);
    int unsynced = mount_sync(entry->point);
    int failed = mount_detach(dir, entry, is_lazy);
    if (!failed && daemon >= 0)
        await_exit(daemon, is_lazy ? 0 : EXIT_PATIENCE_MS);
    if (daemon >= 0)
        close(daemon);
    if (failed || unsynced)
        return EXIT_FAILURE;
    const char *failure = cli_json_text(status, "failure");
    bool host_full = json_is_true(json_object_get(status, "host_full"));
    if (*failure)
        return cli_error("%s: unmounted, but it had turned read-only because %s; %s", dir, failure,
                         host_full ? "make room on the host and mount it again"
                                   : "check the disk and run 'pactfs fsck'");
    bool read_only = json_is_true(json_object_get(status, "read_only"));
    return read_only ? EXIT_SUCCESS : unmount_check_closed(entry->source);
}

int unmount(const char *dir, enum unmount_mode mode)
{
    struct mount_entry entry;
    int err = mount_table_find(dir, &entry);
    if (err || !entry.is_pactfs)
        return mount_error(dir, err ? err : -ENOTTY);
    if (!mount_entry_is_point(&entry))
        return cli_error("%s: not a mount point; the mount is at %s", dir, entry.point);
    if (strcmp(entry.root, "/") != 0)
        return cli_error("%s: a transaction's view or a bind mount; leave 'pactfs run', or take it "
                         "away with umount(8)",
                         dir);
    if (chdir("/"))
        return cli_error("/: %s", strerror(errno));
    if (mount_entry_is_stale(&entry)) {
        cli_note("%s: the daemon had died; the next mount recovers the image", dir);
        return mount_detach(dir, &entry, true);
    }
    json_t *status = mount_report(entry.point, PACTFS_QUERY_STATUS);
    int result = status ? unmount_served(dir, &entry, status, mode) : EXIT_FAILURE;
    json_decref(status);
    return result;
}
