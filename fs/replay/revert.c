#include "fs/replay/revert.h"

#include <stdio.h>

#include "fs/history/history.h"
#include "fs/ops/operation.h"
#include "fs/records/entry.h"
#include "fs/records/version.h"
#include "fs/views/access.h"
#include "fs/views/session.h"
#include "fs/views/view.h"
#include "pager/snapshot.h"

int revert_begin_view(struct fs *fs, const char *name, const struct caller *caller,
                      struct view **view)
{
    /* This level locks under every scheduler, and the one lock makes it serializable. */
    struct txn_options options = {
        .isolation = ISOLATION_REPEATABLE_READ,
        .uid = caller->uid,
        .pid = caller->pid,
        .label = "snapshot restore",
    };
    char command[SNAPSHOT_NAME_MAX + sizeof(options.label)];
    snprintf(command, sizeof(command), "%s %s", options.label, name);
    int err = view_begin(fs, &options, view);
    if (!err)
        history_enrol(*view, command);
    return err;
}

int revert_begin(struct view *view, const char *name, struct selection selection,
                 struct revert **begun)
{
    const struct txn *txn = view->txn;
    struct snapshot snapshot;
    struct revert *revert = NULL;
    int err = view->outer || txn_has_changes(txn) || txn->savepoints.count || txn->options.yields ||
                      txn->options.isolation != ISOLATION_REPEATABLE_READ
                  ? -EINVAL
                  : snapshot_find(view->fs->store, name, &snapshot);
    if (err || !(revert = calloc(1, sizeof(*revert)))) {
        selection_clear(&selection);
        return err ? err : -ENOMEM;
    }
    pin_version(view->fs->store, &revert->snapshot, snapshot.root, snapshot.seq);
    revert->replay = (struct replay){view,
                                     fs_committed(view->fs),
                                     {.base = &revert->snapshot.tree},
                                     selection,
                                     DOOM_SUPERSEDED,
                                     "other work",
                                     .keeps_times = !selection.paths.count};
    *begun = revert;
    return 0;
}

void revert_free(struct revert *revert, int err)
{
    replay_end(&revert->replay, err);
    pin_release(&revert->snapshot);
    free(revert);
}

/* 1 if the inode's items of these types are not as in the snapshot, 0 if they are. */
static int differs(const struct revert *revert, uint64_t ino, unsigned first, unsigned last)
{
    struct overlay newest = fs_committed(revert->replay.view->fs);
    return version_items_differ(&(struct overlay){.base = &revert->snapshot.tree}, &newest, ino,
                                first, last);
}

/* The same for the names of a directory and of those above it. */
static int has_moved(const struct revert *revert, uint64_t dir)
{
    struct overlay newest = fs_committed(revert->replay.view->fs);
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    int result;
    while (!(result = differs(revert, ascent.ino, ITEM_LINK, ITEM_LINK)) &&
           !(result = ascend(&newest, &ascent, &link)))
        continue;
    return result == -ENOENT ? 0 : result;
}

/* 1 if restoring would change the session's file or take its place, 0 if not. */
static int is_in_the_way(const struct revert *revert, const struct session *session)
{
    struct overlay snapshot = {.base = &revert->snapshot.tree};
    struct overlay newest = fs_committed(revert->replay.view->fs);
    struct entry entry;
    if (txn_has_changes(session->txn) && (session->rewritten || !session->appended))
        return 1;
    if (session->unborn) {
        uint64_t first = entry_hash(revert->replay.view->fs->seed, session->unborn->name);
        int err =
            entry_seek(&snapshot, session->unborn->dir, first, first + ENTRY_SLOTS - 1, &entry);
        if (err != -ENOENT)
            return err ? err : 1;
        return has_moved(revert, session->unborn->dir);
    }
    struct inode inode;
    int result = version_has(&newest, session->ino, &inode);
    if (result <= 0)
        return result ? result : version_has(&snapshot, session->ino, &inode);
    result = differs(revert, session->ino, ITEM_INODE, ITEM_MAP);
    for (uint64_t position = 0;
         !result && !(result = link_seek(&newest, session->ino, &position, &entry));)
        result = has_moved(revert, entry.dir);
    return result == -ENOENT ? 0 : result;
}

/* 1 if the selection asks for the session's file, 0 if not. */
static int is_selected(struct revert *revert, const struct session *session)
{
    struct replay *replay = &revert->replay;
    int listed = session->unborn ? selection_lists_link(&replay->selection, replay->view->fs,
                                                        &replay->from, session->unborn)
                                 : replay_lists(replay, session->ino);
    return listed < 0 ? listed
                      : !replay->selection.paths.count || listed != replay->selection.excepts;
}

static int await_sessions(struct txn *txn, struct revert *revert)
{
    struct fs *fs = revert->replay.view->fs;
    revert->replay.spared.count = 0;
    table_each (link, &fs->sessions) {
        const struct session *session = session_of(link);
        int err = is_selected(revert, session);
        err = err > 0 ? is_in_the_way(revert, session) : err;
        if (err > 0) {
            txn_release_unclaimed(txn);
            struct resource file = {item_key(session->ino, RESOURCE_TREE, 0)};
            err = lock_watch(&fs->txns.locks, &txn->locker, file, MODE_X, STAMP_LATEST);
        } else if (!err) {
            err = array_push(&revert->replay.spared, session->ino);
        }
        if (err)
            return err;
    }
    return 0;
}

static int take_tree(struct txn *txn, struct revert *revert)
{
    struct inode root = {.ino = ROOT_INO, .mode = S_IFDIR};
    int err = await_sessions(txn, revert);
    txn->locker.passes_lasting = true;
    if (!err)
        err = access_tree(txn, &root, ACCESS_WRITE);
    txn->locker.passes_lasting = false;
    revert->has_tree = !err;
    if (revert->replay.spared.count)
        qsort(revert->replay.spared.at, revert->replay.spared.count, sizeof(uint64_t),
              array_compare_numbers);
    return err;
}

/* Whoever may restore may give any file any owner and mode. */
int revert_continue(struct op *op, struct revert *revert)
{
    uid_t uid = op->caller.uid;
    if (!revert->has_tree) {
        int err = op_start_change(op, 0, ROOM_TO_SHRINK);
        err = op_finish(op, err ? err : take_tree(op_txn(op), revert));
        return err ? err : -EAGAIN;
    }
    op->caller.uid = 0;
    int err = replay_continue(op, &revert->replay);
    op->caller.uid = uid;
    return err;
}
