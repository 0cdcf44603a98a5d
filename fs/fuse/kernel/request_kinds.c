#include "fs/fuse/kernel/request_kinds.h"

#include <linux/fuse.h>

#include "fs/fuse/kernel/wire.h"

/*
 * Only exclusive locks are listed, and those that are held only sometimes. A request that is not
 * here holds none, or a shared one in a view, where nothing is invalidated while it lasts. Removing
 * and renaming also lock the inodes that they name, which nobody can want without the directory's.
 */
static const struct request_kind kinds[] = {
    [FUSE_CREATE] = {HOLDS_NODE, .follows_closes = true, .ends_walk = true},
    [FUSE_MKNOD] = {HOLDS_NODE, .follows_closes = true, .ends_walk = true},
    [FUSE_MKDIR] = {HOLDS_NODE, .follows_closes = true, .ends_walk = true},
    [FUSE_SYMLINK] = {HOLDS_NODE, .follows_closes = true, .ends_walk = true},
    [FUSE_UNLINK] = {HOLDS_NODE, .follows_closes = true, .ends_walk = true},
    [FUSE_RMDIR] = {HOLDS_NODE, .follows_closes = true, .ends_walk = true},
    [FUSE_LINK] = {HOLDS_NODE | HOLDS_OTHER, .follows_closes = true, .ends_walk = true},
    [FUSE_RENAME] = {HOLDS_NODE | HOLDS_OTHER | HOLDS_RENAME, .follows_closes = true,
                     .ends_walk = true},
    [FUSE_RENAME2] = {HOLDS_NODE | HOLDS_OTHER | HOLDS_RENAME, .follows_closes = true,
                      .ends_walk = true},
    [WIRE_TMPFILE] = {0, .ends_walk = true},
    [FUSE_OPEN] = {0, .ends_walk = true},
    [FUSE_OPENDIR] = {0, .ends_walk = true},

    [FUSE_SETATTR] = {HOLDS_NODE, .follows_closes = true},
    [FUSE_SETXATTR] = {HOLDS_NODE, .follows_closes = true},
    [FUSE_REMOVEXATTR] = {HOLDS_NODE, .follows_closes = true},

    [FUSE_WRITE] = {HOLDS_NODE},
    [FUSE_FALLOCATE] = {HOLDS_NODE},
    [FUSE_COPY_FILE_RANGE] = {HOLDS_NODE},
    [FUSE_LSEEK] = {HOLDS_NODE},

    [FUSE_FSYNC] = {HOLDS_NODE, .follows_closes = true},
    [FUSE_FSYNCDIR] = {HOLDS_NODE, .follows_closes = true},
    [FUSE_SETLK] = {0, .follows_closes = true},
    [FUSE_SETLKW] = {0, .follows_closes = true},
    [FUSE_IOCTL] = {0, .follows_closes = true},
};

struct request_kind request_kind_of(uint32_t opcode)
{
    return opcode < COUNT_OF(kinds) ? kinds[opcode] : (struct request_kind){0};
}
