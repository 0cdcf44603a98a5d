#include "fs/fuse/caches/spare_name.h"

#include <inttypes.h>
#include <linux/fuse.h>
#include <stdio.h>
#include <unistd.h>

#include "fs/fuse/caches/policy.h"
#include "fs/pactfs_ioctl.h"
#include "fs/records/inode.h"
#include "fs/views/view.h"

#define MARK '\x01'
#define PATH_BYTES 80

/* The thread's id is in the name, so that errands cannot take each other's away. */
static int open_by_name(const struct errand *errand, struct spare_name name, int flags)
{
    char path[PATH_BYTES];
    snprintf(path, sizeof(path), PACTFS_CONTROL_DIR "/%c%" PRIu64 ".%" PRIu64 ".%d", MARK, name.txn,
             name.ino, (int)gettid());
    return errand_open(errand->root, path, flags);
}

static void set_hiding(struct errand *errand, bool hides)
{
    store_lock(errand->server->fs->store);
    errand->hides_spare_names = hides;
    store_unlock(errand->server->fs->store);
}

/* A name that stayed would keep a removed file's space. The kernel drops one that it cannot find.
 */
int spare_name_open(struct errand *errand, struct spare_name name, int flags)
{
    int fd = open_by_name(errand, name, flags);
    set_hiding(errand, true);
    open_by_name(errand, name, O_PATH);
    set_hiding(errand, false);
    return fd;
}

bool spare_name_move_in(const struct errand *errand, struct spare_name name)
{
    int fd = open_by_name(errand, name, O_PATH);
    return fd >= 0 && !errand_close(fd);
}

int spare_name_serve(struct call *call)
{
    if (call->opcode != FUSE_LOOKUP || call->node->ino != CONTROL_INO || call->name[0] != MARK)
        return ERRAND_AS_USUAL;
    struct fs *fs = call->server->fs;
    char *rest;
    uint64_t txn = strtoull(call->name + 1, &rest, 10);
    uint64_t ino = strtoull(rest + 1, NULL, 10);
    struct view *view = txn ? view_find(fs, txn) : &fs->plain;
    if (call->errand->hides_spare_names || !view || !node_find(call->server, view, ino))
        return -ENOENT;
    struct op op = op_in(view, call->op.caller);
    struct inode inode;
    op.committed = fs_committed(fs);
    int err = inode_read(op_sees(&op, ino), ino, &inode);
    return err ? -ENOENT : reply_entry(call, view, &inode, KEEP_NOTHING);
}
