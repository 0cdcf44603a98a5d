#include "fs/fuse/nodes.h"

#include "fs/views/orphan.h"
#include "fs/views/session.h"
#include "fs/views/view.h"

/* All that changes behind the kernel's back is invalidated, so nothing need expire. */
#define FOR_EVER 1e7

static struct node *node_of_link(struct table_link *link)
{
    return container_of(link, struct node, link);
}

/* Other views have a lock on each inode that they know, or a version of their own. */
static bool is_exposed_to_removal(const struct view *view)
{
    return view->kind == VIEW_PLAIN ||
           (view->txn && view->txn->options.isolation == ISOLATION_READ_COMMITTED);
}

/* The nodes that node_in_use() asks about share a hash. The rest, which may be many, do not. */
static uint64_t node_hash(const struct view *view, uint64_t ino)
{
    return hash_number(is_exposed_to_removal(view) ? ino : ino + hash_number((uintptr_t)view));
}

struct node *node_find(const struct server *server, const struct view *view, uint64_t ino)
{
    struct table_link *link = table_find(&server->nodes, node_hash(view, ino));
    while (link && node_of_link(link)->view != view)
        link = table_find_next(link);
    return link ? node_of_link(link) : NULL;
}

struct node *node_of_id(const struct server *server, fuse_ino_t id)
{
    return id == FUSE_ROOT_ID ? server->root : (struct node *)(uintptr_t)id;
}

fuse_ino_t node_id(const struct server *server, const struct node *node)
{
    return node == server->root ? FUSE_ROOT_ID : (uintptr_t)node;
}

struct node *node_look_up(struct server *server, struct view *view, uint64_t ino, fuse_ino_t dir)
{
    struct node *node = node_find(server, view, ino);
    if (!node) {
        node = malloc(sizeof(*node));
        if (!node)
            return NULL;
        *node = (struct node){.view = view_hold(view), .ino = ino};
        table_insert(&server->nodes, &node->link, node_hash(view, ino));
        list_insert(&view->cached, &node->in_view);
    }
    node->lookups++;
    node->found_in = dir;
    node->settled = node->opens > 0; /* else the kernel may have dropped it, and be starting anew */
    return node;
}

static void drop(struct server *server, struct node *node)
{
    table_remove(&server->nodes, &node->link);
    list_remove(&node->in_view);
    free(node);
}

void node_forget(struct server *server, struct node *node, uint64_t lookups)
{
    node->lookups -= lookups;
    if (node->lookups || node->opens || node == server->root)
        return;
    struct view *view = node->view;
    uint64_t ino = node->ino;
    drop(server, node);
    if (ino < INO_LIMIT)
        orphan_forget(view, ino);
    view_release(view);
}

int nodes_start(struct server *server)
{
    server->root = node_look_up(server, &server->fs->plain, ROOT_INO, 0);
    return server->root ? 0 : -ENOMEM;
}

void nodes_stop(struct server *server)
{
    table_each (link, &server->nodes) {
        struct view *view = node_of_link(link)->view;
        drop(server, node_of_link(link));
        view_release(view);
    }
    table_clear(&server->nodes);
}

bool node_in_use(void *context, uint64_t ino)
{
    const struct server *server = context;
    for (struct table_link *link = table_find(&server->nodes, node_hash(&server->fs->plain, ino));
         link; link = table_find_next(link)) {
        const struct view *view = node_of_link(link)->view;
        if (is_exposed_to_removal(view) && (!view->txn || view->txn->state == TXN_ACTIVE))
            return true;
    }
    const struct node *rescued = node_find(server, &server->fs->rescued, ino);
    return rescued && rescued->opens;
}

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

/* Only in the plain view does a name appear behind the kernel. */
double view_absence_time(const struct server *server, const struct view *view)
{
    bool can_go_stale = view->kind == VIEW_PLAIN && !server->kernel.forgets_absent_names;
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
    if (view->kind == VIEW_SNAPSHOT)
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
        .st_blksize = PAGE_BYTES,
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

struct fuse_entry_param node_entry(const struct server *server, const struct node *node,
                                   const struct inode *inode)
{
    struct fuse_entry_param entry = {
        .ino = node_id(server, node),
        .entry_timeout = view_cache_time(node->view),
    };
    entry.attr_timeout = node_attributes(node, inode, &entry.attr);
    return entry;
}
