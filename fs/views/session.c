#include "fs/views/session.h"

#include "fs/records/content.h"
#include "fs/records/entry.h"
#include "fs/records/version.h"
#include "fs/views/access.h"
#include "fs/views/room.h"

/* The next piece of a write that the kernel has split comes well within this. */
#define PIECE_PATIENCE (250 * MILLISECOND)

int session_begin(struct op *op, uint64_t ino, struct session **begun)
{
    struct fs *fs = op->view->fs;
    struct session *session = malloc(sizeof(*session));
    if (!session)
        return -ENOMEM;
    *session = (struct session){
        .ino = ino,
        .writer = op->caller.pid,
        .began_after = fs->store->seq,
        .txn = txn_begin_plain(&fs->txns, op->caller.uid, op->caller.pid),
        .guard = txn_begin_plain(&fs->txns, op->caller.uid, op->caller.pid),
    };
    if (!session->txn || !session->guard) {
        txn_free(session->txn);
        txn_free(session->guard);
        free(session);
        return -ENOMEM;
    }
    session->txn->owner = session->guard->owner = session;
    session->txn->locker.lasting_since = session->guard->locker.lasting_since = clock_now();
    session->guard->locker.master = &session->txn->locker;
    table_insert(&fs->sessions, &session->link, hash_number(ino));
    *begun = session;
    return 0;
}

int session_adopt(struct session *session, const struct entry *entry)
{
    struct entry *unborn = malloc(sizeof(*unborn));
    struct item item;
    entry_encode(entry, &item);
    int err = unborn ? tree_put(&fs_of_txn(session->txn)->unborn, item.key, item.value, item.size)
                     : -ENOMEM;
    if (err) {
        free(unborn);
        return err;
    }
    *unborn = *entry;
    session->unborn = unborn;
    session->dirty_since = session->unsaved_since = clock_now();
    return 0;
}

/* A name that stayed behind would be a ghost in every plain listing, so that fails the store. */
static void drop_unborn(struct session *session)
{
    struct fs *fs = fs_of_txn(session->txn);
    const struct entry *entry = session->unborn;
    if (!entry)
        return;
    int err = tree_delete(&fs->unborn, item_key(entry->dir, ITEM_ENTRY, entry->position));
    if (err) {
        store_fail(fs->store, err, "ending a file session");
        tree_destroy(&fs->unborn);
    }
    free(session->unborn);
    session->unborn = NULL;
}

/* None of this can wait: plain work holds these locks already, or nobody else holds any. */
int session_claim(struct session *session, const struct overlay *names)
{
    const struct entry *unborn = session->unborn;
    struct inode inode;
    if (session->is_as_removed && version_has(names, session->ino, &inode))
        session->is_as_removed = false;
    int err = session->is_as_removed
                  ? 0
                  : access_afresh(session->guard, unborn ? &session->txn->sees : names,
                                  session->ino, NULL, ACCESS_READ);
    if (!err && unborn)
        return access_afresh(session->txn, names, unborn->dir, unborn->name, ACCESS_WRITE);
    if (!err && txn_has_changes(session->txn))
        return access_afresh(session->txn, names, session->ino, NULL, ACCESS_WRITE);
    return err;
}

int session_claim_all(struct fs *fs, const struct overlay *names)
{
    int err = 0;
    if (fs->txns.contenders)
        table_each (link, &fs->sessions)
            err = err ? err : session_claim(session_of(link), names);
    return err;
}

/* It keeps the old locks until it has the new ones, so that nobody gets in between. */
static int claim_anew(struct session *session, const struct overlay *names)
{
    struct txn *txns[] = {session->guard, session->txn};
    for (size_t i = 0; i < COUNT_OF(txns); i++) {
        txn_unwind_claims(txns[i]);
        txns[i]->no_wait = true;
    }
    int err = session_claim(session, names);
    for (size_t i = 0; i < COUNT_OF(txns); i++) {
        txns[i]->no_wait = false;
        if (!err)
            txn_release_unclaimed(txns[i]);
    }
    session->lacks_claims = err != 0;
    return err;
}

void session_claim_anew(struct fs *fs)
{
    struct overlay committed = fs_committed(fs);
    table_each (link, &fs->sessions)
        if (fs->txns.contenders || session_of(link)->guard->claims.count ||
            session_of(link)->txn->claims.count)
            claim_anew(session_of(link), &committed);
}

void session_note_removal(struct fs *fs, uint64_t ino)
{
    struct session *session = session_find(fs, ino);
    if (session)
        session->is_as_removed = true;
}

void session_guard_returned(struct fs *fs)
{
    struct overlay committed = fs_committed(fs);
    table_each (link, &fs->sessions)
        if (session_of(link)->is_as_removed)
            claim_anew(session_of(link), &committed);
}

int session_moved(struct fs *fs, const struct inode *inode, const struct overlay *names)
{
    if (S_ISDIR(inode->mode))
        return session_claim_all(fs, names);
    struct session *session = session_find(fs, inode->ino);
    return session ? session_claim(session, names) : 0;
}

void session_note_rewrite(const struct op *op)
{
    struct session *session = session_behind(op);
    if (session)
        session->rewritten = true;
}

/* The kernel splits a write after a first part of a page, or where a request is full. */
void session_note_write(const struct op *op, uint64_t end, size_t size, bool appended)
{
    struct session *session = session_behind(op);
    if (!session)
        return;
    bool is_piece =
        (end % PAGE_BYTES == 0 && size % PAGE_BYTES) || size > IO_BYTES_MAX - PAGE_BYTES;
    session->piece_at = is_piece ? clock_now() : 0;
    session->appended |= appended;
    session->rewritten |= !appended;
}

bool session_is_within_write(const struct session *session, uint64_t now)
{
    return session->piece_at && now - session->piece_at < PIECE_PATIENCE;
}

int session_failure(const struct session *session)
{
    if (session->ruin)
        return session->ruin;
    return session->truncated ? session->write_error : 0;
}

int session_commit(struct session *session)
{
    int err = session_failure(session);
    if (err || !txn_has_changes(session->txn))
        return err;
    if (session->is_as_removed || session->lacks_claims) {
        struct overlay committed = fs_committed(fs_of_txn(session->txn));
        session->is_as_removed = false;
        err = claim_anew(session, &committed) == -ENOMEM ? -ENOMEM : 0;
    }
    if (!err && session->unborn)
        err = entry_put(session->txn, session->unborn);
    if (!err)
        err = txn_commit(session->txn);
    if (err)
        return err;
    txn_restart(session->txn);
    drop_unborn(session);
    session->dirty_since = session->unsaved_since = 0;
    session->truncated = session->appended = session->rewritten = false;
    return 0;
}

int session_commit_patiently(struct fs *fs, uint64_t ino)
{
    struct relief relief = {0};
    for (;;) {
        struct session *session = session_find(fs, ino);
        int err = session ? session_commit(session) : 0;
        if (err != -ENOSPC || session_failure(session) || !room_make(fs, &relief))
            return err;
    }
}

void session_abandon(struct session *session)
{
    table_remove(&fs_of_txn(session->txn)->sessions, &session->link);
    drop_unborn(session);
    txn_free(session->txn);
    txn_free(session->guard);
    free(session);
}
