#include "fs/fuse/caches/policy.h"

#include "fs/fuse/kernel/probe.h"
#include "fs/views/session.h"

/* All that changes behind the kernel's back is invalidated, so nothing need expire. */
#define FOR_EVER 1e7
/*
 * Programs size their buffers by st_blksize when they open a file. A large one spares requests to
 * those who fill a new file, but makes those who seek in an old one read and lock more.
 */
#define FILLING_BLOCK_BYTES MIB

/* A rescued file may have to give way in the middle of any call, with no chance to say so. */
double view_cache_time(const struct view *view)
{
    if (view->kind == VIEW_RESCUED)
        return 0;
    return !view->txn || txn_reads_repeat(view->txn) ? FOR_EVER : 0;
}

bool view_caches_listings(const struct view *view)
{
    return view->txn ? txn_prevents_phantoms(view->txn) : view->kind != VIEW_RESCUED;
}

/* In an old version no name appears behind the kernel. */
double view_absence_time(const struct server *server, const struct view *view)
{
    bool can_go_stale = view->kind != VIEW_SNAPSHOT && !server->kernel->forgets_absent_names;
    return view_caches_listings(view) && !can_go_stale ? FOR_EVER : 0;
}

/*
 * cp and diff take two files with one number for the same file, so each view has numbers of its
 * own. They differ only in their high halves, which git does not keep.
 */
uint64_t view_st_ino(const struct view *view, uint64_t ino)
{
    if (view->kind == VIEW_RESCUED && ino == ROOT_INO)
        return INO_LIMIT - 1; /* no file has its other numbers */
    if (view->kind == VIEW_SNAPSHOT && !view->same_inodes)
        return ino ^ (view->pin.seq % INT32_MAX + 1) << 32;
    if (view->kind == VIEW_TXN && !view->same_inodes)
        return ino ^ (UINT32_MAX - view->txn->id % INT32_MAX) << 32;
    return ino;
}

double node_attributes(const struct node *node, const struct inode *inode, struct stat *st)
{
    const struct view *view = node->view;
    *st = (struct stat){
        .st_ino = view_st_ino(view, inode->ino),
        .st_mode = inode->mode,
        .st_nlink = inode->nlink,
        .st_uid = inode->uid,
        .st_gid = inode->gid,
        .st_rdev = inode->rdev,
        .st_size = (off_t)(S_ISDIR(inode->mode) ? PAGE_BYTES : inode->size),
        .st_blksize = S_ISREG(inode->mode) && !inode->size ? FILLING_BLOCK_BYTES : PAGE_BYTES,
        .st_blocks = (blkcnt_t)(inode->pages * (PAGE_BYTES / 512)),
        .st_atim = inode->atime,
        .st_mtim = inode->mtime,
        .st_ctim = inode->ctime,
    };
    /* close() returns before a rollback, so a stat just after it must have to ask. */
    const struct session *session =
        view->kind == VIEW_PLAIN ? session_find(view->fs, inode->ino) : NULL;
    bool may_change = (session && session_failure(session)) || inode_is_one_hole(inode);
    return may_change || node->uncached ? 0 : view_cache_time(view);
}

struct fuse_entry_param node_entry(const struct node *node, const struct inode *inode)
{
    struct fuse_entry_param entry = {
        .ino = node->id,
        /* After a crash the number of an inode that was not durable is given out again. */
        .generation = (uint32_t)inode->birth + node->generation,
        .entry_timeout = view_cache_time(node->view),
    };
    entry.attr_timeout = node_attributes(node, inode, &entry.attr);
    return entry;
}

int reply_entry(struct call *call, struct view *view, const struct inode *inode, enum kept kept)
{
    struct server *server = call->server;
    struct node *node = node_look_up(server, view, inode->ino, call->node->id);
    if (!node)
        return -ENOMEM;
    struct fuse_entry_param entry = node_entry(node, inode);
    if (kept != KEEP_ALL)
        entry.entry_timeout = 0;
    if (kept == KEEP_NOTHING)
        entry.attr_timeout = 0;
    if (fuse_reply_entry(call->req, &entry))
        node_forget(server, node, 1);
    return 0;
}
