#include "tools/mounts/confine.h"

#include <dirent.h>
#include <fcntl.h>
#include <unistd.h>

#include "tools/mounts/scratch.h"
#include "tools/mounts/subtree.h"

/* A path that stays writable, copied while it still is. */
struct opening {
    const char *path;
    int copy;
};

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

/* The mounts inside the tree become read-only. EPERM means that the view was so to begin with. */
static int restrict_to_view(int copy)
{
    struct mount_attr writable = {.attr_clr = MOUNT_ATTR_RDONLY};
    int err = subtree_restrict(copy, "", MOUNT_ATTR_RDONLY);
    if (!err && mount_setattr(copy, "", AT_EMPTY_PATH, &writable, sizeof(writable)))
        err = errno == EPERM ? 0 : -errno;
    return err;
}

/* The first opening is the view. After a failure the process exits, which closes the copies. */
static bool close_all_but(const struct child_plan *plan, struct opening *openings, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if ((openings[i].copy = subtree_copy(AT_FDCWD, openings[i].path)) < 0)
            return report(openings[i].path, openings[i].copy);
    if (!report(openings->path, restrict_to_view(openings->copy)) ||
        !report("/", subtree_restrict(AT_FDCWD, "/", MOUNT_ATTR_RDONLY)) ||
        !report("/dev", seal_disks()) || !scratch_provide(plan))
        return false;
    for (size_t i = 0; i < count; i++)
        if (!report(openings[i].path, subtree_attach(openings[i].copy, AT_FDCWD, openings[i].path)))
            return false;
    return true;
}

bool confine_mounts(const struct child_plan *plan)
{
    if (outside_allows(plan->outside, "/"))
        return true;
    const struct cli_strings *allowed = &plan->outside->allowed;
    struct opening *openings = cli_must(calloc(allowed->list.count + 2, sizeof(*openings)));
    size_t count = 0;
    openings[count++].path = plan->mount->point;
    openings[count++].path = "/proc"; /* a user namespace is set up by writing there */
    for (size_t i = 0; i < allowed->list.count; i++)
        openings[count++].path = allowed->list.at[i];
    bool is_confined = close_all_but(plan, openings, count);
    free(openings);
    return is_confined;
}

bool confine_image(const struct child_plan *plan)
{
    const char *path = plan->outside->image.path;
    int err = path ? seal(AT_FDCWD, path) : 0;
    if (err)
        cli_error("%s: cannot be made read-only for the command: %s", path, strerror(-err));
    return !err;
}
