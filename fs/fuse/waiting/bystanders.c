#include "fs/fuse/waiting/bystanders.h"

#include <linux/fuse.h>

#include "fs/fuse/kernel/nodes.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/waiting/errand.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/views/changes.h"

/* A commit of fewer nodes of edits than this takes a few milliseconds. */
#define LARGE_NODES 32

struct bystanders {
    struct list write_sets;
};

struct bystanders *bystanders_create(void)
{
    struct bystanders *bystanders = calloc(1, sizeof(*bystanders));
    if (bystanders)
        list_init(&bystanders->write_sets);
    return bystanders;
}

/* A directory that moves or gets other permissions, or a symbolic link that gets a name. */
static bool reroutes(const struct txn *txn, uint64_t ino)
{
    struct overlay beneath = txn_beneath(txn);
    struct inode before;
    struct inode after;
    if (inode_read(&txn->sees, ino, &after) || !after.nlink || S_ISREG(after.mode))
        return false;
    if (!S_ISDIR(after.mode))
        return S_ISLNK(after.mode);
    return !inode_is_new(txn, ino) && !inode_read(&beneath, ino, &before) &&
           (before.mode != after.mode || before.uid != after.uid || before.gid != after.gid ||
            changes_touch(txn, ino, ITEM_LINK, ITEM_XATTR));
}

static int add(const struct txn *txn, uint64_t ino, void *context)
{
    struct write_set *writes = context;
    writes->reroutes = writes->reroutes || reroutes(txn, ino);
    return array_push(&writes->inodes, ino);
}

bool write_set_begin(struct server *server, struct write_set *writes, const struct txn *txn)
{
    struct store *store = server->fs->store;
    write_set_end(writes);
    if (txn->workspace.tree.nodes >= LARGE_NODES) {
        breath_allow(store);
        if (!changes_each_inode(txn, add, writes)) {
            list_insert(&server->bystanders->write_sets, &writes->link);
            return true;
        }
    }
    breath_forbid(store);
    return false;
}

void write_set_end(struct write_set *writes)
{
    if (writes->link.next)
        list_remove(&writes->link);
    array_free(&writes->inodes);
    *writes = (struct write_set){0};
}

bool write_set_has(const struct write_set *writes, uint64_t ino)
{
    return writes->inodes.count && bsearch(&ino, writes->inodes.at, writes->inodes.count,
                                           sizeof(ino), array_compare_numbers);
}

static bool is_steady(const struct server *server, uint64_t ino)
{
    list_each (writes, &server->bystanders->write_sets, struct write_set, link)
        if (write_set_has(writes, ino))
            return false;
    return true;
}

/* A name that changes takes its inode along. */
static bool finds_steady(const struct server *server, uint64_t dir, const char *name)
{
    struct overlay committed = fs_committed(server->fs);
    struct place place;
    return !place_find_in(&committed, server->fs->seed, dir, name, &place) &&
           is_steady(server, place.exists ? place.entry.ino : dir) &&
           (place.exists || dir != ROOT_INO); /* the control directory is there */
}

/* Every walk through it needs these, and the kernel is told to ask again afterwards. */
static bool is_directory(const struct server *server, uint64_t ino)
{
    struct overlay committed = fs_committed(server->fs);
    struct inode inode;
    return !inode_read(&committed, ino, &inode) && S_ISDIR(inode.mode);
}

bool bystanders_admit(struct server *server, const uint8_t *request)
{
    const struct fuse_in_header *header = (const void *)request;
    const void *body = header + 1;
    uint32_t opcode = header->opcode == WIRE_STATX ? FUSE_GETATTR : header->opcode;
    if (opcode == FUSE_LOOKUP && !name_is_valid(body)) /* for a file handle, of any id */
        return false;
    bool reads = opcode == FUSE_LOOKUP || opcode == FUSE_GETATTR || opcode == FUSE_GETXATTR ||
                 opcode == FUSE_READLINK || opcode == FUSE_READ || opcode == FUSE_OPENDIR ||
                 (opcode == FUSE_OPEN &&
                  !(((const struct fuse_open_in *)body)->flags & (O_ACCMODE | O_TRUNC)));
    const struct node *node = reads ? node_of_id(server, header->nodeid) : NULL;
    if (!node || node->view->kind != VIEW_PLAIN || node->ino >= CONTROL_INO || node->mappers ||
        server->options.strict || errand_of_thread(server, (pid_t)header->pid))
        return false;
    if (opcode == FUSE_LOOKUP)
        return finds_steady(server, node->ino, body);
    return is_steady(server, node->ino) ||
           ((opcode == FUSE_GETATTR || opcode == FUSE_GETXATTR) && is_directory(server, node->ino));
}
