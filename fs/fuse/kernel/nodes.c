#include "fs/fuse/kernel/nodes.h"

#include "fs/ops/operation.h"
#include "fs/views/view.h"

struct nodes {
    struct table table;
    struct node *root;
};

struct nodes *nodes_create(void)
{
    return calloc(1, sizeof(struct nodes));
}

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

/*
 * The nodes that node_in_use() asks about share a hash, with those that have an odd id. The rest,
 * which may be many, do not.
 */
static uint64_t node_hash(const struct view *view, uint64_t ino)
{
    bool is_shared = is_exposed_to_removal(view) || view->retained;
    return hash_number(is_shared ? ino : ino + hash_number((uintptr_t)view));
}

struct node *node_find(const struct server *server, const struct view *view, uint64_t ino)
{
    struct table_link *link = table_find(&server->nodes->table, node_hash(view, ino));
    while (link && node_of_link(link)->view != view)
        link = table_find_next(link);
    return link ? node_of_link(link) : NULL;
}

struct node *node_of_id(const struct server *server, fuse_ino_t id)
{
    if (id == FUSE_ROOT_ID)
        return server->nodes->root;
    if (id % 2 == 0)
        return (struct node *)(uintptr_t)id;
    struct table_link *link =
        table_find(&server->nodes->table, hash_number(node_ino_of_handle(id)));
    while (link && node_of_link(link)->id != id)
        link = table_find_next(link);
    return link ? node_of_link(link) : NULL;
}

/* A program that is running may have taken the inode's own id along to an old version. */
static fuse_ino_t choose_id(const struct server *server, const struct node *node)
{
    fuse_ino_t lasting = 2 * node->ino - 1;
    bool may_last = node->view->kind == VIEW_PLAIN && node->ino < INO_LIMIT;
    return may_last && !node_of_id(server, lasting) ? lasting : (uintptr_t)node;
}

struct node *node_look_up(struct server *server, struct view *view, uint64_t ino, fuse_ino_t dir)
{
    struct node *node = node_find(server, view, ino);
    if (!node) {
        node = malloc(sizeof(*node));
        if (!node)
            return NULL;
        *node = (struct node){.view = view_hold(view), .ino = ino};
        node->id = choose_id(server, node);
        table_insert(&server->nodes->table, &node->link, node_hash(view, ino));
        list_insert(&view->cached, &node->in_view);
        view->cached_count++;
    }
    node->lookups++;
    node->found_in = dir;
    node->settled = node->opens > 0; /* else the kernel may have dropped it, and be starting anew */
    return node;
}

static void drop(struct server *server, struct node *node)
{
    table_remove(&server->nodes->table, &node->link);
    list_remove(&node->in_view);
    node->view->cached_count--;
    free(node);
}

void node_forget(struct server *server, struct node *node, uint64_t lookups)
{
    node->lookups -= lookups;
    if (node->lookups || node->opens || node == server->nodes->root)
        return;
    struct view *view = node->view;
    uint64_t ino = node->ino;
    drop(server, node);
    if (ino < INO_LIMIT)
        op_forget(view, ino);
    view_release(view);
}

int nodes_start(struct server *server)
{
    server->nodes->root = node_look_up(server, &server->fs->plain, ROOT_INO, 0);
    return server->nodes->root ? 0 : -ENOMEM;
}

void nodes_stop(struct server *server)
{
    table_each (link, &server->nodes->table) {
        struct view *view = node_of_link(link)->view;
        drop(server, node_of_link(link));
        view_release(view);
    }
    table_clear(&server->nodes->table);
}

bool node_in_use(void *context, uint64_t ino)
{
    const struct server *server = context;
    for (struct table_link *link =
             table_find(&server->nodes->table, node_hash(&server->fs->plain, ino));
         link; link = table_find_next(link)) {
        const struct view *view = node_of_link(link)->view;
        if (is_exposed_to_removal(view) && (!view->txn || view->txn->state == TXN_ACTIVE))
            return true;
    }
    const struct node *rescued = node_find(server, &server->fs->rescued, ino);
    return rescued && rescued->opens;
}

void node_move(struct server *server, struct node *node, struct view *view)
{
    table_remove(&server->nodes->table, &node->link);
    list_remove(&node->in_view);
    node->view->cached_count--;
    view_release(node->view);
    node->view = view_hold(view);
    view->cached_count++;
    table_insert(&server->nodes->table, &node->link, node_hash(view, node->ino));
    list_insert(&view->cached, &node->in_view);
}

size_t nodes_count(const struct server *server)
{
    return server->nodes->table.count;
}

void node_expire_attributes(struct server *server, const struct node *node)
{
    fuse_lowlevel_notify_inval_inode(server->session, node->id, -1, 0);
}
