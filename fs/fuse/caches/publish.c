#include "fs/fuse/caches/publish.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/moved_dirs.h"
#include "fs/fuse/caches/open_files.h"
#include "fs/fuse/caches/removed_names.h"
#include "fs/fuse/kernel/attachment.h"
#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/durable.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/records/entry.h"
#include "fs/views/changes.h"
#include "fs/views/session.h"
#include "fs/views/view.h"

#define STUCK_AFTER (100 * MILLISECOND)
/* Where the cause is less sure, or the cure is to fail a call. */
#define SURELY_STUCK_AFTER SECOND
/* Any name would do, but "." and "..", for which some kernels take no lock. */
#define UNLIKELY_NAME "\x01"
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
    const struct view *view; /* that goes stale */
    struct list link;        /* on `under_way`, or on no list */
    struct job job;
    ARRAY(struct stale_inode) inodes;
    ARRAY(struct stale_name) names;
    struct open_files files;
    dir_list dirs;                 /* that the kernel knows, and that lose a name */
    ARRAY(struct node *) programs; /* that are running, and whose data changes */
    struct view *before;           /* for those; or NULL */
    const struct txn *txn;         /* until it commits */
    fuse_req_t req;                /* to answer at the end, or NULL */
    bool may_block;                /* on a lock that the kernel holds for a request */
    bool withholds;                /* the new data of files that are open */
    bool doubts;                   /* its names may well be right */
    bool redirects;                /* takes the name of a directory or a symbolic link */
    uint64_t moved_at;             /* when it began on the name that it is at, or 0 */
    fuse_ino_t at_dir;
};

struct publications {
    struct list under_way;     /* those that opens are held back for */
    struct publication *sweep; /* of ended views: waits for `sweep_at`. Or NULL */
    uint64_t sweep_at;
};

struct publications *publications_create(void)
{
    struct publications *publications = calloc(1, sizeof(*publications));
    if (publications)
        list_init(&publications->under_way);
    return publications;
}

bool publish_is_under_way(const struct server *server)
{
    return !list_empty(&server->publications->under_way);
}

static bool have_all_ended(const struct call *call)
{
    return !publish_is_under_way(call->server);
}

static const struct wait for_end = {have_all_ended, .for_commit = true};

int publish_admit_open(struct call *call)
{
    return have_all_ended(call) ? 0 : call_wait(call, &for_end);
}

/* The names must be true by then, and the file's size. */
static bool may_read(const struct call *call)
{
    list_each (publication, &call->server->publications->under_way, struct publication, link)
        if (publication->withholds)
            return false;
    return !call->node->outgrown;
}

static const struct wait for_names = {may_read, .for_commit = true, .holds_pages = true};

int publish_admit_read(struct call *call)
{
    return may_read(call) ? 0 : call_wait(call, &for_names);
}

static bool is_held_back(const struct call *call)
{
    return call->wait->for_commit;
}

static struct publication *create(struct server *server)
{
    struct publication *publication = calloc(1, sizeof(*publication));
    if (publication) {
        publication->server = server;
        publication->view = &server->fs->plain;
        list_init(&publication->link);
    }
    return publication;
}

static void clear(struct publication *publication)
{
    for (size_t i = 0; i < publication->names.count; i++)
        free(publication->names.at[i].name);
    array_free(&publication->names);
    array_free(&publication->inodes);
    array_free(&publication->dirs);
    array_free(&publication->programs);
}

static void hold_opens(struct publication *publication)
{
    if (!list_empty(&publication->link))
        return;
    list_insert(&publication->server->publications->under_way, &publication->link);
    parking_count_watchers(publication->server, 1);
}

static void admit_opens(struct publication *publication)
{
    if (list_empty(&publication->link))
        return;
    list_remove(&publication->link);
    parking_count_watchers(publication->server, -1);
    parking_stir(publication->server);
}

void publish_cancel(struct publication *publication)
{
    if (!publication)
        return;
    admit_opens(publication);
    clear(publication);
    open_files_free(publication->server, &publication->files);
    view_release(publication->before);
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

static struct node *cached_node(const struct publication *publication, uint64_t ino)
{
    return node_find(publication->server, publication->view, ino);
}

static bool is_cached(void *publication, uint64_t ino)
{
    return cached_node(publication, ino) != NULL;
}

static bool is_rewritten_program(const struct publication *publication, const struct node *node)
{
    return node->executions && changes_touch(publication->txn, node->ino, ITEM_INLINE, ITEM_MAP);
}

/* It would crash, so it keeps its inode and its version, and its names get a new inode. */
static int note_program(struct publication *publication, struct node *node)
{
    struct overlay committed = fs_committed(node->view->fs);
    struct entry link;
    int err = array_push(&publication->programs, node);
    for (uint64_t position = 0;
         !err && !(err = link_seek(&committed, node->ino, &position, &link));) {
        const struct node *dir = cached_node(publication, link.dir);
        err = dir ? add_name(publication, node_id(publication->server, dir), link.name) : 0;
    }
    return err == -ENOENT ? 0 : err;
}

/* One that is being written would make the commit wait, or lose. */
static int note_open_file(void *context, uint64_t ino, bool contents)
{
    struct publication *publication = context;
    struct node *node = cached_node(publication, ino);
    if (!contents || !node->opens || !node->opened || session_find(node->view->fs, ino) ||
        is_rewritten_program(publication, node))
        return 0;
    return open_files_add(&publication->files, node);
}

static int note_inode(void *context, uint64_t ino, bool contents)
{
    struct publication *publication = context;
    struct node *node = cached_node(publication, ino);
    if (contents && is_rewritten_program(publication, node))
        return note_program(publication, node);
    if (!open_files_emptied(&publication->files, node))
        return add_inode(publication, node, contents);
    publication->may_block = publication->withholds = true;
    return 0;
}

static bool is_last_name(const struct publication *publication, fuse_ino_t dir, const char *name)
{
    size_t count = publication->names.count;
    return count && publication->names.at[count - 1].dir == dir &&
           !strcmp(publication->names.at[count - 1].name, name);
}

static int note_name(void *context, const struct entry *entry, bool goes)
{
    struct publication *publication = context;
    fuse_ino_t dir = node_id(publication->server, cached_node(publication, entry->dir));
    if (!goes && is_last_name(publication, dir, entry->name))
        return 0;
    int err = add_name(publication, dir, entry->name);
    if (publication->view->txn)
        return err;
    if (!err && goes && S_ISDIR(entry->type) && cached_node(publication, entry->ino))
        err = array_push(&publication->dirs, entry->ino);
    publication->redirects |= goes && (S_ISDIR(entry->type) || S_ISLNK(entry->type));
    return err;
}

static int note_stale(struct publication *publication, const struct txn *txn)
{
    clear(publication);
    publication->txn = txn;
    return changes_visit_stale(
        txn, &(struct stale_visitor){note_inode, note_name, is_cached, publication});
}

/* Opens are held back from here on. The mutex is let go, so what is stale must be noted afresh. */
static int empty_open_files(struct call *call, struct publication *publication)
{
    const struct txn *txn = call->op.view->txn;
    int err = changes_visit_stale(
        txn, &(struct stale_visitor){note_open_file, NULL, is_cached, publication});
    if (err)
        return err;
    publication->withholds = false; /* reads get the old version until the commit */
    hold_opens(publication);
    open_files_empty(call->worker, &publication->files);
    return note_stale(publication, txn);
}

int publish_prepare(struct call *call, struct publication **prepared)
{
    struct server *server = call->server;
    const struct txn *txn = call->op.view->txn;
    *prepared = NULL;
    /* Those who are held back go first. */
    if (publish_is_under_way(server) && txn_has_changes(txn) && parking_has(server, is_held_back))
        return call_wait(call, &for_end);
    struct publication *publication = create(server);
    int err = publication ? note_stale(publication, txn) : -ENOMEM;
    if (!err && publication->withholds)
        err = empty_open_files(call, publication);
    if (!err && publication->redirects)
        err = retry_await_walks(call);
    if (!err && publication->redirects)
        removed_names_note(server, txn);
    if (!err && publication->programs.count)
        err = view_retain_newest(server->fs, &publication->before);
    if (err || !(publication->inodes.count || publication->files.all.count || publication->before))
        publish_cancel(publication);
    else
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
    publication->at_dir = dir;
    if (!parking_is_empty(server))
        alarm_set(server, publication->moved_at + STUCK_AFTER);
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
    for (size_t i = 0; i < publication->names.count; i++) {
        if (publication->doubts)
            wire_expire_name(server, names[i].dir, names[i].name);
        else
            fuse_lowlevel_notify_inval_entry(server->session, names[i].dir, names[i].name,
                                             strlen(names[i].name));
    }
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
            send_name(publication, done = dir, UNLIKELY_NAME);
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
    parking_stir(publication->server);
    parking_wake(publication->server);
    workers_nudge(publication->server);
}

static void carry_out(struct worker *worker, struct publication *publication)
{
    worker_step_aside(worker);
    struct moved_dirs *moved = moved_dirs_lift(publication->server, &publication->dirs);
    send_names(publication);
    admit_reads(publication);
    open_files_stretch(publication->server, &publication->files);
    send_inodes(publication, false);
    outwait_lookups(publication);
    moved_dirs_land(moved);
    fuse_req_t req = publication->req;
    publish_cancel(publication);
    if (req)
        durable_reply(worker, req, DURABLE_IOCTL, 0);
}

void publish_commit(struct worker *worker, struct publication *publication, fuse_req_t req)
{
    if (publication && !publication->may_block && !publication->before &&
        publication->inodes.count <= QUICK_INODES_MAX) {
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
    for (size_t i = 0; i < publication->programs.count; i++)
        node_move(worker->server, publication->programs.at[i], publication->before);
    hold_opens(publication);
    open_files_committed(worker->server, &publication->files);
    carry_out(worker, publication);
}

static int note_inode_within(void *publication, uint64_t ino, bool contents)
{
    return add_inode(publication, cached_node(publication, ino), contents);
}

int publish_prepare_within(struct server *server, const struct view *view, const struct txn *txn,
                           struct publication **prepared)
{
    struct publication *publication = create(server);
    if (!publication)
        return -ENOMEM;
    publication->view = view;
    int err = changes_visit_stale(
        txn, &(struct stale_visitor){note_inode_within, note_name, is_cached, publication});
    if (err)
        publish_cancel(publication);
    else
        *prepared = publication;
    return err;
}

void publish_within(struct worker *worker, struct publication *publication)
{
    if (publication->inodes.count)
        carry_out(worker, publication);
    else
        publish_cancel(publication);
}

void publish_rollback(struct worker *worker, const struct node *node, const struct entry *unborn)
{
    struct server *server = worker->server;
    struct publication *publication = create(server);
    node_expire_attributes(server, node);
    if (!publication || add_inode(publication, node, true)) {
        publish_cancel(publication);
        invalidate_pages(worker, node, 0, 0);
        return;
    }
    /* Failing these, the stale name leads to -ESTALE, and the kernel then looks again. */
    struct node *dir = unborn ? cached_node(publication, unborn->dir) : NULL;
    if (dir && !add_inode(publication, dir, true))
        add_name(publication, node_id(server, dir), unborn->name);
    hold_opens(publication);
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

/* That would detach every mount inside. */
static bool may_expire_all_names(const struct server *server)
{
    return server->kernel->expires_all_names && !attachment_has_mounts_inside(server);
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
    rest->files = stuck->files;
    stuck->files = (struct open_files){0};
    if (may_expire_all_names(server) && wire_expire_all_names(server)) {
        rest->req = stuck->req;
        stuck->req = NULL;
    }
    hold_opens(rest);
    admit_opens(stuck);
    defer(rest);
}

static bool is_withheld(const struct call *call)
{
    return call->wait == &for_names;
}

/*
 * The directory's holder may be a call that waits for a transaction, or be queued in the kernel
 * behind one. Rarely it has faulted on a page, and waits for a read that is held back.
 */
static void free_directory(struct publication *stuck, uint64_t stuck_for)
{
    struct server *server = stuck->server;
    if (stuck_for < STUCK_AFTER)
        return;
    bool can_expire = may_expire_all_names(server);
    bool is_direct = parking_holds(server, stuck->at_dir);
    if (stuck_for < (is_direct && can_expire ? STUCK_AFTER : SURELY_STUCK_AFTER))
        return;
    if (can_expire || !parking_holds(server, 0)) {
        unstick(stuck);
        return;
    }
    parking_expire_holders(server, is_direct ? stuck->at_dir : 0);
    stuck->moved_at = clock_now(); /* those behind them need time to finish too */
}

uint64_t publish_watch(struct server *server)
{
    if (!publish_is_under_way(server))
        return NEVER;
    bool may_stick = parking_holds(server, 0) || parking_has(server, is_withheld);
    uint64_t now = clock_now();
    uint64_t next = may_stick ? now + STUCK_AFTER / 4 : NEVER;
    list_each (publication, &server->publications->under_way, struct publication, link) {
        uint64_t due = open_files_watch(server, &publication->files);
        next = MIN(next, due);
        if (may_stick && publication->moved_at)
            free_directory(publication, now - publication->moved_at);
    }
    return next;
}

void publish_name_later(struct server *server, const struct node *dir, const char *name)
{
    struct publication *publication = create(server);
    if (publication)
        publication->doubts = true;
    if (publication && !add_name(publication, node_id(server, dir), name))
        defer(publication);
    else
        publish_cancel(publication);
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
    if (!server->publications->sweep && (server->publications->sweep = create(server)))
        alarm_set(server, server->publications->sweep_at = clock_now() + SWEEP_AFTER);
    return server->publications->sweep;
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
            node_expire_attributes(server, node);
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
    if (!server->publications->sweep)
        return NEVER;
    if (now < server->publications->sweep_at)
        return server->publications->sweep_at;
    defer(server->publications->sweep);
    server->publications->sweep = NULL;
    return NEVER;
}
