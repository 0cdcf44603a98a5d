#include "fs/history/removal.h"

#include <stdio.h>

#include "fs/history/history.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/rescue/saving.h"

/* Over all the removals of a burst. Moving these holds the mutex for about a second. */
#define MOVED_ITEMS_MAX 200000
/* Ample for the deaths and the shares of a map, which its edits do not promise. */
#define PAGES_PER_MAP 10
#define ENTRIES_PAGES (6 * MARK_PAGES) /* to end one, and to make two */

struct move {
    struct fs *fs;
    const struct session *session;
    struct tree start; /* the version before the burst */
    struct txn *back, *forth;
    uint64_t items, maps;
};

/* Whether the file could have had its present name when the burst began. */
static bool had_its_place(const struct move *move)
{
    const struct entry *unborn = move->session->unborn;
    struct overlay start = {.base = &move->start};
    struct overlay now = fs_committed(move->fs);
    struct inode dir;
    if (!unborn)
        return !version_items_differ(&start, &now, move->session->ino, ITEM_LINK, ITEM_LINK);
    uint64_t hash = entry_hash(move->fs->seed, unborn->name);
    struct key at = item_key(unborn->dir, ITEM_ENTRY, hash);
    return version_has(&start, unborn->dir, &dir) > 0 &&
           overlay_seek_difference(&start, &now, &at,
                                   item_key(unborn->dir, ITEM_ENTRY, hash + ENTRY_SLOTS - 1)) ==
               -ENOENT;
}

/* A page that moves is born again, and a save would take that for a change to its file. */
static int plan_item(struct move *move, struct key key)
{
    const struct session *other = session_find(move->fs, key_ino(key));
    struct overlay now = fs_committed(move->fs);
    if (other == move->session)
        return 0;
    if (++move->items > MOVED_ITEMS_MAX || (key_is_map(key) && other && session_save_id(other)))
        return -EBUSY;
    move->maps += key_is_map(key);
    int err = version_restore_item(move->back, &(struct overlay){.base = &move->start}, key, key);
    if (!err)
        err = version_restore_item(move->forth, &now, key, key);
    return err ? err
               : store_room(move->fs->store, move->maps * PAGES_PER_MAP + ENTRIES_PAGES,
                            ROOM_TO_GROW);
}

/* Both are made beforehand, so that `forth` holds the pages which `back` lets go of. */
static int plan(struct move *move, const struct op *op)
{
    struct fs *fs = move->fs;
    struct store *store = fs->store;
    int err = mark_read(store, fs->history.open.before, &move->start);
    if (err || (err = tree_seal(&store->files)) || !had_its_place(move))
        return err ? err : -EBUSY;
    move->back = txn_begin_plain(&fs->txns, op->caller.uid, op->caller.pid);
    move->forth = txn_begin_plain(&fs->txns, op->caller.uid, op->caller.pid);
    if (!move->back || !move->forth)
        return -ENOMEM;
    move->back->is_chore = true;
    move->forth->sees.base = &move->start;
    snprintf(move->forth->options.label, TXN_LABEL_BYTES, "%.*s", TXN_LABEL_BYTES - 1,
             fs->history.open.command);
    for (struct key at = KEY_FIRST;
         !(err = tree_seek_difference_until(&move->start, &store->files, &at, KEY_LAST)) &&
         !(err = plan_item(move, at));)
        at = key_next(at);
    move->forth->sees.base = &store->files;
    return err == -ENOENT ? 0 : err;
}

/* A server that syncs may share the burst, and then the version before that is out of date too. */
static bool has_news(struct fs *fs, const struct session *session)
{
    struct tree start;
    struct overlay now = fs_committed(fs);
    return txn_has_changes(session->txn) ||
           (fs->history.open.number && !mark_read(fs->store, fs->history.open.before, &start) &&
            !tree_seal(&fs->store->files) &&
            version_items_differ(&(struct overlay){.base = &start}, &now, session->ino, ITEM_INLINE,
                                 ITEM_MAP) > 0);
}

/* Whether a program is removing a file that it has just made, to use it without a name. */
static bool is_scratch(const struct op *op, const struct session *session,
                       const struct inode *inode)
{
    return session->unborn && !inode->size && op->caller.pid &&
           op->caller.pid == session->txn->options.pid;
}

void history_expect_removal(const struct op *op, struct session *session)
{
    struct fs *fs = op->view->fs;
    struct inode inode;
    if (fs->history.options.mode != HISTORY_ALL || session_failure(session) ||
        inode_read(&session->txn->sees, session->ino, &inode) || inode.nlink > 1 ||
        is_scratch(op, session, &inode) || !has_news(fs, session))
        return;
    struct move move = {fs, session, .items = fs->history.burst.moved};
    bool is_back = history_goes_on(fs, op->caller.uid, op->caller.pid) && !plan(&move, op) &&
                   !txn_commit(move.back);
    history_close(fs);
    session_commit(session);
    history_close(fs);
    int err = is_back ? txn_commit(move.forth) : 0;
    if (err)
        store_fail(fs->store, err, "recording a removal");
    if (is_back)
        fs->history.burst.moved = move.items;
    txn_free(move.back);
    txn_free(move.forth);
}
