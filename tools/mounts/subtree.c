#include "tools/mounts/subtree.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

int subtree_copy(int dir, const char *path)
{
    int copy =
        open_tree(dir, path, OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | AT_RECURSIVE | AT_NO_AUTOMOUNT);
    return copy < 0 ? -errno : copy;
}

int subtree_attach(int copy, int dir, const char *path)
{
    if (copy < 0)
        return copy;
    int err = move_mount(copy, "", dir, path, MOVE_MOUNT_F_EMPTY_PATH) ? -errno : 0;
    close(copy);
    return err;
}

int subtree_restrict(int dir, const char *path, uint64_t attributes)
{
    struct mount_attr change = {.attr_set = attributes};
    return mount_setattr(dir, path, AT_EMPTY_PATH | AT_RECURSIVE, &change, sizeof(change)) ? -errno
                                                                                           : 0;
}
