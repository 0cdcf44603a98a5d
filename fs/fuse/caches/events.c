#include "fs/fuse/caches/events.h"

#include <linux/fuse.h>
#include <unistd.h>

#include "fs/fuse/caches/policy.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/caches/removed_names.h"
#include "fs/fuse/caches/spare_name.h"
#include "fs/ops/attr.h"
#include "fs/ops/dir.h"
#include "fs/views/path.h"

/* Under a stream of commits it takes a fiftieth of the time, unless events would wait too long. */
#define REST_PER_WORK 49
#define REST_MAX SECOND
#define APPLY_PATIENCE (100 * MILLISECOND)
#define TRIES_MAX 8
#define TIME_TO_WATCH (10 * MILLISECOND) /* for a watcher that has heard of a directory */
#define HEARING_MAX (500 * MILLISECOND)
#define GHOST_INO (UINT64_MAX - 1) /* stands for whatever a name that has gone led to */

/* What the errand is pretending. */
enum pretence {
    PRETENDS_NOTHING,
    PRETENDS_ABSENT,
    PRETENDS_PRESENT,
};

struct events {
    struct errand errand;
    bool running;
    struct list queue;
    struct table by_name;
    const struct event *event; /* in hand */
    enum pretence pretence;
    bool applying; /* the kernel has attributes that a commit must not outdate yet */
    bool awaited;
    bool disturbed; /* a publication came between */

    uint64_t heard_by; /* 0 unless a directory is still to be told of */
    bool hurried;      /* a call waits for that */
};

/* Playing along. */

static int find(const struct server *server, const struct event *event, struct place *place)
{
    struct op op = op_in(&server->fs->plain, (struct caller){0});
    int err = op_start(&op);
    return err ? err : dir_look(&op, event->ino, event->name, place);
}

/*
 * To make a name the kernel drops what it has cached there, which for an open file, or a directory
 * that it knows, would be noticed.
 */
static bool may_remake(const struct server *server, const struct inode *inode)
{
    const struct node *node = node_find(server, &server->fs->plain, inode->ino);
    return S_ISDIR(inode->mode) ? !node : !node_is_open_by_users(node);
}

/* The kernel applies these attributes whatever it has been told meanwhile. */
static int begin_applying(struct events *events)
{
    events->disturbed = publish_is_under_way(events->errand.server);
    events->applying |= !events->disturbed;
    return events->disturbed ? -EAGAIN : 0;
}

static int serve_touch(struct events *events, struct call *call)
{
    struct inode inode;
    struct stat st;
    int err = begin_applying(events);
    if (!err)
        err = fs_getattr(&call->op, call->node->ino, &inode);
    if (err)
        return err;
    node_attributes(call->node, &inode, &st);
    fuse_reply_attr(call->req, &st, 0);
    return 0;
}

static int serve_making(struct events *events, struct call *call, const struct place *place)
{
    if (!place->exists || (call->opcode == FUSE_LOOKUP && !may_remake(call->server, &place->inode)))
        return call->opcode == FUSE_LOOKUP ? ERRAND_AS_USUAL : -EEXIST;
    if (call->opcode == FUSE_LOOKUP)
        return -ENOENT;
    if ((call->attributes.mode ^ place->inode.mode) & S_IFMT)
        return -EEXIST;
    int err = begin_applying(events);
    return err ? err : reply_entry(call, call->op.view, &place->inode, KEEP_NOTHING);
}

static int serve_removal(const struct event *event, struct call *call, const struct place *place)
{
    if (place->exists)
        return ERRAND_AS_USUAL;
    if (call->opcode != FUSE_LOOKUP) {
        fuse_reply_err(call->req, 0);
        return 0;
    }
    struct inode ghost = {
        .ino = GHOST_INO - S_ISDIR(event->type),
        .mode = S_ISDIR(event->type) ? S_IFDIR : S_IFREG,
        .uid = call->server->owner,
        .gid = call->server->group,
        .nlink = 1,
    };
    return reply_entry(call, call->op.view, &ghost, KEEP_NOTHING);
}

static int serve(struct call *call)
{
    struct events *events = container_of(call->errand, struct events, errand);
    const struct event *event = events->event;
    if (call->opcode == FUSE_SETATTR)
        return serve_touch(events, call);
    struct place place;
    if (events->pretence == PRETENDS_NOTHING || call->opcode == FUSE_GETXATTR || !call->name ||
        call->node->ino != event->ino || strcmp(call->name, event->name) != 0 ||
        find(call->server, event, &place))
        return spare_name_serve(call);
    return events->pretence == PRETENDS_ABSENT ? serve_making(events, call, &place)
                                               : serve_removal(event, call, &place);
}

/* Going through the motions. These go without the mutex. */

static void pretend(struct events *events, enum pretence pretence)
{
    struct store *store = events->errand.server->fs->store;
    store_lock(store);
    events->pretence = pretence;
    events->applying = false;
    if (events->awaited)
        errand_stir(&events->errand);
    events->awaited = false;
    store_unlock(store);
}

static bool make(struct events *events, int dir, const char *name, mode_t type)
{
    pretend(events, PRETENDS_ABSENT);
    int failed = S_ISDIR(type)   ? mkdirat(dir, name, 0)
                 : S_ISLNK(type) ? symlinkat(".", dir, name)
                                 : mknodat(dir, name, type, 0);
    pretend(events, PRETENDS_NOTHING);
    return !failed;
}

/* Setting the time of modification alone counts as modifying. Closes the descriptor. */
static void touch(struct events *events, int fd, bool modified)
{
    const struct timespec times[] = {{.tv_nsec = UTIME_OMIT}, {.tv_nsec = UTIME_NOW}};
    if (fd < 0)
        return;
    utimensat(fd, "", modified ? times : NULL, AT_EMPTY_PATH);
    pretend(events, PRETENDS_NOTHING);
    errand_close(fd);
}

static void act_on_present(struct events *events, int dir, const struct event *event, mode_t mode)
{
    bool made = (event->what & CAME) && make(events, dir, event->name, mode & S_IFMT);
    bool written = S_ISREG(mode) && (event->what & (CAME | WRITTEN));
    if (written || !(made || (event->what & NESTED)))
        touch(events, errand_open(dir, event->name, O_PATH), written);
    /* A program cannot be started while it is open for writing. */
    int fd = written && !(mode & (S_IXUSR | S_IXGRP | S_IXOTH))
                 ? errand_open(dir, event->name, O_WRONLY | O_NONBLOCK)
                 : -1;
    if (fd >= 0)
        errand_close(fd);
}

static void act_in(struct events *events, const char *path, const struct event *event, mode_t mode)
{
    int dir = errand_open(events->errand.root, path, O_PATH | O_DIRECTORY);
    if (dir < 0)
        return;
    if (mode) {
        act_on_present(events, dir, event, mode);
    } else {
        pretend(events, PRETENDS_PRESENT);
        unlinkat(dir, event->name, S_ISDIR(event->type) ? AT_REMOVEDIR : 0);
        pretend(events, PRETENDS_NOTHING);
    }
    errand_close(dir);
}

static void enqueue(struct server *server, struct list *collected)
{
    struct events *events = server->events;
    list_each (event, collected, struct event, link) {
        uint64_t hash = link_hash(server->fs->seed, event->ino, event->name);
        struct table_link *same = table_find(&events->by_name, hash);
        if (same) {
            struct event *earlier = container_of(same, struct event, by_name);
            earlier->what |= event->what;
            earlier->type = event->what & WENT ? event->type : earlier->type;
        } else if (events->by_name.count < EVENTS_MAX) {
            list_remove(&event->link);
            list_insert(&events->queue, &event->link);
            table_insert(&events->by_name, &event->by_name, hash);
        }
    }
    event_list_clear(collected);
}

/* Some watchers do not look into a new directory, and go by what they hear once they watch it. */
static void follow_up(struct events *events, uint64_t dir, bool is_announced)
{
    struct server *server = events->errand.server;
    const struct node *node = node_find(server, &server->fs->plain, dir);
    struct list more;
    list_init(&more);
    if (is_announced)
        event_list_announce(server, dir, &more);
    else if (node && node->lookups > 1) /* more than the errand's own */
        event_list_nested(server, dir, &more);
    enqueue(server, &more);
}

/* It goes by how things are now, and so needs no order among the events. */
static void act(struct events *events, const struct event *event)
{
    struct server *server = events->errand.server;
    struct fs *fs = server->fs;
    struct place place;
    if (event->what & ANNOUNCED) {
        follow_up(events, event->ino, false);
        return;
    }
    if (!event->name[0] && node_find(server, &fs->plain, event->ino)) {
        store_unlock(fs->store);
        touch(events, spare_name_open(&events->errand, (struct spare_name){0, event->ino}, O_PATH),
              false);
        store_lock(fs->store);
    }
    if (!event->name[0] || find(server, event, &place) || !(place.exists || (event->what & WENT)))
        return;
    bool is_new = place.exists && may_remake(server, &place.inode);
    char *path = path_committed(fs, event->ino);
    store_unlock(fs->store);
    if (path)
        act_in(events, path, event, place.exists ? place.inode.mode : 0);
    store_lock(fs->store);
    free(path);
    if (place.exists && S_ISDIR(place.inode.mode) && (event->what & CAME) && is_new)
        follow_up(events, place.inode.ino, true);
}

static void act_undisturbed(struct events *events, const struct event *event)
{
    struct server *server = events->errand.server;
    events->event = event;
    events->disturbed = true;
    for (int tries = 0; events->disturbed && tries < TRIES_MAX; tries++) {
        while (publish_is_under_way(server) && !errand_must_end(&events->errand))
            errands_sleep(server, clock_now() + MILLISECOND);
        events->disturbed = false;
        act(events, event);
    }
    events->event = NULL;
}

/* Until `least` in any case. */
static void rest(struct events *events, uint64_t least, uint64_t most)
{
    struct errand *errand = &events->errand;
    while (clock_now() < (events->hurried ? least : MAX(least, most)) && !errand_must_end(errand))
        errands_sleep(errand->server, events->hurried ? least : MAX(least, most));
}

static bool has_directories(const struct list *events)
{
    list_each (event, events, struct event, link)
        if ((event->what & ANNOUNCED) || ((event->what & CAME) && S_ISDIR(event->type)))
            return true;
    return false;
}

/* It locks directories, and so first leaves stale_walks.h a moment to tell who else does. */
static void run(struct errand *errand)
{
    struct events *events = container_of(errand, struct events, errand);
    while (events->by_name.count && !errand_must_end(errand)) {
        size_t left = events->by_name.count;
        rest(events, removed_names_fresh_until(errand->server->removed_names), 0);
        uint64_t began = clock_now();
        for (; left && !errand_must_end(errand); left--) {
            struct event *event = list_first(&events->queue, struct event, link);
            list_remove(&event->link);
            table_remove(&events->by_name, &event->by_name);
            act_undisturbed(events, event);
            free(event);
        }
        uint64_t ended = clock_now();
        if (!has_directories(&events->queue)) {
            if (events->hurried)
                errand_stir(errand);
            events->hurried = false;
            events->heard_by = 0;
        }
        rest(events, events->heard_by ? ended + TIME_TO_WATCH : 0,
             ended + MIN((ended - began) * REST_PER_WORK, REST_MAX));
    }
    events->running = false;
}

struct events *events_create(void)
{
    struct events *events = calloc(1, sizeof(*events));
    if (events) {
        events->errand = (struct errand){run, serve};
        list_init(&events->queue);
    }
    return events;
}

void events_stop(struct server *server)
{
    event_list_clear(&server->events->queue);
    table_clear(&server->events->by_name);
}

void events_raise(struct server *server, struct list *collected)
{
    struct events *events = server->events;
    if (has_directories(collected))
        events->heard_by = clock_now() + HEARING_MAX;
    enqueue(server, collected);
    if (events->by_name.count && !events->running)
        events->running = !errand_start(server, &events->errand);
}

bool events_are_at(const struct server *server, uint64_t dir)
{
    return server->events->event && server->events->event->ino == dir;
}

static bool has_applied(const struct call *call)
{
    return !call->server->events->applying;
}

static uint64_t applied_by(const struct call *call)
{
    (void)call;
    return clock_now() + APPLY_PATIENCE;
}

int events_admit_commit(struct call *call)
{
    static const struct wait wait = {has_applied, .due = applied_by};
    if (has_applied(call) || !txn_has_changes(call->op.view->txn))
        return 0;
    call->server->events->awaited = true;
    return call_wait(call, &wait);
}

static bool is_heard(const struct call *call)
{
    return clock_now() >= call->server->events->heard_by;
}

static uint64_t heard_by(const struct call *call)
{
    return call->server->events->heard_by;
}

int events_await_directories(struct call *call)
{
    static const struct wait wait = {is_heard, .due = heard_by, .is_harmless = true};
    if (is_heard(call) || !call->server->events->running)
        return 0;
    call->server->events->hurried = true;
    errands_wake(call->server);
    return call_wait(call, &wait);
}
