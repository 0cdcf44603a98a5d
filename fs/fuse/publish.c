#include "fs/fuse/publish.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/changes.h"
#include "fs/fuse/durable.h"
#include "fs/fuse/wire.h"
#include "fs/view.h"

#define STUCK_AFTER (100 * MILLISECOND)
/* Reads hold a publication up only if a directory's holder faults on a page, which is rare. */
#define STUCK_ON_READS_AFTER SECOND
#define QUICK_INODES_MAX 64
/* The kernel is made to forget ended views in batches, away from the next transaction. */
#define SWEEP_AFTER (100 * MILLISECOND)

struct stale_inode {
    fuse_ino_t id;
    fuse_ino_t racing_in; /* the directory of a lookup that may be about to cache it, or 0 */
    bool contents;
};

struct stale_name {
    fuse_ino_t dir;
    char *name;
};

struct publication {
    struct server *server;
    struct list link; /* on the server's list while opens are held back for it */
    struct job job;
    ARRAY(struct stale_inode) inodes;
    ARRAY(struct stale_name) names;
    fuse_req_t req;    /* to answer at the end, or NULL */
    bool may_block;    /* on a lock that the kernel holds for a request */
    bool withholds;    /* the new data of files that are open */
    uint64_t moved_at; /* when it began on the name that it is at, or 0 */
};

static struct publication *create(struct server *server)
{
    struct publication *publication = calloc(1, sizeof(*publication));
    if (publication) {
        publication->server = server;
        list_init(&publication->link);
    }
    return publication;
}

void publish_cancel(struct publication *publication)
{
    if (!publication)
        return;
    for (size_t i = 0; i < publication->names.count; i++)
        free(publication->names.at[i].name);
    array_free(&publication->names);
    array_free(&publication->inodes);
    free(publication);
}

static int add_inode(struct publication *publication, const struct node *node, bool contents)
{
    struct stale_inode stale = {node_id(publication->server, node),
                                node->settled ? 0 : node->found_in, contents};
    /* Only through a descriptor can a page be locked. */
    publication->may_block |= stale.racing_in || (contents && node->opens);
    publication->withholds |= contents && node->opens && node->opened;
    return array_push(&publication->inodes, stale);
}

static int add_name(struct publication *publication, fuse_ino_t dir, const char *name)
{
    struct stale_name stale = {dir, strdup(name)};
    publication->may_block = true;
    int err = stale.name ? array_push(&publication->names, stale) : -ENOMEM;
    if (err)
        free(stale.name);
    return err;
}

static struct node *plain_node(const struct publication *publication, uint64_t ino)
{
    return node_find(publication->server, &publication->server->fs->plain, ino);
}

static bool is_cached(void *publication, uint64_t ino)
{
    return plain_node(publication, ino) != NULL;
}

static int note_inode(void *publication, uint64_t ino, bool contents)
{
    return add_inode(publication, plain_node(publication, ino), contents);
}

static int note_name(void *context, uint64_t dir, const char *name)
{
    struct publication *publication = context;
    return add_name(publication, node_id(publication->server, plain_node(publication, dir)), name);
}

int publish_prepare(struct server *server, const struct txn *txn, struct publication **prepared)
{
    struct publication *publication = create(server);
    struct stale_visitor visitor = {note_inode, note_name, is_cached, publication};
    int err = publication ? changes_visit_stale(txn, &visitor) : -ENOMEM;
    if (err || !publication->inodes.count) {
        publish_cancel(publication);
        publication = NULL;
    }
    *prepared = publication;
    return err;
}

static void send_inode(struct server *server, const struct stale_inode *stale)
{
    fuse_lowlevel_notify_inval_inode(server->session, stale->id, stale->contents ? 0 : -1, 0);
}

/* Takes the directory's kernel lock, so the wait has to be visible to publish_watch(). */
static void send_name(struct publication *publication, fuse_ino_t dir, const char *name)
{
    struct server *server = publication->server;
    publication->moved_at = clock_now();
    if (!list_empty(&server->parked))
        server_set_alarm(server, publication->moved_at + STUCK_AFTER);
    store_unlock(server->fs->store);
    fuse_lowlevel_notify_inval_entry(server->session, dir, name, strlen(name));
    store_lock(server->fs->store);
    publication->moved_at = 0;
}

static void send_names(struct publication *publication)
{
    struct server *server = publication->server;
    const struct stale_name *names = publication->names.at;
    if (!list_empty(&publication->link)) {
        for (size_t i = 0; i < publication->names.count; i++)
            send_name(publication, names[i].dir, names[i].name);
        return;
    }
    /* Nobody watches this one, so it need not compete for the mutex after each name. */
    store_unlock(server->fs->store);
    for (size_t i = 0; i < publication->names.count; i++)
        fuse_lowlevel_notify_inval_entry(server->session, names[i].dir, names[i].name,
                                         strlen(names[i].name));
    store_lock(server->fs->store);
}

static void send_inodes(struct publication *publication, bool only_racing)
{
    struct server *server = publication->server;
    store_unlock(server->fs->store);
    for (size_t i = 0; i < publication->inodes.count; i++)
        if (!only_racing || publication->inodes.at[i].racing_in)
            send_inode(server, &publication->inodes.at[i]);
    store_lock(server->fs->store);
}

/*
 * A lookup that was answered before the commit may make its inode after the invalidation. It holds
 * its directory's lock until then, so invalidating any name there, even none, waits for it.
 */
static void outwait_lookups(struct publication *publication)
{
    fuse_ino_t done = 0;
    for (size_t i = 0; i < publication->inodes.count; i++) {
        fuse_ino_t dir = publication->inodes.at[i].racing_in;
        if (dir && dir != done)
            send_name(publication, done = dir, ".");
    }
    if (done)
        send_inodes(publication, true);
}

/* They have pages locked, which invalidating waits for: another worker must answer them. */
static void admit_reads(struct publication *publication)
{
    if (!publication->withholds)
        return;
    publication->withholds = false;
    publication->server->published = true;
    call_wake_parked(publication->server);
    workers_nudge(publication->server);
}

static void admit_opens(struct publication *publication)
{
    list_remove(&publication->link);
    publication->server->published = true;
}

static void carry_out(struct worker *worker, struct publication *publication)
{
    worker_step_aside(worker);
    send_names(publication);
    admit_reads(publication);
    send_inodes(publication, false);
    outwait_lookups(publication);
    admit_opens(publication);
    fuse_req_t req = publication->req;
    publish_cancel(publication);
    if (req)
        durable_reply(worker, req, DURABLE_IOCTL, 0);
}

void publish_commit(struct worker *worker, struct publication *publication, fuse_req_t req)
{
    if (publication && !publication->may_block && publication->inodes.count <= QUICK_INODES_MAX) {
        /* With the mutex held throughout, no open can come between. */
        for (size_t i = 0; i < publication->inodes.count; i++)
            send_inode(worker->server, &publication->inodes.at[i]);
        publish_cancel(publication);
        publication = NULL;
    }
    if (!publication) {
        durable_reply(worker, req, DURABLE_IOCTL, 0);
        return;
    }
    publication->req = req;
    list_insert(&worker->server->publications, &publication->link);
    carry_out(worker, publication);
}

void publish_rollback(struct worker *worker, const struct node *node, const struct entry *unborn)
{
    struct server *server = worker->server;
    struct publication *publication = create(server);
    invalidate_attributes(server, node);
    if (!publication || add_inode(publication, node, true)) {
        publish_cancel(publication);
        invalidate_pages(worker, node, 0, 0);
        return;
    }
    /* Failing these, the stale name leads to -ESTALE, and the kernel then looks again. */
    struct node *dir = unborn ? plain_node(publication, unborn->dir) : NULL;
    if (dir && !add_inode(publication, dir, true))
        add_name(publication, node_id(server, dir), unborn->name);
    list_insert(&server->publications, &publication->link);
    carry_out(worker, publication);
}

static void run_later(struct job *job, struct worker *worker)
{
    carry_out(worker, container_of(job, struct publication, job));
}

static void defer(struct publication *publication)
{
    publication->job.run = run_later;
    workers_add_job(publication->server, &publication->job);
}

/* A new publication takes over what needs no directory. The old one's worker goes on waiting. */
static void unstick(struct publication *stuck)
{
    struct server *server = stuck->server;
    struct publication *rest = create(server);
    if (!rest || array_reserve(&rest->inodes, stuck->inodes.count)) {
        publish_cancel(rest);
        return;
    }
    for (size_t i = 0; i < stuck->inodes.count; i++)
        rest->inodes.at[rest->inodes.count++] =
            (struct stale_inode){stuck->inodes.at[i].id, 0, stuck->inodes.at[i].contents};
    if (wire_expire_all_names(server)) {
        rest->req = stuck->req;
        stuck->req = NULL;
    }
    list_insert(&server->publications, &rest->link);
    admit_opens(stuck);
    defer(rest);
}

static bool holds_plain_directory(const struct call *call)
{
    return call->holds_directory && call_is_plain(call);
}

static bool is_withheld(const struct call *call)
{
    return call->wait == WAIT_FOR_NAMES;
}

uint64_t publish_watch(struct server *server)
{
    if (list_empty(&server->publications))
        return NEVER;
    bool holds_directory = call_any_parked(server, holds_plain_directory);
    if (!holds_directory && !call_any_parked(server, is_withheld))
        return NEVER;
    uint64_t patience = holds_directory ? STUCK_AFTER : STUCK_ON_READS_AFTER;
    uint64_t now = clock_now();
    list_each (publication, &server->publications, struct publication, link)
        if (publication->moved_at && publication->moved_at + patience <= now)
            unstick(publication);
    return now + STUCK_AFTER / 4;
}

bool publish_is_crowded(const struct server *server)
{
    return !list_empty(&server->publications) && call_any_parked(server, call_waits_for_commit);
}

bool publish_withholds_data(const struct server *server)
{
    list_each (publication, &server->publications, struct publication, link)
        if (publication->withholds)
            return true;
    return false;
}

void invalidate_attributes(struct server *server, const struct node *node)
{
    send_inode(server, &(struct stale_inode){.id = node_id(server, node)});
}

void invalidate_pages(struct worker *worker, const struct node *node, uint64_t offset, size_t size)
{
    struct server *server = worker->server;
    fuse_ino_t id = node_id(server, node);
    worker_step_aside(worker);
    store_unlock(server->fs->store);
    fuse_lowlevel_notify_inval_inode(server->session, id, (off_t)offset, (off_t)size);
    store_lock(server->fs->store);
}

void invalidate_name_later(struct server *server, const struct node *dir, const char *name)
{
    struct publication *publication = create(server);
    if (publication && !add_name(publication, node_id(server, dir), name))
        defer(publication);
    else
        publish_cancel(publication);
}

int publish_flush_mappings(struct worker *worker, const struct view *view)
{
    struct server *server = worker->server;
    if (list_empty(&server->mappable))
        return 0;
    struct publication *publication = create(server);
    int err = publication ? 0 : -ENOMEM;
    list_each (handle, &server->mappable, struct handle, mappable)
        if (!err && handle->node->view == view)
            err = add_inode(publication, handle->node, true);
    /* Invalidating a dirty page writes it first, and waits for that. */
    if (!err && publication->inodes.count) {
        worker_step_aside(worker);
        send_inodes(publication, false);
    }
    publish_cancel(publication);
    return err;
}

/* Dropping the view's name makes the kernel forget all of it that is not in use. */
static int add_view_name(struct publication *publication, const struct view *view, const char *name)
{
    const struct node *root = node_find(publication->server, view, ROOT_INO);
    return root && !view_is_open(view) ? add_name(publication, root->found_in, name) : 0;
}

static bool has_open_files(const struct view *view)
{
    list_each (node, &view->cached, struct node, in_view)
        if (node->opens && node->opened)
            return true;
    return false;
}

/* One publication, and so one worker, serves all the views that end before it runs. */
static struct publication *next_sweep(struct server *server)
{
    if (!server->sweep && (server->sweep = create(server)))
        server_set_alarm(server, server->sweep_at = clock_now() + SWEEP_AFTER);
    return server->sweep;
}

void publish_retire_view(struct server *server, struct view *view, const char *name, bool at_once)
{
    if (list_empty(&view->cached))
        return;
    char id[24];
    if (!name)
        snprintf(id, sizeof(id), "%" PRIu64, view->txn->id);
    bool urgent = at_once && has_open_files(view);
    struct publication *publication = urgent ? create(server) : next_sweep(server);
    int err = publication ? add_view_name(publication, view, name ? name : id) : -ENOMEM;
    list_each (node, &view->cached, struct node, in_view) {
        if (at_once)
            invalidate_attributes(server, node);
        /* No later open keeps the cache, so only those already open can reach the pages. */
        struct stale_inode stale = {.id = node_id(server, node), .contents = node->opens > 0};
        if (!err && (stale.contents || node->ino == ROOT_INO))
            err = array_push(&publication->inodes, stale);
    }
    if (publication && urgent)
        defer(publication);
}

uint64_t publish_sweep(struct server *server, uint64_t now)
{
    if (!server->sweep)
        return NEVER;
    if (now < server->sweep_at)
        return server->sweep_at;
    defer(server->sweep);
    server->sweep = NULL;
    return NEVER;
}
