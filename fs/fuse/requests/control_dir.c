#include "fs/fuse/requests/control_dir.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/fuse/caches/policy.h"
#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/requests/reply.h"
#include "fs/ops/attr.h"
#include "fs/pactfs_ioctl.h"
#include "fs/records/inode.h"
#include "fs/views/view.h"
#include "pager/snapshot.h"

#define SNAPSHOTS_INO (INO_LIMIT + 1)
#define NO_RESCUED_INO (INO_LIMIT + 2)
#define TRANSACTIONS_INO (INO_LIMIT + 3) /* plus the user's id */
#define FIRST_POSITION 2                 /* after "." and ".." */

bool control_dir_has_name(const struct node *dir, const char *name)
{
    return node_is_control(dir) || (dir->ino == ROOT_INO && dir->view->kind == VIEW_PLAIN &&
                                    !strcmp(name, PACTFS_CONTROL_DIR));
}

void control_dir_attributes(const struct server *server, uint64_t ino, struct inode *inode)
{
    bool personal = ino >= TRANSACTIONS_INO;
    *inode = (struct inode){
        .ino = ino,
        .mode = S_IFDIR | (personal ? 0500 : 0555),
        .uid = personal ? (uid_t)(ino - TRANSACTIONS_INO) : server->owner,
        .gid = server->group,
        .nlink = 1, /* tells find(1) that the subdirectories are not counted */
        .atime = server->started,
        .mtime = server->started,
        .ctime = server->started,
    };
}

/* Claiming the root's attributes spares the kernel a request for them. That is not worth a wait. */
static int reply_view_root(struct call *call, struct view *view)
{
    struct inode root;
    int err = -EAGAIN;
    if (view->txn->state == TXN_ACTIVE) {
        struct op op = op_in(view, call->op.caller);
        op.no_wait = true;
        err = fs_getattr(&op, ROOT_INO, &root);
    }
    bool claimed = !err;
    if (err == -EAGAIN)
        err = inode_read(&view->txn->sees, ROOT_INO, &root);
    return err ? err : reply_entry(call, view, &root, claimed ? KEEP_ATTRIBUTES : KEEP_NOTHING);
}

static int look_up_transaction(struct call *call)
{
    char canonical[24];
    uint64_t id = strtoull(call->name, NULL, 10);
    snprintf(canonical, sizeof(canonical), "%" PRIu64, id);
    struct view *view = strcmp(canonical, call->name) != 0 ? NULL : view_find(call->server->fs, id);
    if (!view || !view_admits(view, (uid_t)(call->node->ino - TRANSACTIONS_INO)))
        return view ? -EACCES : -ENOENT;
    return reply_view_root(call, view);
}

static int look_up_snapshot(struct call *call)
{
    struct view *view;
    int err = view_of_snapshot(call->server->fs, call->name, &view);
    if (err)
        return err;
    struct inode root;
    err = inode_read(&(struct overlay){.base = &view->pin.tree}, ROOT_INO, &root);
    if (!err)
        err = reply_entry(call, view, &root, KEEP_ATTRIBUTES);
    view_release(view);
    return err;
}

static int read_rescued_root(const struct fs *fs, struct inode *root)
{
    return inode_read(&(struct overlay){.base = &fs->store->saves}, ROOT_INO, root);
}

static int look_up_rescued(struct call *call)
{
    struct inode root;
    int err = read_rescued_root(call->server->fs, &root);
    if (err != -ESTALE)
        return err ? err : reply_entry(call, &call->server->fs->rescued, &root, KEEP_NOTHING);
    control_dir_attributes(call->server, NO_RESCUED_INO, &root);
    return reply_entry(call, call->op.view, &root, KEEP_ATTRIBUTES);
}

int control_dir_look_up(struct call *call)
{
    struct server *server = call->server;
    uint64_t dir = call->node->ino;
    if (dir == NO_RESCUED_INO)
        return -ENOENT;
    if (dir == CONTROL_INO && !strcmp(call->name, "rescued"))
        return look_up_rescued(call);
    if (dir > CONTROL_INO)
        return dir == SNAPSHOTS_INO ? look_up_snapshot(call) : look_up_transaction(call);
    if (dir == CONTROL_INO && !strcmp(call->name, KERNEL_PROBE_NAME)) {
        server->kernel->probes++;
        fuse_reply_entry(
            call->req, &(struct fuse_entry_param){.entry_timeout = view_cache_time(call->op.view)});
        return 0;
    }
    struct inode inode;
    if (dir == CONTROL_INO && !strcmp(call->name, "txn")) {
        control_dir_attributes(server, TRANSACTIONS_INO + call->op.caller.uid, &inode);
        return server->options.allow_other
                   ? reply_entry(call, call->op.view, &inode, KEEP_ATTRIBUTES)
                   : reply_entry(call, call->op.view, &inode, KEEP_ALL);
    }
    if (dir == CONTROL_INO && strcmp(call->name, "snap") != 0)
        return -ENOENT;
    control_dir_attributes(server, dir == ROOT_INO ? CONTROL_INO : SNAPSHOTS_INO, &inode);
    return reply_entry(call, call->op.view, &inode, KEEP_ALL);
}

/* A transaction's position follows from its id, and a snapshot's from its number. */
static int next_transaction(const struct call *call, struct entry *entry)
{
    list_each (view, &call->server->fs->views, struct view, link) {
        if (!view->txn || view->txn->id + FIRST_POSITION < entry->position ||
            !view_admits(view, (uid_t)(entry->dir - TRANSACTIONS_INO)))
            continue;
        entry->position = view->txn->id + FIRST_POSITION;
        snprintf(entry->name, sizeof(entry->name), "%" PRIu64, view->txn->id);
        return 0;
    }
    return -ENOENT;
}

static int next_snapshot(const struct call *call, struct entry *entry)
{
    struct snapshot snapshot;
    uint64_t first = MAX(entry->position - FIRST_POSITION, 1);
    int err = snapshot_next(call->server->fs->store, first - 1, &snapshot);
    if (err)
        return err;
    entry->position = snapshot.seq + FIRST_POSITION;
    memcpy(entry->name, snapshot.name, strlen(snapshot.name) + 1);
    return 0;
}

static int next_entry(const struct call *call, struct entry *entry)
{
    static const char *const fixed[] = {".", "..", "snap", "txn", "rescued"};
    struct fs *fs = call->server->fs;
    struct inode rescued;
    const uint64_t inos[] = {entry->dir, entry->dir == CONTROL_INO ? ROOT_INO : CONTROL_INO,
                             SNAPSHOTS_INO, TRANSACTIONS_INO + call->op.caller.uid,
                             view_st_ino(&fs->rescued, ROOT_INO)};
    size_t count = FIRST_POSITION;
    if (entry->dir == CONTROL_INO)
        count = COUNT_OF(fixed) - (read_rescued_root(fs, &rescued) == -ESTALE);
    if (entry->position < count) {
        entry->ino = inos[entry->position];
        snprintf(entry->name, sizeof(entry->name), "%s", fixed[entry->position]);
        return 0;
    }
    entry->ino = ROOT_INO;
    if (entry->dir == CONTROL_INO || entry->dir == NO_RESCUED_INO)
        return -ENOENT;
    return entry->dir == SNAPSHOTS_INO ? next_snapshot(call, entry) : next_transaction(call, entry);
}

int control_dir_list(struct call *call, bool (*visit)(void *context, const struct entry *entry),
                     void *context)
{
    struct entry entry = {.dir = call->node->ino, .position = call->offset, .type = S_IFDIR};
    int err;
    while (!(err = next_entry(call, &entry)) && visit(context, &entry))
        entry.position++;
    return err == -ENOENT ? 0 : err;
}
