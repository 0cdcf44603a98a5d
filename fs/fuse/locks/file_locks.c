#include "fs/fuse/locks/file_locks.h"

#include "fs/fuse/caches/publish.h"
#include "fs/fuse/kernel/process.h"
#include "fs/fuse/locks/deadlocks.h"
#include "fs/fuse/locks/handover.h"
#include "fs/fuse/locks/sqlite_wal.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/named/named.h"
#include "fs/ops/attr.h"
#include "fs/views/access.h"
#include "fs/views/changes.h"
#include "fs/views/session.h"
#include "fs/views/view.h"

/* How long a newcomer stands back for a commit, which readers that overlap would starve. */
#define COURTESY (200 * MILLISECOND)

/* Commits. */

static bool keeps_exclusively(const struct server *server, const struct view *view, uint64_t ino)
{
    ranges_each (lock, server, ino)
        if (lock->keeper == view && lock->type == F_WRLCK && !lock->is_flock)
            return true;
    return false;
}

/* Guests who may only read a file hold up just those who open it as a program that locks would. */
static bool guards_a_change(const struct server *server, const struct view *view,
                            const struct file_lock *lock)
{
    const struct node *own = node_find(server, view, lock->ino);
    return !lock->is_flock && lock->ino < CONTROL_INO &&
           (!lock->by_onlooker || (own && own->updated)) &&
           changes_touch(view->txn, lock->ino, ITEM_INLINE, ITEM_MAP) &&
           !keeps_exclusively(server, view, lock->ino);
}

static bool was_taken_in_named(const struct server *server, const struct view *view,
                               const struct file_lock *lock)
{
    const struct view *named = view->merging ? view->merging->named->view : NULL;
    ranges_each (kept, server, lock->ino)
        if (named && kept->keeper == named && kept->type == F_WRLCK && ranges_clash(kept, lock))
            return true;
    return false;
}

/* A program does not wait for its own locks. */
static const struct file_lock *find_commit_blocker(const struct call *call)
{
    const struct server *server = call->server;
    const struct view *view = call->op.view;
    if (view->txn->state != TXN_ACTIVE || !txn_has_changes(view->txn))
        return NULL;
    ranges_each (lock, server, 0)
        if (file_lock_view(lock)->kind == VIEW_PLAIN &&
            (guards_a_change(server, view, lock) || was_taken_in_named(server, view, lock)) &&
            !process_has_thread(lock->pid, call->op.caller.pid))
            return lock;
    return NULL;
}

static bool may_commit(const struct call *call)
{
    return !find_commit_blocker(call);
}

static uint64_t commit_due(const struct call *call)
{
    return call->waiting_since + call->server->options.lock_timeout;
}

static const struct wait for_holders = {may_commit, .due = commit_due};

int file_locks_admit_commit(struct call *call)
{
    const struct file_lock *blocker = find_commit_blocker(call);
    struct txn *txn = call->op.view->txn;
    if (!blocker)
        return 0;
    if (!call->waiting_since || clock_now() < commit_due(call))
        return deadlocks_wait(call, &for_holders, blocker);
    txn_blame(txn, (struct resource){item_key(blocker->ino, RESOURCE_TREE, 0)}, 0, NULL);
    txn->doom.other_pid = blocker->pid;
    txn->doom.told = true;
    return txn_doom(txn, DOOM_TIMEOUT);
}

static struct file_lock *find_kept(const struct server *server, const struct view *view)
{
    ranges_each (lock, server, 0)
        if (lock->keeper == view)
            return lock;
    return NULL;
}

/* The outer transaction must not commit with a lock missing. */
static void bequeath(struct server *server, struct view *inner)
{
    for (struct file_lock *lock; (lock = find_kept(server, inner));) {
        if (ranges_keep(server, lock, inner->outer) && !inner->outer->named)
            txn_ruin(inner->outer->txn, -ENOLCK);
        ranges_drop(server, lock);
    }
}

static bool is_spent(const struct server *server, const struct view *keeper)
{
    return !view_is_open(keeper) && !publish_is_under_way(server) &&
           !(keeper->outer && keeper->txn->state == TXN_COMMITTED);
}

/* Some views end without a word, as a named transaction's does, so this looks at them all. */
void file_locks_end(struct server *server, struct view *view)
{
    if (view->outer && view->txn->state == TXN_COMMITTED)
        bequeath(server, view);
    ranges_each (lock, server, 0)
        if (lock->keeper == view || (lock->keeper && is_spent(server, lock->keeper)))
            ranges_drop(server, lock);
    parking_stir(server);
}

/* Taking a lock. */

static int check_view(const struct view *view)
{
    return view->txn && view->txn->state != TXN_COMMITTED ? txn_check(view->txn) : 0;
}

static bool is_free(const struct call *call)
{
    const struct txn *txn = call->op.view->txn;
    struct file_lock request = file_lock_of_call(call);
    return (txn && txn->state != TXN_ACTIVE && txn->state != TXN_COMMITTED) ||
           !ranges_next_blocker(call->server, &request, NULL);
}

static uint64_t never(const struct call *call)
{
    (void)call;
    return NEVER;
}

/*
 * A program that cannot have an exclusive lock lets go of its shared one, as SQLite does, so that
 * the writer in its way can finish. Its transaction must too. The claims still cover what it read.
 */
static void step_back(struct server *server, const struct file_lock *request)
{
    ranges_each (lock, server, request->ino) {
        if (lock->keeper != file_lock_view(request) || lock->type != F_RDLCK)
            continue;
        ranges_drop(server, lock);
        parking_stir(server);
    }
}

static int wait_or_refuse(struct call *call, const struct file_lock *request,
                          const struct file_lock *blocker)
{
    static const struct wait for_release = {is_free, .due = never, .restarts = true};
    if (file_lock_view(blocker) != call->op.view) {
        handover_expect(call);
        if (request->type == F_WRLCK)
            step_back(call->server, request);
    }
    if (!call->lock.waits) {
        deadlocks_note_refusal(call, blocker);
        return -EAGAIN;
    }
    return deadlocks_is_among_processes(call) ? -EDEADLK
                                              : deadlocks_wait(call, &for_release, blocker);
}

static bool no_commit_waits(const struct call *call)
{
    for (const struct call *other = NULL; (other = parking_next(call->server, other));)
        if (other->wait == &for_holders && other->rival.ino == call->node->ino)
            return false;
    return true;
}

static uint64_t courtesy_due(const struct call *call)
{
    return call->waiting_since + COURTESY;
}

/* A lock outside transactions waits for a commit that is under way: 0, or -EWAITING. */
static int admit_plain(struct call *call)
{
    static const struct wait for_commit = {no_commit_waits, .due = courtesy_due};
    bool is_kept = false;
    bool is_newcomer = !call->waiting_since;
    ranges_each (lock, call->server, call->node->ino) {
        is_kept |= lock->keeper != NULL;
        is_newcomer &= lock->owner != call->lock.owner;
    }
    if (is_newcomer && !no_commit_waits(call))
        return call_wait(call, &for_commit);
    return is_kept ? publish_await_end(call) : publish_admit_open(call);
}

static bool is_onlooker(const struct call *call)
{
    if (call_by_manager(call) || !call_is_plain(call) || call->handle->writer)
        return false;
    struct op op = op_in(call->op.view, call->op.caller);
    struct inode inode;
    return !fs_getattr(&op, call->node->ino, &inode) && inode.uid != op.caller.uid &&
           op_check_access(&op, &inode, W_OK);
}

static int grant(struct call *call, struct file_lock *request)
{
    struct server *server = call->server;
    struct view *view = call->op.view;
    bool is_kept = view->txn && view->txn->state == TXN_ACTIVE && view_shares_locks(view);
    bool is_first = is_kept && !handover_is_done(call);
    request->by_onlooker = !request->is_flock && is_onlooker(call);
    int err = is_kept ? ranges_keep(server, request, view) : 0;
    if (err || (err = ranges_set(server, request)))
        return err;
    call->node->was_locked = true;
    deadlocks_note_grant(server, request);
    parking_stir(server); /* it may have been exclusive before */
    return handover_grant(call, is_first);
}

static int unlock(struct call *call, struct file_lock request)
{
    request.type = F_UNLCK;
    int err = ranges_set(call->server, &request);
    parking_stir(call->server);
    return err;
}

/* As in the kernel, a flock(2) lock that cannot change its type is given up. */
int file_locks_change(struct call *call)
{
    struct file_lock request = file_lock_of_call(call);
    if (request.type == F_UNLCK) {
        handover_unlock(call);
        return unlock(call, request);
    }
    int err = check_view(call->op.view);
    if (err || (err = sqlite_wal_admit(call)))
        return err;
    handover_yield(call);
    const struct file_lock *blocker = ranges_next_blocker(call->server, &request, NULL);
    if (blocker && request.is_flock && (err = unlock(call, request)))
        return err;
    if (blocker)
        return wait_or_refuse(call, &request, blocker);
    err = call_is_plain(call) ? admit_plain(call) : 0;
    return err ? err : grant(call, &request);
}

int file_locks_test(struct call *call, struct flock *found)
{
    int err = check_view(call->op.view);
    if (err || (err = sqlite_wal_admit(call)))
        return err;
    struct file_lock request = file_lock_of_call(call);
    const struct file_lock *lock = ranges_next_blocker(call->server, &request, NULL);
    *found = (struct flock){.l_type = F_UNLCK};
    if (!lock)
        return 0;
    *found = (struct flock){.l_type = lock->type,
                            .l_start = lock->first,
                            .l_len = lock->last == INT64_MAX ? 0 : lock->last - lock->first + 1,
                            .l_pid = lock->pid};
    deadlocks_note_refusal(call, lock);
    return 0;
}

/* Closing. */

/*
 * A report of every close would nearly halve the speed of a search. So a file that nobody has
 * locked, or has open for updating, is opened for reading without. A shared lock that is then taken
 * through that handle lasts until its last descriptor is closed. Older kernels report a close under
 * the inode's lock, so a reader is also spared while a write waits with that.
 */
bool file_locks_need_flush(const struct handle *handle)
{
    const struct node *node = handle->node;
    if ((handle->flags & O_ACCMODE) != O_RDONLY || node->was_locked)
        return true;
    const struct session *session = node->mappers ? session_find(node->view->fs, node->ino) : NULL;
    return node->mappers && (!session || list_empty(&session->txn->locker.waits));
}

void file_locks_flush(struct server *server, const struct handle *handle, uint64_t owner)
{
    ranges_each (lock, server, handle->node->ino) {
        if (!lock->handle || lock->handle->node != handle->node || lock->is_flock ||
            lock->owner != owner)
            continue;
        ranges_drop(server, lock);
        parking_stir(server);
    }
}

void file_locks_release(struct server *server, struct handle *handle)
{
    handover_release(handle);
    ranges_each (lock, server, handle->node->ino) {
        if (lock->handle != handle)
            continue;
        ranges_drop(server, lock);
        parking_stir(server);
    }
}
