#include "fs/fuse/caches/publication.h"

#include "fs/fuse/kernel/attachment.h"
#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/views/view.h"

#define STUCK_AFTER (100 * MILLISECOND)
/* Where the cause is less sure, or the cure is to fail a call. */
#define SURELY_STUCK_AFTER SECOND
/* Any name would do, but "." and "..", for which some kernels take no lock. */
#define UNLIKELY_NAME "\x01"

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

bool publish_is_waiting_at(const struct server *server, const struct node *dir, const char *name)
{
    list_each (publication, &server->publications->under_way, struct publication, link) {
        const struct stale_name *names = publication->names.at;
        bool is_there = publication->moved_at && publication->at_dir == dir->id;
        for (size_t i = 0; is_there && i < publication->names.count; i++)
            if (names[i].dir == dir->id && !strcmp(names[i].name, name))
                return true;
    }
    return false;
}

static bool may_open(const struct call *call)
{
    list_each (publication, &call->server->publications->under_way, struct publication, link) {
        const struct write_set *writes = publication->writes;
        if (!writes || writes->reroutes || publication->links_left ||
            write_set_has(writes, call->node->ino))
            return false;
    }
    return true;
}

static const struct wait for_file = {may_open, .for_commit = true};

int publish_admit_open(struct call *call)
{
    return may_open(call) ? 0 : call_wait(call, &for_file);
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

struct publication *publication_create(struct server *server)
{
    struct publication *publication = calloc(1, sizeof(*publication));
    if (publication) {
        publication->server = server;
        publication->view = &server->fs->plain;
        list_init(&publication->link);
    }
    return publication;
}

void publication_clear(struct publication *publication)
{
    for (size_t i = 0; i < publication->names.count; i++)
        free(publication->names.at[i].name);
    array_free(&publication->names);
    publication->links_left = 0;
    array_free(&publication->inodes);
    array_free(&publication->dirs);
    array_free(&publication->programs);
}

void publication_hold_opens(struct publication *publication)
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
    publication_clear(publication);
    open_files_free(publication->server, &publication->files);
    view_release(publication->before);
    free(publication);
}

int publication_add_inode(struct publication *publication, const struct node *node, bool contents)
{
    struct stale_inode stale = {node->id, node->settled ? 0 : node->found_in, contents};
    /* Only through a descriptor can a page be locked. */
    publication->may_block |= stale.racing_in || (contents && node->opens);
    publication->withholds |= contents && node->opens && node->opened;
    return array_push(&publication->inodes, stale);
}

int publication_add_name(struct publication *publication, fuse_ino_t dir, const char *name)
{
    struct stale_name stale = {dir, strdup(name)};
    publication->may_block = true;
    int err = stale.name ? array_push(&publication->names, stale) : -ENOMEM;
    if (err)
        free(stale.name);
    return err;
}

void publication_send_inode(struct server *server, const struct stale_inode *stale)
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

static void admit_parked(struct server *server)
{
    parking_stir(server);
    parking_wake(server);
    workers_nudge(server);
}

static void send_names(struct publication *publication)
{
    struct server *server = publication->server;
    const struct stale_name *names = publication->names.at;
    if (!list_empty(&publication->link)) {
        for (size_t i = 0; i < publication->names.count; i++) {
            send_name(publication, names[i].dir, names[i].name);
            if (publication->links_left && !--publication->links_left)
                admit_parked(server);
        }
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
            publication_send_inode(server, &publication->inodes.at[i]);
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
    admit_parked(publication->server);
}

void publication_carry_out(struct worker *worker, struct publication *publication)
{
    worker_step_aside(worker);
    struct moved_dirs *moved = moved_dirs_lift(publication->server, &publication->dirs);
    send_names(publication);
    admit_reads(publication);
    open_files_stretch(publication->server, &publication->files);
    send_inodes(publication, false);
    outwait_lookups(publication);
    moved_dirs_land(moved);
    struct durable_answer answer = publication->answer;
    publish_cancel(publication);
    if (answer.req)
        durable_reply(worker, answer);
}

static void run_later(struct job *job, struct worker *worker)
{
    publication_carry_out(worker, container_of(job, struct publication, job));
}

void publication_defer(struct publication *publication)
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
    struct publication *rest = publication_create(server);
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
        rest->answer = stuck->answer;
        stuck->answer.req = NULL;
    }
    publication_hold_opens(rest);
    admit_opens(stuck);
    publication_defer(rest);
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
