#include "fs/fuse/requests/control_dir.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/fuse/caches/policy.h"
#include "fs/fuse/caches/warm.h"
#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/fuse/requests/reply.h"
#include "fs/history/history.h"
#include "fs/named/named.h"
#include "fs/ops/attr.h"
#include "fs/pactfs_ioctl.h"
#include "fs/records/inode.h"
#include "fs/views/view.h"
#include "pager/snapshot.h"

#define SNAPSHOTS_INO (INO_LIMIT + 1)
#define NO_RESCUED_INO (INO_LIMIT + 2)
#define USERS (UINT64_C(1) << 32)
#define TRANSACTIONS_INO (INO_LIMIT + 3)       /* plus the user's id */
#define HISTORY_INO (TRANSACTIONS_INO + USERS) /* likewise */
#define ENTRIES_INO (HISTORY_INO + USERS)      /* plus the entry's number */
#define BATCH_INO (UINT64_C(1) << 63)          /* plus a number that is new each time */
#define FIRST_POSITION 2                       /* after "." and ".." */
#define NAMED_POSITIONS (UINT64_C(1) << 62)    /* after those of the other transactions */

bool control_dir_has_name(const struct node *dir, const char *name)
{
    return node_is_control(dir) ||
           (dir->ino == ROOT_INO && (dir->view->kind == VIEW_PLAIN || dir->view->txn) &&
            !strcmp(name, PACTFS_CONTROL_DIR));
}

static uid_t user_of(uint64_t ino)
{
    return (uid_t)((ino - TRANSACTIONS_INO) % USERS);
}

void control_dir_attributes(const struct server *server, uint64_t ino, struct inode *inode)
{
    bool personal = ino >= TRANSACTIONS_INO && ino < ENTRIES_INO;
    *inode = (struct inode){
        .ino = ino,
        .mode = S_IFDIR | (personal ? 0500 : 0555),
        .uid = personal ? user_of(ino) : server->owner,
        .gid = server->group,
        .nlink = 1, /* tells find(1) that the subdirectories are not counted */
        .atime = server->started,
        .mtime = server->started,
        .ctime = server->started,
    };
    if (ino >= BATCH_INO)
        inode->mode = S_IFREG | 0666;
}

/* Claiming the root's attributes spares the kernel a request for them. That is not worth a wait. */
static int reply_view_root(struct call *call, struct view *view)
{
    struct inode root;
    int err = -EAGAIN;
    if (view->txn->state == TXN_ACTIVE) {
        struct op op = op_in(view, call->op.caller);
        op.no_wait = true;
        err = fs_getattr(&op, ROOT_INO, &root);
    }
    bool claimed = !err;
    if (err == -EAGAIN)
        err = inode_read(&view->txn->sees, ROOT_INO, &root);
    return err ? err : reply_entry(call, view, &root, claimed ? KEEP_ATTRIBUTES : KEEP_NOTHING);
}

/* 0 unless the name is a number, in its one spelling. */
static uint64_t number_named(const char *name)
{
    char canonical[24];
    uint64_t number = strtoull(name, NULL, 10);
    snprintf(canonical, sizeof(canonical), "%" PRIu64, number);
    return strcmp(canonical, name) != 0 ? 0 : number;
}

/* The view in whose txn/ the call is, unless that is the plain one. */
static const struct view *outer_of(const struct call *call)
{
    return call->op.view->txn ? call->op.view : NULL;
}

static int look_up_named(struct call *call, uid_t uid)
{
    struct named *named = outer_of(call) ? NULL : named_find(call->server->fs, call->name);
    struct view *view;
    if (!named || (uid != 0 && uid != named->header.uid))
        return named ? -EACCES : -ENOENT;
    int err = named_open(named, &view);
    return err ? err : reply_view_root(call, view);
}

static int look_up_transaction(struct call *call)
{
    uid_t uid = user_of(call->node->ino);
    struct view *view = view_find(call->server->fs, number_named(call->name));
    if (!view)
        return look_up_named(call, uid);
    if (view->outer != outer_of(call))
        return -ENOENT;
    int err = view_admits(view, uid) ? warm_admit(call, view) : -EACCES;
    return err ? err : reply_view_root(call, view);
}

/* Releases the view. */
static int reply_version(struct call *call, struct view *view)
{
    struct inode root;
    int err = inode_read(&(struct overlay){.base = &view->pin.tree}, ROOT_INO, &root);
    if (!err)
        err = reply_entry(call, view, &root, KEEP_ATTRIBUTES);
    view_release(view);
    return err;
}

static int look_up_snapshot(struct call *call)
{
    struct view *view;
    int err = view_of_snapshot(call->server->fs, call->name, &view);
    return err ? err : reply_version(call, view);
}

static bool shows_entry(const struct call *call, const struct history_entry *entry)
{
    uid_t uid = user_of(call->node->ino);
    return history_shows(entry, uid, uid == 0 || uid == call->server->owner || outer_of(call));
}

static struct book book_of(const struct call *call)
{
    const struct view *view = call->op.view;
    return view->named ? named_book(view->named) : history_book(view->fs->store);
}

static int find_entry(const struct call *call, uint64_t number, struct history_entry *entry)
{
    const struct view *view = call->op.view;
    if (view->txn)
        return view->named ? named_find_step(view->named, number, entry) : -ENOENT;
    return history_entry_find(book_of(call), number, entry);
}

/* An entry may have to give way in the middle of any call, so its name is never cached. */
static int look_up_entry(struct call *call)
{
    struct history_entry entry;
    struct inode inode;
    history_close(call->server->fs);
    uint64_t number = number_named(call->name);
    int err = number || !strcmp(call->name, "0") ? ioctl_save_named(call) : -ENOENT;
    if (!err)
        err = find_entry(call, number, &entry);
    if (err || !shows_entry(call, &entry))
        return err ? err : -ENOENT;
    control_dir_attributes(call->server, ENTRIES_INO + entry.number, &inode);
    return reply_entry(call, call->op.view, &inode, KEEP_ATTRIBUTES);
}

static int look_up_side(struct call *call)
{
    struct fs *fs = call->server->fs;
    bool is_before = !strcmp(call->name, "before");
    struct history_entry entry;
    struct view *view;
    int err = is_before || !strcmp(call->name, "after")
                  ? find_entry(call, call->node->ino - ENTRIES_INO, &entry)
                  : -ENOENT;
    if (!err)
        err = view_of_entry(fs, book_of(call), is_before ? entry.before : entry.after, &view);
    return err ? err : reply_version(call, view);
}

static int read_rescued_root(const struct fs *fs, struct inode *root)
{
    return inode_read(&(struct overlay){.base = &fs->store->saves}, ROOT_INO, root);
}

static int look_up_rescued(struct call *call)
{
    struct inode root;
    int err = read_rescued_root(call->server->fs, &root);
    if (err != -ESTALE)
        return err ? err : reply_entry(call, &call->server->fs->rescued, &root, KEEP_NOTHING);
    control_dir_attributes(call->server, NO_RESCUED_INO, &root);
    return reply_entry(call, call->op.view, &root, KEEP_ATTRIBUTES);
}

/* In a transaction's view there is only what leads further in, and only while it does. */
static int look_up_within(struct call *call)
{
    const struct view *view = call->op.view;
    uint64_t dir = call->node->ino;
    uint64_t ino = CONTROL_INO;
    if (dir == CONTROL_INO)
        ino =
            (strcmp(call->name, "txn") != 0 ? HISTORY_INO : TRANSACTIONS_INO) + call->op.caller.uid;
    bool is_there = view->named ? ino < HISTORY_INO || !strcmp(call->name, "history")
                                : ino < HISTORY_INO && !list_empty(&view->txn->inners);
    struct inode inode;
    control_dir_attributes(call->server, ino, &inode);
    return is_there ? reply_entry(call, call->op.view, &inode, KEEP_ATTRIBUTES) : -ENOENT;
}

int control_dir_look_up(struct call *call)
{
    struct server *server = call->server;
    uint64_t dir = call->node->ino;
    if (outer_of(call) && dir <= CONTROL_INO)
        return look_up_within(call);
    if (dir == NO_RESCUED_INO)
        return -ENOENT;
    if (dir == CONTROL_INO && !strcmp(call->name, "rescued"))
        return look_up_rescued(call);
    if (dir >= HISTORY_INO)
        return dir < ENTRIES_INO ? look_up_entry(call) : look_up_side(call);
    if (dir > CONTROL_INO)
        return dir == SNAPSHOTS_INO ? look_up_snapshot(call) : look_up_transaction(call);
    if (dir == CONTROL_INO && !strcmp(call->name, KERNEL_PROBE_NAME)) {
        server->kernel->probes++;
        fuse_reply_entry(
            call->req, &(struct fuse_entry_param){.entry_timeout = view_cache_time(call->op.view)});
        return 0;
    }
    struct inode inode;
    if (dir == CONTROL_INO && !strcmp(call->name, "apply")) {
        control_dir_attributes(server, BATCH_INO + workers_requests_served(server), &inode);
        return reply_entry(call, call->op.view, &inode, KEEP_ATTRIBUTES);
    }
    bool is_history = !strcmp(call->name, "history");
    if (dir == CONTROL_INO && (is_history || !strcmp(call->name, "txn"))) {
        control_dir_attributes(
            server, (is_history ? HISTORY_INO : TRANSACTIONS_INO) + call->op.caller.uid, &inode);
        return server->options.allow_other
                   ? reply_entry(call, call->op.view, &inode, KEEP_ATTRIBUTES)
                   : reply_entry(call, call->op.view, &inode, KEEP_ALL);
    }
    if (dir == CONTROL_INO && strcmp(call->name, "snap") != 0)
        return -ENOENT;
    control_dir_attributes(server, dir == ROOT_INO ? CONTROL_INO : SNAPSHOTS_INO, &inode);
    return reply_entry(call, call->op.view, &inode, KEEP_ALL);
}

/* A transaction's position follows from its id, and a snapshot's or an entry's from its number. */
static int next_transaction(const struct call *call, struct entry *entry)
{
    list_each (view, &call->server->fs->views, struct view, link) {
        if (!view->txn || view->outer != outer_of(call) ||
            view->txn->id + FIRST_POSITION < entry->position ||
            !view_admits(view, user_of(entry->dir)))
            continue;
        entry->position = view->txn->id + FIRST_POSITION;
        snprintf(entry->name, sizeof(entry->name), "%" PRIu64, view->txn->id);
        return 0;
    }
    uid_t uid = user_of(entry->dir);
    list_each (named, &call->server->fs->named, struct named, link) {
        if (outer_of(call) || NAMED_POSITIONS + named->header.id < entry->position ||
            (uid != 0 && uid != named->header.uid))
            continue;
        entry->position = NAMED_POSITIONS + named->header.id;
        memcpy(entry->name, named->header.name, sizeof(entry->name));
        return 0;
    }
    return -ENOENT;
}

static int next_snapshot(const struct call *call, struct entry *entry)
{
    struct snapshot snapshot;
    uint64_t first = MAX(entry->position - FIRST_POSITION, 1);
    int err = snapshot_next(call->server->fs->store, first - 1, &snapshot);
    if (err)
        return err;
    entry->position = snapshot.seq + FIRST_POSITION;
    memcpy(entry->name, snapshot.name, strlen(snapshot.name) + 1);
    return 0;
}

static int next_in_history(const struct call *call, struct entry *entry)
{
    struct history_entry found = {.number = MAX(entry->position - FIRST_POSITION, 1) - 1};
    int err;
    if (outer_of(call) && !call->op.view->named)
        return -ENOENT;
    history_close(call->server->fs);
    while (!(err = history_entry_after(book_of(call), found.number, &found)) &&
           !shows_entry(call, &found))
        continue;
    entry->position = found.number + FIRST_POSITION;
    entry->ino = ENTRIES_INO + found.number;
    snprintf(entry->name, sizeof(entry->name), "%" PRIu64, found.number);
    return err;
}

static int name_as(struct entry *entry, const char *name, uint64_t ino)
{
    entry->ino = ino;
    snprintf(entry->name, sizeof(entry->name), "%s", name);
    return 0;
}

/* rescued/ and history/ are listed only while they hold something. */
static int next_in_top(const struct call *call, struct entry *entry)
{
    struct fs *fs = call->server->fs;
    struct inode rescued;
    const struct {
        const char *name;
        uint64_t ino;
        bool is_listed;
    } all[] = {
        {"snap", SNAPSHOTS_INO, !outer_of(call)},
        {"txn", TRANSACTIONS_INO + call->op.caller.uid, true},
        {"rescued", view_st_ino(&fs->rescued, ROOT_INO),
         !outer_of(call) && read_rescued_root(fs, &rescued) != -ESTALE},
        {"history", HISTORY_INO + call->op.caller.uid,
         outer_of(call) ? call->op.view->named != NULL : fs->store->tally.entries > 0},
    };
    for (; entry->position < FIRST_POSITION + COUNT_OF(all); entry->position++) {
        size_t i = entry->position - FIRST_POSITION;
        if (all[i].is_listed)
            return name_as(entry, all[i].name, all[i].ino);
    }
    return -ENOENT;
}

static int next_entry(const struct call *call, struct entry *entry)
{
    uint64_t dir = entry->dir;
    if (entry->position == 0)
        return name_as(entry, ".", dir);
    if (entry->position == 1 && dir >= ENTRIES_INO)
        return name_as(entry, "..", HISTORY_INO + call->op.caller.uid);
    if (entry->position == 1)
        return name_as(entry, "..", dir == CONTROL_INO ? ROOT_INO : CONTROL_INO);
    if (dir == CONTROL_INO || dir == NO_RESCUED_INO)
        return dir == CONTROL_INO ? next_in_top(call, entry) : -ENOENT;
    if (dir >= ENTRIES_INO && entry->position > FIRST_POSITION + 1)
        return -ENOENT;
    if (dir >= ENTRIES_INO)
        return name_as(entry, entry->position == FIRST_POSITION ? "before" : "after", ROOT_INO);
    if (dir >= HISTORY_INO)
        return next_in_history(call, entry);
    entry->ino = ROOT_INO;
    return dir == SNAPSHOTS_INO ? next_snapshot(call, entry) : next_transaction(call, entry);
}

int control_dir_list(struct call *call, bool (*visit)(void *context, const struct entry *entry),
                     void *context)
{
    struct entry entry = {.dir = call->node->ino, .position = call->offset, .type = S_IFDIR};
    int err;
    while (!(err = next_entry(call, &entry)) && visit(context, &entry))
        entry.position++;
    return err == -ENOENT ? 0 : err;
}
