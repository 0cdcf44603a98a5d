#include "fs/fuse/locks/record_locks.h"

#include <unistd.h>

#include "fs/fuse/caches/spare_name.h"
#include "fs/fuse/kernel/process.h"
#include "fs/fuse/locks/flocks.h"
#include "fs/fuse/locks/ranges.h"
#include "fs/ops/attr.h"
#include "fs/views/access.h"
#include "fs/views/changes.h"
#include "fs/views/session.h"

#define PASS_INTERVAL (5 * MILLISECOND)
#define PASS_PATIENCE SECOND

/* A file in one view, as the errand has it open. */
struct side {
    uint64_t txn; /* 0 for the plain view */
    int fd;
    bool is_open; /* by programs, still */
    bool writable, tried_writing;
    struct ranges theirs;
};

struct shared_file {
    struct list link;
    uint64_t ino;
    ARRAY(struct side) sides; /* the errand's own */
    bool taken;               /* for commits, by the last pass */
    pid_t holder;             /* who kept it from that, or 0 */
};

/* A commit's need for a file. */
struct need {
    struct list link;
    const struct view *view;
    struct shared_file *file;
};

struct record_locks {
    struct errand errand;
    bool running, hurried, awaited;
    struct list files, needs;
    uint64_t begun, finished; /* passes */
};

/* The errand. */

static void note_open(struct shared_file *file, uint64_t txn)
{
    for (size_t i = 0; i < file->sides.count; i++) {
        if (file->sides.at[i].txn == txn) {
            file->sides.at[i].is_open = true;
            return;
        }
    }
    (void)array_push(&file->sides, (struct side){txn, -1, true});
}

static bool is_open_in(const struct server *server, const struct view *view, uint64_t ino)
{
    return !list_empty(&view->cached) && view_shares_locks(view) &&
           node_is_open_by_users(node_find(server, view, ino));
}

/* Returns in how many views it is open. */
static size_t find_sides(const struct server *server, struct shared_file *file)
{
    for (size_t i = 0; i < file->sides.count; i++)
        file->sides.at[i].is_open = false;
    size_t count = is_open_in(server, &server->fs->plain, file->ino);
    if (count)
        note_open(file, 0);
    list_each (view, &server->fs->views, struct view, link) {
        if (is_open_in(server, view, file->ino)) {
            note_open(file, view->txn->id);
            count++;
        }
    }
    return count;
}

static void close_sides(struct shared_file *file, bool all)
{
    size_t kept = 0;
    for (size_t i = 0; i < file->sides.count; i++) {
        const struct side *side = &file->sides.at[i];
        if (side->is_open && !all)
            file->sides.at[kept++] = *side;
        else if (side->fd >= 0)
            errand_close(side->fd);
    }
    file->sides.count = kept;
}

/* An exclusive lock takes that. It would keep a program from being started. */
static void open_for_writing(struct errand *errand, uint64_t ino, struct side *side)
{
    struct statx st;
    if (side->tried_writing || statx(side->fd, "", AT_EMPTY_PATH, STATX_MODE, &st) ||
        (st.stx_mode & (S_IXUSR | S_IXGRP | S_IXOTH)))
        return;
    side->tried_writing = true;
    int fd = spare_name_open(errand, (struct spare_name){side->txn, ino}, O_RDWR | O_NONBLOCK);
    if (fd < 0)
        return;
    errand_close(side->fd);
    side->fd = fd;
    side->writable = true;
}

/* Without the mutex. Returns whether the plain side is taken, or need not be. */
static bool mirror(struct errand *errand, struct shared_file *file, bool needed, pid_t *holder)
{
    struct side *sides = file->sides.at;
    for (size_t i = 0; i < file->sides.count; i++) {
        if (sides[i].fd < 0)
            sides[i].fd = spare_name_open(errand, (struct spare_name){sides[i].txn, file->ino},
                                          O_RDONLY | O_NONBLOCK);
        ranges_read(sides[i].fd, &sides[i].theirs);
    }
    bool taken = true;
    for (size_t i = 0; i < file->sides.count; i++) {
        struct ranges others = {0};
        for (size_t j = 0; j < file->sides.count; j++)
            if (j != i)
                ranges_add(&others, &sides[j].theirs);
        bool takes = needed && !sides[i].txn;
        if (takes || ranges_have_exclusive(&others))
            open_for_writing(errand, file->ino, &sides[i]);
        if (takes)
            taken = ranges_take_all(sides[i].fd, sides[i].writable, holder);
        if (!takes || !taken)
            ranges_hold(sides[i].fd, sides[i].writable, &others);
    }
    return taken;
}

static bool is_needed(const struct record_locks *locks, const struct shared_file *file)
{
    list_each (need, &locks->needs, struct need, link)
        if (need->file == file)
            return true;
    return false;
}

static void free_file(struct shared_file *file)
{
    array_free(&file->sides);
    free(file);
}

static void tend(struct record_locks *locks, struct shared_file *file)
{
    struct errand *errand = &locks->errand;
    struct store *store = errand->server->fs->store;
    bool needed = is_needed(locks, file);
    bool stays = find_sides(errand->server, file) > 1 || needed;
    pid_t holder = 0;
    file->taken &= needed;
    if (!stays)
        list_remove(&file->link);
    store_unlock(store);
    close_sides(file, !stays);
    bool taken = mirror(errand, file, needed, &holder);
    store_lock(store);
    file->taken = taken && needed;
    file->holder = holder;
    if (!stays)
        free_file(file);
}

/* Its descriptors go with it. */
static void run(struct errand *errand)
{
    struct record_locks *locks = container_of(errand, struct record_locks, errand);
    while (!list_empty(&locks->files) && !errand_must_end(errand)) {
        locks->begun++;
        locks->hurried = false;
        list_each (file, &locks->files, struct shared_file, link)
            tend(locks, file);
        locks->finished = locks->begun;
        if (locks->awaited)
            errand_stir(errand);
        locks->awaited = locks->hurried;
        if (!locks->hurried && !list_empty(&locks->files))
            errands_sleep(errand->server, clock_now() + PASS_INTERVAL);
    }
    list_each (file, &locks->files, struct shared_file, link)
        file->sides.count = 0;
    locks->running = false;
    errand_stir(errand);
}

/* Those who wait for it. */

struct record_locks *record_locks_create(void)
{
    struct record_locks *locks = calloc(1, sizeof(*locks));
    if (locks) {
        locks->errand = (struct errand){run, spare_name_serve};
        list_init(&locks->files);
        list_init(&locks->needs);
    }
    return locks;
}

void record_locks_stop(struct server *server)
{
    list_each (file, &server->record_locks->files, struct shared_file, link)
        free_file(file);
}

static struct shared_file *find_file(const struct record_locks *locks, uint64_t ino)
{
    list_each (file, &locks->files, struct shared_file, link)
        if (file->ino == ino)
            return file;
    return NULL;
}

/* NULL if out of memory. */
static struct shared_file *share(struct record_locks *locks, uint64_t ino)
{
    struct shared_file *file = find_file(locks, ino);
    if (!file && (file = calloc(1, sizeof(*file)))) {
        file->ino = ino;
        list_insert(&locks->files, &file->link);
    }
    return file;
}

static bool has_passed(const struct call *call)
{
    const struct record_locks *locks = call->server->record_locks;
    return !locks->running || locks->finished >= call->lock_pass;
}

static uint64_t pass_due(const struct call *call)
{
    (void)call;
    return clock_now() + PASS_PATIENCE;
}

/* 0 if there can be no errand. */
static int await_pass(struct call *call)
{
    static const struct wait wait = {has_passed, .due = pass_due};
    struct record_locks *locks = call->server->record_locks;
    if (!locks->running && (locks->errand.root < 0 || errand_start(call->server, &locks->errand)))
        return 0;
    locks->running = locks->awaited = locks->hurried = true;
    errands_wake(call->server);
    call->lock_pass = locks->begun + 1;
    return call_wait(call, &wait);
}

/* Programs that begin transactions themselves leave it to those to keep each other apart. */
static bool is_open_elsewhere(const struct server *server, const struct node *node)
{
    const struct txn *txn = node->view->txn;
    if (txn && is_open_in(server, &server->fs->plain, node->ino))
        return true;
    list_each (view, &server->fs->views, struct view, link)
        if (view != node->view && view->txn &&
            (!txn || txn->options.yields || view->txn->options.yields) &&
            is_open_in(server, view, node->ino))
            return true;
    return false;
}

static void note_onlooker(struct call *call)
{
    uid_t uid = call->op.caller.uid;
    struct handle *handle = call->handle;
    if (call_by_manager(call) || !call_is_plain(call) || handle->by_onlooker)
        return;
    struct op op = op_in(call->op.view, call->op.caller);
    struct inode inode;
    handle->by_onlooker = !fs_getattr(&op, call->node->ino, &inode) && inode.uid != uid &&
                          op_check_access(&op, &inode, W_OK);
    call->node->onlookers += handle->by_onlooker;
}

int record_locks_admit_open(struct call *call)
{
    note_onlooker(call);
    struct record_locks *locks = call->server->record_locks;
    const struct node *node = call->node;
    if (call->lock_pass || !view_shares_locks(node->view) ||
        !(is_open_elsewhere(call->server, node) || find_file(locks, node->ino)))
        return 0;
    return share(locks, node->ino) ? await_pass(call) : -ENOMEM;
}

struct search {
    struct call *call;
    bool added;
};

/* Guests who may only read a file hold up just those who open it as a program that locks would. */
static bool has_heeded_reader(const struct server *server, const struct view *view,
                              const struct node *node)
{
    const struct node *own = node_find(server, view, node->ino);
    return node->opens > node->errand_opens + (own && own->updated ? 0 : node->onlookers);
}

/* One that is open for writing makes the commit wait or lose, and a running one stays as it is. */
static int add_need(const struct txn *txn, uint64_t ino, void *context)
{
    struct search *search = context;
    struct server *server = search->call->server;
    struct record_locks *locks = server->record_locks;
    const struct view *view = search->call->op.view;
    const struct node *node = node_find(server, &server->fs->plain, ino);
    if (!node || !has_heeded_reader(server, view, node) || node->executions ||
        session_find(server->fs, ino) || !changes_touch(txn, ino, ITEM_INLINE, ITEM_MAP))
        return 0;
    list_each (need, &locks->needs, struct need, link)
        if (need->view == view && need->file->ino == ino)
            return 0;
    struct shared_file *file = share(locks, ino);
    struct need *need = file ? malloc(sizeof(*need)) : NULL;
    if (!need)
        return -ENOMEM;
    *need = (struct need){.view = view, .file = file};
    list_insert(&locks->needs, &need->link);
    search->added = true;
    return 0;
}

/* A program does not wait for its own locks. */
static bool find_rival(struct call *call)
{
    const struct record_locks *locks = call->server->record_locks;
    list_each (need, &locks->needs, struct need, link) {
        const struct shared_file *file = need->file;
        if (need->view == call->op.view && !file->taken && locks->running &&
            file->holder != process_of_thread(call->op.caller.pid)) {
            call->rival.ino = file->ino;
            call->rival.pid = file->holder;
            return true;
        }
    }
    return flocks_find_rival(call->server, call->op.view, &call->rival.ino, &call->rival.pid);
}

static uint64_t soon(const struct call *call)
{
    (void)call;
    return clock_now() + PASS_INTERVAL;
}

int record_locks_take(struct call *call)
{
    static const struct wait for_rival = {.due = soon};
    struct server *server = call->server;
    struct txn *txn = call->op.view->txn;
    if (txn->state != TXN_ACTIVE)
        return 0;
    if (find_rival(call)) {
        if (!call->waiting_since ||
            clock_now() < call->waiting_since + server->options.lock_timeout)
            return call_wait(call, &for_rival);
        txn_blame(txn, (struct resource){item_key(call->rival.ino, RESOURCE_TREE, 0)}, 0, NULL);
        txn->doom.other_pid = call->rival.pid;
        txn->doom.told = true;
        return txn_doom(txn, DOOM_TIMEOUT);
    }
    struct search search = {call};
    int err = changes_each_inode(txn, add_need, &search);
    return err || !search.added ? err : await_pass(call);
}

void record_locks_release(struct server *server, const struct view *view)
{
    struct record_locks *locks = server->record_locks;
    list_each (need, &locks->needs, struct need, link) {
        if (need->view != view)
            continue;
        list_remove(&need->link);
        free(need);
        locks->hurried = true;
        errands_wake(server);
    }
}
