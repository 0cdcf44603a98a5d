#include "fs/fuse/locks/handover.h"

#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/locks/ranges.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/session.h"

static struct node *plain_node(const struct call *call)
{
    return node_find(call->server, &call->server->fs->plain, call->node->ino);
}

bool handover_is_likely(const struct call *call)
{
    const struct node *plain = call->op.view->txn ? plain_node(call) : NULL;
    return call->op.view->txn && view_shares_locks(call->op.view) &&
           ((plain && plain->was_locked) || ranges_next(call->server, call->node->ino, NULL));
}

void handover_reveal(const struct call *call)
{
    struct inode inode;
    if (!call->op.view->txn || !view_shares_locks(call->op.view))
        return;
    table_each (link, &call->server->fs->sessions) {
        struct session *session = session_of(link);
        const struct entry *entry = session->unborn;
        if (entry && entry->dir == call->node->ino && !strcmp(entry->name, call->name) &&
            ranges_next(call->server, session->ino, NULL) &&
            !inode_read(&session->txn->sees, session->ino, &inode) && !inode.size)
            session_commit(session);
    }
}

static bool has_only_found(const struct txn *txn, uint64_t ino)
{
    if (txn_claimed(txn, item_key(ino, RESOURCE_TREE, 0)) != MODE_IS)
        return false;
    table_each (link, &txn->claims) {
        const struct claim *claim = claim_of(link);
        if (key_ino(claim->key) == ino && (claim->spoiled || key_type(claim->key) == RESOURCE_PAGE))
            return false;
    }
    return true;
}

/* The claim on the file stood for its names too, and the kernel still has those. */
static bool claim_names(struct txn *txn, uint64_t ino)
{
    struct entry link;
    int err;
    txn->no_wait = true;
    for (uint64_t position = 0; !(err = link_seek(&txn->sees, ino, &position, &link));)
        if ((err = access_name(txn, link.dir, link.name, ACCESS_READ)))
            break;
    txn->no_wait = false;
    return err == -ENOENT;
}

void handover_expect(struct call *call)
{
    struct txn *txn = call->op.view->txn;
    uint64_t ino = call->node->ino;
    if (!txn || !txn_reads_newest(txn) || !has_only_found(txn, ino) || !claim_names(txn, ino))
        return;
    txn_forget_claim(txn, item_key(ino, RESOURCE_ATTRIBUTES, 0));
    txn_forget_claim(txn, item_key(ino, RESOURCE_TREE, 0));
    node_expire_attributes(call->server, call->node);
}

void handover_yield(const struct call *call)
{
    struct txn *txn = call->op.view->txn ? txn_outermost(call->op.view->txn) : NULL;
    if (!txn || txn->state != TXN_ACTIVE || !txn->options.yields || txn->pin || txn->branch)
        return;
    ranges_each (lock, call->server, call->node->ino)
        if (file_lock_view(lock)->kind == VIEW_PLAIN)
            lock_yield(&txn->manager->locks, &txn->locker);
}

bool handover_is_done(const struct call *call)
{
    ranges_each (lock, call->server, call->node->ino)
        if (lock->keeper && view_is_within(call->op.view, lock->keeper))
            return true;
    return false;
}

/* A session that fails to commit goes on keeping the transaction out. */
static void collect(struct call *call, bool is_first)
{
    struct fs *fs = call->server->fs;
    uint64_t ino = call->node->ino;
    const struct node *plain = plain_node(call);
    const struct session *session = session_find(fs, ino);
    if (!session || !plain || !plain->lockers)
        return;
    /* A write that waits has its pages locked. */
    bool flushes = is_first && plain->mappers && list_empty(&session->txn->locker.waits);
    if (flushes || txn_has_changes(session->txn))
        handover_expect(call);
    if (flushes)
        invalidate_pages(call->worker, plain, 0, 0);
    session_commit_patiently(fs, ino);
}

int handover_grant(struct call *call, bool is_first)
{
    struct handle *handle = call->handle;
    struct view *view = call->op.view;
    bool is_exclusive = call->lock.type == F_WRLCK;
    if (call_is_plain(call) && is_exclusive && handle->writer && !handle->is_locker) {
        handle->is_locker = true;
        handle->node->lockers++;
    }
    if (!view->txn || view->txn->state != TXN_ACTIVE || !view_shares_locks(view))
        return 0;
    struct txn *txn = txn_outermost(view->txn);
    if (txn->branch)
        return 0;
    if (is_exclusive && lock_pass_idle(&txn->manager->locks, &txn->locker,
                                       item_key(call->node->ino, RESOURCE_TREE, 0)))
        return -ENOLCK;
    collect(call, is_first);
    return 0;
}

/* A transaction that has another range of the file may be waiting to write there. */
void handover_unlock(struct call *call)
{
    bool is_shared = false;
    if (!call->handle->is_locker)
        return;
    ranges_each (lock, call->server, call->node->ino)
        is_shared |= lock->keeper && !lock->keeper->named && lock->type == F_WRLCK;
    if (is_shared)
        session_commit_patiently(call->server->fs, call->node->ino);
}

void handover_release(const struct handle *handle)
{
    handle->node->lockers -= handle->is_locker;
}
