#include "fs/fuse/caches/publish.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/caches/publication.h"
#include "fs/fuse/caches/removed_names.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/records/entry.h"
#include "fs/views/changes.h"
#include "fs/views/session.h"
#include "fs/views/view.h"

#define QUICK_INODES_MAX 64
/* The kernel is made to forget ended views in batches, away from the next transaction. */
#define SWEEP_AFTER (100 * MILLISECOND)

static bool have_all_ended(const struct call *call)
{
    return !publish_is_under_way(call->server);
}

int publish_await_end(struct call *call)
{
    static const struct wait for_end = {have_all_ended, .for_commit = true};
    return have_all_ended(call) ? 0 : call_wait(call, &for_end);
}

static bool is_held_back(const struct call *call)
{
    return call->wait->for_commit;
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
        err = dir ? publication_add_name(publication, dir->id, link.name) : 0;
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
        return publication_add_inode(publication, node, contents);
    publication->may_block = publication->withholds = true;
    return 0;
}

static bool is_last_name(const struct publication *publication, fuse_ino_t dir, const char *name)
{
    size_t count = publication->names.count;
    return count && publication->names.at[count - 1].dir == dir &&
           !strcmp(publication->names.at[count - 1].name, name);
}

static void bring_forward(struct publication *publication)
{
    struct stale_name *names = publication->names.at;
    struct stale_name last = names[publication->names.count - 1];
    names[publication->names.count - 1] = names[publication->links_left];
    names[publication->links_left++] = last;
}

static int note_name(void *context, const struct entry *entry, bool goes)
{
    struct publication *publication = context;
    fuse_ino_t dir = cached_node(publication, entry->dir)->id;
    if (!goes && is_last_name(publication, dir, entry->name))
        return 0;
    int err = publication_add_name(publication, dir, entry->name);
    if (publication->view->txn)
        return err;
    if (!err && goes && S_ISDIR(entry->type) && cached_node(publication, entry->ino))
        err = array_push(&publication->dirs, entry->ino);
    if (!err && goes && S_ISLNK(entry->type) && publication->writes)
        bring_forward(publication);
    publication->redirects |= goes && (S_ISDIR(entry->type) || S_ISLNK(entry->type));
    return err;
}

static int note_stale(struct publication *publication, const struct txn *txn,
                      struct write_set *writes)
{
    publication_clear(publication);
    publication->txn = txn;
    publication->writes = NULL;
    if (write_set_begin(publication->server, writes, txn))
        publication->writes = writes;
    return changes_visit_stale(
        txn, &(struct stale_visitor){note_inode, note_name, is_cached, publication});
}

/* Opens are held back from here on. The mutex is let go, so what is stale must be noted afresh. */
static int empty_open_files(struct call *call, struct publication *publication,
                            struct write_set *writes)
{
    const struct txn *txn = call->op.view->txn;
    int err = changes_visit_stale(
        txn, &(struct stale_visitor){note_open_file, NULL, is_cached, publication});
    if (err)
        return err;
    publication->withholds = false; /* reads get the old version until the commit */
    publication_hold_opens(publication);
    open_files_empty(call->worker, &publication->files);
    return note_stale(publication, txn, writes);
}

int publish_prepare(struct call *call, struct write_set *writes, struct publication **prepared)
{
    struct server *server = call->server;
    const struct txn *txn = call->op.view->txn;
    *prepared = NULL;
    /* Those who are held back go first. */
    if (publish_is_under_way(server) && txn_has_changes(txn) && parking_has(server, is_held_back))
        return publish_await_end(call);
    struct publication *publication = publication_create(server);
    int err = publication ? note_stale(publication, txn, writes) : -ENOMEM;
    if (!err && publication->withholds)
        err = empty_open_files(call, publication, writes);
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

void publish_commit(struct worker *worker, struct publication *publication,
                    struct durable_answer answer)
{
    if (publication && !publication->may_block && !publication->before &&
        publication->inodes.count <= QUICK_INODES_MAX) {
        /* With the mutex held throughout, no open can come between. */
        for (size_t i = 0; i < publication->inodes.count; i++)
            publication_send_inode(worker->server, &publication->inodes.at[i]);
        publish_cancel(publication);
        publication = NULL;
    }
    if (!publication) {
        durable_reply(worker, answer);
        return;
    }
    publication->answer = answer;
    for (size_t i = 0; i < publication->programs.count; i++)
        node_move(worker->server, publication->programs.at[i], publication->before);
    publication_hold_opens(publication);
    open_files_committed(worker->server, &publication->files);
    publication_carry_out(worker, publication);
}

struct publication *publish_begin_within(struct server *server, const struct view *view)
{
    struct publication *publication = publication_create(server);
    if (publication)
        publication->view = view;
    return publication;
}

int publish_add(struct publication *publication, uint64_t ino, const char *name, bool contents)
{
    const struct node *node = cached_node(publication, ino);
    if (!node)
        return 0;
    return name[0] ? publication_add_name(publication, node->id, name)
                   : publication_add_inode(publication, node, contents);
}

static int note_inode_within(void *publication, uint64_t ino, bool contents)
{
    return publish_add(publication, ino, "", contents);
}

int publish_prepare_within(struct server *server, const struct view *view, const struct txn *txn,
                           struct publication **prepared)
{
    struct publication *publication = publish_begin_within(server, view);
    if (!publication)
        return -ENOMEM;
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
        publication_carry_out(worker, publication);
    else
        publish_cancel(publication);
}

void publish_rollback(struct worker *worker, const struct node *node, const struct entry *unborn)
{
    struct server *server = worker->server;
    struct publication *publication = publication_create(server);
    node_expire_attributes(server, node);
    if (!publication || publication_add_inode(publication, node, true)) {
        publish_cancel(publication);
        invalidate_pages(worker, node, 0, 0);
        return;
    }
    /* Failing these, the stale name leads to -ESTALE, and the kernel then looks again. */
    struct node *dir = unborn ? cached_node(publication, unborn->dir) : NULL;
    if (dir && !publication_add_inode(publication, dir, true))
        publication_add_name(publication, dir->id, unborn->name);
    publication_hold_opens(publication);
    publication_carry_out(worker, publication);
}

void publish_name_later(struct server *server, const struct node *dir, const char *name)
{
    struct publication *publication = publication_create(server);
    if (publication)
        publication->doubts = true;
    if (publication && !publication_add_name(publication, dir->id, name))
        publication_defer(publication);
    else
        publish_cancel(publication);
}

/* Dropping the view's name makes the kernel forget all of it that is not in use. */
static int add_view_name(struct publication *publication, const struct view *view, const char *name)
{
    const struct node *root = node_find(publication->server, view, ROOT_INO);
    return root && !view_is_open(view) ? publication_add_name(publication, root->found_in, name)
                                       : 0;
}

static bool has_readable_pages(const struct view *view)
{
    list_each (node, &view->cached, struct node, in_view)
        if (node->readers && node->opened)
            return true;
    return false;
}

/* One publication, and so one worker, serves all the views that end before it runs. */
static struct publication *next_sweep(struct server *server)
{
    if (!server->publications->sweep && (server->publications->sweep = publication_create(server)))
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
    bool urgent = at_once && has_readable_pages(view);
    struct publication *publication = urgent ? publication_create(server) : next_sweep(server);
    int err = publication ? add_view_name(publication, view, name ? name : id) : -ENOMEM;
    list_each (node, &view->cached, struct node, in_view) {
        breath_offer(server->fs->store);
        if (at_once)
            node_expire_attributes(server, node);
        /* No later open keeps the cache, so only those already open can reach the pages. */
        struct stale_inode stale = {.id = node->id, .contents = node->opens > 0};
        if (!err && (stale.contents || node->ino == ROOT_INO))
            err = array_push(&publication->inodes, stale);
    }
    if (publication && urgent)
        publication_defer(publication);
}

uint64_t publish_sweep(struct server *server, uint64_t now)
{
    if (!server->publications->sweep)
        return NEVER;
    if (now < server->publications->sweep_at)
        return server->publications->sweep_at;
    publication_defer(server->publications->sweep);
    server->publications->sweep = NULL;
    return NEVER;
}
