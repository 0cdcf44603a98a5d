#include "tools/mounts/confine.h"

#include <dirent.h>
#include <fcntl.h>
#include <unistd.h>

#include "tools/mounts/scratch.h"
#include "tools/mounts/subtree.h"

static bool report(const char *path, int err)
{
    if (err && !transaction_has_lost(err))
        cli_error("cannot confine the command: %s: %s; --no-confine lets it change files outside "
                  "the transaction",
                  path, strerror(-err));
    return !err;
}

/* A read-only mount does not keep a device from being written. */
static int seal(int dir, const char *path)
{
    int copy = subtree_copy(dir, path);
    int err = copy < 0 ? 0 : subtree_restrict(copy, "", MOUNT_ATTR_RDONLY | MOUNT_ATTR_NODEV);
    if (err)
        close(copy);
    return err ? err : subtree_attach(copy, dir, path);
}

static int seal_disks(void)
{
    DIR *devices = opendir("/dev");
    int err = 0;
    for (const struct dirent *entry; devices && !err && (entry = readdir(devices));)
        if (entry->d_type == DT_BLK && !faccessat(dirfd(devices), entry->d_name, W_OK, 0))
            err = seal(dirfd(devices), entry->d_name);
    if (devices)
        closedir(devices);
    return err;
}

/* After a failure the process exits, which closes the copies. */
static bool close_all_but(const struct child_plan *plan, const int *copies)
{
    const struct cli_strings *allowed = &plan->outside->allowed;
    int proc = subtree_copy(AT_FDCWD, "/proc"); /* a user namespace is set up by writing there */
    bool is_done = report("/", subtree_restrict(AT_FDCWD, "/", MOUNT_ATTR_RDONLY)) &&
                   report("/proc", subtree_attach(proc, AT_FDCWD, "/proc")) &&
                   report("/dev", seal_disks()) && scratch_provide(plan);
    for (size_t i = 0; is_done && i < allowed->list.count; i++)
        is_done =
            report(allowed->list.at[i], subtree_attach(copies[i], AT_FDCWD, allowed->list.at[i]));
    return is_done;
}

bool confine_mounts(const struct child_plan *plan)
{
    if (outside_allows(plan->outside, "/"))
        return true;
    const struct cli_strings *allowed = &plan->outside->allowed;
    int *copies = cli_must(calloc(allowed->list.count + 1, sizeof(*copies)));
    for (size_t i = 0; i < allowed->list.count; i++)
        copies[i] = subtree_copy(AT_FDCWD, allowed->list.at[i]);
    bool is_confined = close_all_but(plan, copies);
    free(copies);
    return is_confined;
}

/* EPERM means that the mount was read-only to begin with. */
bool confine_open_view(const struct child_plan *plan)
{
    const char *point = plan->mount->point;
    struct mount_attr change = {.attr_clr = MOUNT_ATTR_RDONLY};
    return !mount_setattr(AT_FDCWD, point, 0, &change, sizeof(change)) || errno == EPERM ||
           report(point, -errno);
}

bool confine_image(const struct child_plan *plan)
{
    const char *path = plan->outside->image.path;
    int err = path ? seal(AT_FDCWD, path) : 0;
    if (err)
        cli_error("%s: cannot be made read-only for the command: %s", path, strerror(-err));
    return !err;
}
