/* The requests that look up, list and change names. */
#include <stdio.h>

#include "fs/fuse/caches/foresight.h"
#include "fs/fuse/caches/policy.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/caches/removed_names.h"
#include "fs/fuse/caches/stale_walks.h"
#include "fs/fuse/caches/warm.h"
#include "fs/fuse/locks/handover.h"
#include "fs/fuse/requests/control_dir.h"
#include "fs/fuse/requests/reply.h"
#include "fs/fuse/requests/requests.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/ops/attr.h"
#include "fs/ops/names.h"
#include "fs/records/entry.h"
#include "txn/claims.h"

#define REFUSALS_MAX 100

static int reply_absent(struct call *call)
{
    struct server *server = call->server;
    bool is_doubtful = call_is_plain(call) && !call->errand &&
                       removed_names_have(server->removed_names, call->node->ino, call->name);
    int err = is_doubtful ? stale_walks_check(call) : 0;
    if (err)
        return err;
    retry_note_last_name(call);
    double seconds = is_doubtful ? 0 : view_absence_time(server, call->op.view);
    fuse_reply_entry(call->req, &(struct fuse_entry_param){.entry_timeout = seconds});
    return 0;
}

static int look_up(struct call *call)
{
    if (control_dir_has_name(call->node, call->name))
        return control_dir_look_up(call);
    struct inode inode;
    int err = fs_lookup(&call->op, call->node->ino, call->name, &inode);
    if (err == -EWAITING)
        handover_reveal(call);
    if (err)
        return err == -ENOENT ? reply_absent(call) : retry_change(call, CHANGE_LOOKS, err);
    if (!S_ISDIR(inode.mode) && !S_ISLNK(inode.mode))
        retry_note_last_name(call);
    foresight_note_lookup(warm_foresight(call), call, &inode);
    return reply_entry(call, call->op.view, &inode, KEEP_ALL);
}

/*
 * "." or "..", for a file handle. The kernel locks no directory meanwhile, so a publication could
 * not wait for the answer to be applied, and nothing of it may be kept.
 */
static int look_up_by_handle(struct call *call)
{
    struct overlay committed = fs_committed(call->server->fs);
    uint64_t ino = node_ino_of_handle(call->offset);
    struct inode inode;
    int err = ino ? 0 : -ESTALE;
    if (!err && !strcmp(call->name, ".."))
        err = entry_parent(&committed, ino, &ino);
    if (!err)
        err = fs_getattr(&call->op, ino, &inode);
    if (err || !inode.nlink)
        return err ? err : -ESTALE;
    return reply_entry(call, call->op.view, &inode, KEEP_NOTHING);
}

static void on_lookup(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    bool is_by_handle = !strcmp(name, ".") || !strcmp(name, "..");
    struct call call =
        is_by_handle ? call_on(req, FUSE_ROOT_ID, look_up_by_handle) : call_on(req, dir, look_up);
    call.name = name;
    call.offset = dir;
    call_run(&call);
}

static void on_forget_multi(fuse_req_t req, size_t count, struct fuse_forget_data *forgets)
{
    struct server *server = fuse_req_userdata(req);
    breath_allow(server->fs->store);
    for (size_t i = 0; i < count; i++) {
        node_forget(server, node_of_id(server, forgets[i].ino), forgets[i].nlookup);
        breath_offer(server->fs->store);
    }
    fuse_reply_none(req);
}

static void on_forget(fuse_req_t req, fuse_ino_t id, uint64_t lookups)
{
    on_forget_multi(req, 1, &(struct fuse_forget_data){id, lookups});
}

struct listing {
    struct call *call;
    bool plus, with_attributes;
    struct foresight *foresight; /* which decides for each entry instead; or NULL */
    size_t used;
};

/* An entry without attributes is still listed; the kernel then looks it up if it needs to. */
static void look_up_listed(struct listing *listing, const struct entry *entry,
                           struct fuse_entry_param *found)
{
    struct call *call = listing->call;
    struct op op = op_in(call->op.view, call->op.caller);
    op.no_wait = true;
    struct inode inode;
    if (fs_getattr(&op, entry->ino, &inode) || (inode.mode & S_IFMT) != entry->type)
        return;
    struct node *node = node_look_up(call->server, op.view, entry->ino, call->node->id);
    if (node)
        *found = node_entry(node, &inode);
}

static bool add_listed(void *context, const struct entry *entry)
{
    struct listing *listing = context;
    struct call *call = listing->call;
    char *at = (char *)call->worker->scratch + listing->used;
    size_t room = call->size - listing->used;
    off_t next = (off_t)entry->position + 1;
    struct fuse_entry_param found = {
        .attr = {.st_ino = view_st_ino(call->op.view, entry->ino), .st_mode = entry->type}};
    size_t size = listing->plus
                      ? fuse_add_direntry_plus(call->req, NULL, 0, entry->name, NULL, 0)
                      : fuse_add_direntry(call->req, at, room, entry->name, &found.attr, next);
    if (size > room)
        return false;
    if (entry->position > 1 && (listing->with_attributes ||
                                foresight_expects(listing->foresight, call, entry, listing->plus)))
        look_up_listed(listing, entry, &found);
    if (listing->plus)
        fuse_add_direntry_plus(call->req, at, room, entry->name, &found, next);
    listing->used += size;
    return true;
}

/*
 * Git retries a failed listing for ever, so `pactfs run` would never get to report the conflict.
 * Whoever will not take the error is told that the directory is gone, which readdir(3) takes for
 * its end.
 */
static int refuse_listing(struct handle *handle, int err)
{
    if (err != -ECANCELED)
        return err;
    return handle->refusals++ < REFUSALS_MAX ? err : -ENOENT;
}

static int list(struct call *call)
{
    struct view *view = call->op.view;
    struct listing listing = {.call = call, .plus = call->flags};
    /* Attributes that nobody asked for would widen a transaction's claims. */
    bool claims = view->txn && txn_needs_claim(view->txn, ACCESS_READ);
    bool may_cache = !node_is_control(call->node) && view_cache_time(view) > 0;
    listing.with_attributes = listing.plus && may_cache && !claims;
    listing.foresight = may_cache && claims ? warm_foresight(call) : NULL;
    int err = node_is_control(call->node)
                  ? control_dir_list(call, add_listed, &listing)
                  : fs_list(&call->op, call->node->ino, call->offset, add_listed, &listing);
    /* The lookups are counted, so what was listed must be sent; the error will come again. */
    if (err && (!listing.used || err == -EWAITING))
        return refuse_listing(call->handle, err);
    fuse_reply_buf(call->req, (char *)call->worker->scratch, listing.used);
    return 0;
}

static void run_listing(fuse_req_t req, fuse_ino_t dir, size_t size, off_t position,
                        struct fuse_file_info *info, bool plus)
{
    struct call call = call_on(req, dir, list);
    call.handle = handle_of(info);
    call.size = MIN(size, MIB);
    call.offset = (uint64_t)position;
    call.flags = plus;
    call_run(&call);
}

static void on_readdir(fuse_req_t req, fuse_ino_t dir, size_t size, off_t position,
                       struct fuse_file_info *info)
{
    run_listing(req, dir, size, position, info, false);
}

static void on_readdirplus(fuse_req_t req, fuse_ino_t dir, size_t size, off_t position,
                           struct fuse_file_info *info)
{
    run_listing(req, dir, size, position, info, true);
}

/* Runs a change to `name` in the call's directory, and maybe to a name or an inode elsewhere. */
static void run_change(struct call *call, const char *name)
{
    call->name = name;
    call->node->listed = false;
    if (call->other)
        call->other->listed = false;
    if (call->other && call->other->view != call->node->view)
        fuse_reply_err(call->req, EXDEV);
    else if (control_dir_has_name(call->node, name) ||
             (call->other &&
              control_dir_has_name(call->other, call->other_name ? call->other_name : "")))
        fuse_reply_err(call->req, EPERM);
    else
        call_run(call);
}

static int make(struct call *call)
{
    struct creation what = {call->attributes.mode, call->attributes.rdev, call->other_name};
    struct inode inode;
    int err = fs_create(&call->op, call->node->ino, call->name, &what, &inode);
    return err ? retry_change(call, CHANGE_MAKES, err)
               : reply_entry(call, call->op.view, &inode, KEEP_ALL);
}

static void on_mknod(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode, dev_t rdev)
{
    struct call call = call_on(req, dir, make);
    call.attributes.mode = mode;
    call.attributes.rdev = rdev;
    run_change(&call, name);
}

static void on_mkdir(fuse_req_t req, fuse_ino_t dir, const char *name, mode_t mode)
{
    on_mknod(req, dir, name, S_IFDIR | (mode & ALLPERMS), 0);
}

static void on_symlink(fuse_req_t req, const char *target, fuse_ino_t dir, const char *name)
{
    struct call call = call_on(req, dir, make);
    call.attributes.mode = S_IFLNK | ACCESSPERMS;
    call.other_name = target;
    run_change(&call, name);
}

static int add_link(struct call *call)
{
    struct inode inode;
    struct node *file = call->other;
    int err = (file->is_nameless ? fs_link_nameless : fs_link)(&call->op, file->ino,
                                                               call->node->ino, call->name, &inode);
    file->is_nameless &= err != 0;
    return err ? retry_change(call, CHANGE_MAKES, err)
               : reply_entry(call, call->op.view, &inode, KEEP_ALL);
}

static void on_link(fuse_req_t req, fuse_ino_t id, fuse_ino_t dir, const char *name)
{
    struct call call = call_on(req, dir, add_link);
    call.other = node_of_id(call.server, id);
    run_change(&call, name);
}

static int remove_file(struct call *call)
{
    int err = fs_unlink(&call->op, call->node->ino, call->name);
    return reply_status(call, retry_change(call, CHANGE_REMOVES, err));
}

static void on_unlink(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct call call = call_on(req, dir, remove_file);
    run_change(&call, name);
}

/* An undo may bring the directory back, but the kernel's inode stays dead for good. */
static void bury_directory(const struct call *call)
{
    struct node *node = node_find(call->server, call->op.view, call->op.removed_dir);
    if (node)
        node->generation++;
}

static int remove_directory(struct call *call)
{
    int err = fs_rmdir(&call->op, call->node->ino, call->name);
    if (!err)
        bury_directory(call);
    return reply_status(call, retry_change(call, CHANGE_REMOVES, err));
}

static void on_rmdir(fuse_req_t req, fuse_ino_t dir, const char *name)
{
    struct call call = call_on(req, dir, remove_directory);
    run_change(&call, name);
}

static int move(struct call *call)
{
    struct server *server = call->server;
    int err = fs_rename(&call->op, call->node->ino, call->name, call->other->ino, call->other_name,
                        call->flags);
    if (err)
        return retry_change(call, CHANGE_RENAMES, err);
    bury_directory(call);
    /*
     * The kernel moves the inodes that it had for these names, and a commit may have changed them.
     */
    if (call_is_plain(call) && (call->waited || publish_is_under_way(server))) {
        publish_name_later(server, call->node, call->name);
        publish_name_later(server, call->other, call->other_name);
    }
    if (call->flags & RENAME_WHITEOUT)
        publish_name_later(server, call->node, call->name);
    return reply_status(call, 0);
}

static void on_rename(fuse_req_t req, fuse_ino_t dir, const char *name, fuse_ino_t new_dir,
                      const char *new_name, unsigned flags)
{
    struct call call = call_on(req, dir, move);
    call.other = node_of_id(call.server, new_dir);
    call.other_name = new_name;
    call.flags = flags;
    run_change(&call, name);
}

void name_calls_register(struct fuse_lowlevel_ops *ops)
{
    ops->lookup = on_lookup;
    ops->forget = on_forget;
    ops->forget_multi = on_forget_multi;
    ops->readdir = on_readdir;
    ops->readdirplus = on_readdirplus;
    ops->mknod = on_mknod;
    ops->mkdir = on_mkdir;
    ops->symlink = on_symlink;
    ops->link = on_link;
    ops->unlink = on_unlink;
    ops->rmdir = on_rmdir;
    ops->rename = on_rename;
}
