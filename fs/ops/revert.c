#include "fs/ops/revert.h"

#include <stdio.h>

#include "fs/history/history.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/session.h"
#include "fs/views/view.h"
#include "pager/snapshot.h"

#define COMPARISONS_PER_STEP 1024

int revert_begin(struct fs *fs, const char *name, const struct caller *caller,
                 struct revert **begun)
{
    /* This level locks under every scheduler, and the one lock makes it serializable. */
    struct txn_options options = {
        .isolation = ISOLATION_REPEATABLE_READ,
        .uid = caller->uid,
        .pid = caller->pid,
        .label = "snapshot restore",
    };
    struct snapshot snapshot;
    struct revert *revert = calloc(1, sizeof(*revert));
    int err = revert ? snapshot_find(fs->store, name, &snapshot) : -ENOMEM;
    if (!err)
        err = view_begin(fs, &options, &revert->view);
    if (err) {
        free(revert);
        return err;
    }
    pin_version(fs->store, &revert->snapshot, snapshot.root, snapshot.seq);
    revert->next = item_key(ROOT_INO, 0, 0);
    char command[SNAPSHOT_NAME_MAX + sizeof(options.label)];
    snprintf(command, sizeof(command), "%s %s", options.label, name);
    history_enrol(revert->view, command);
    *begun = revert;
    return 0;
}

void revert_free(struct revert *revert)
{
    view_abort(revert->view);
    view_release(revert->view);
    pin_release(&revert->snapshot);
    array_free(&revert->spared);
    free(revert);
}

/* 1 if the inode's items of these types are not as in the snapshot, 0 if they are. */
static int differs(const struct revert *revert, uint64_t ino, unsigned first, unsigned last)
{
    struct overlay newest = fs_committed(revert->view->fs);
    return version_items_differ(&(struct overlay){.base = &revert->snapshot.tree}, &newest, ino,
                                first, last);
}

/* The same for the names of a directory and of those above it. */
static int has_moved(const struct revert *revert, uint64_t dir)
{
    struct overlay newest = fs_committed(revert->view->fs);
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
    struct overlay newest = fs_committed(revert->view->fs);
    struct entry entry;
    if (txn_has_changes(session->txn) && (session->rewritten || !session->appended))
        return 1;
    if (session->unborn) {
        uint64_t first = entry_hash(revert->view->fs->seed, session->unborn->name);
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

static int await_sessions(struct txn *txn, struct revert *revert)
{
    struct fs *fs = revert->view->fs;
    revert->spared.count = 0;
    table_each (link, &fs->sessions) {
        const struct session *session = session_of(link);
        int err = is_in_the_way(revert, session);
        if (err > 0) {
            txn_release_unclaimed(txn);
            struct resource file = {item_key(session->ino, RESOURCE_TREE, 0)};
            err = lock_watch(&fs->txns.locks, &txn->locker, file, MODE_X, STAMP_LATEST);
        } else if (!err) {
            err = array_push(&revert->spared, session->ino);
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
    if (revert->spared.count)
        qsort(revert->spared.at, revert->spared.count, sizeof(uint64_t), array_compare_numbers);
    return err;
}

/* A spared file may commit meanwhile, and if it is new, so does its entry. */
static bool is_spared(const struct txn *txn, const struct revert *revert, struct key key)
{
    uint64_t ino = key_ino(key);
    struct entry entry;
    if (!revert->spared.count)
        return false;
    if (key_type(key) == ITEM_ENTRY && !entry_seek(&txn->sees, ino, key.minor, key.minor, &entry))
        ino = entry.ino;
    return bsearch(&ino, revert->spared.at, revert->spared.count, sizeof(ino),
                   array_compare_numbers);
}

/* The inode is the first of its items to differ whenever it gains or loses its last name. */
static int revert_inode(struct txn *txn, const struct overlay *snapshot, uint64_t ino, bool stays)
{
    struct inode now = {.ino = ino};
    int named = version_has(&txn->sees, ino, &now);
    if (named < 0 || (!named && !stays))
        return named;
    int err = 0;
    if (!stays) {
        struct inode orphan = now;
        orphan.nlink = 0;
        err = inode_save(txn, &now, &orphan, false);
        return err ? err : orphan_add(txn, ino);
    }
    /* An orphan lies under no directory: its writers and the reaper need a lock of its own. */
    if (!named && !(err = access_tree(txn, &now, ACCESS_WRITE)))
        err = orphan_remove(txn, ino);
    struct key key = item_key(ino, ITEM_INODE, 0);
    return err ? err : version_restore_item(txn, snapshot, key, key);
}

static int undo_difference(struct txn *txn, struct revert *revert, struct key key)
{
    struct overlay snapshot = {.base = &revert->snapshot.tree};
    struct inode then;
    uint64_t ino = key_ino(key);
    unsigned type = key_type(key);
    if (is_spared(txn, revert, key)) {
        revert->next = key_next(key);
        return 0;
    }
    int stays = version_has(&snapshot, ino, &then);
    int err = MIN(stays, 0);
    if (!err && type == ITEM_INODE)
        err = revert_inode(txn, &snapshot, ino, stays);
    else if (!err && (stays || type == ITEM_LINK || type == ITEM_ENTRY))
        err = version_restore_item(txn, &snapshot, key, key);
    else if (key_is_map(key))
        key.minor =
            MAX(key.minor, FILE_SIZE_MAX); /* an orphan keeps its contents: pass over them all */
    if (!err)
        revert->next = key_next(key);
    return err;
}

int revert_step(struct op *op, struct revert *revert)
{
    uint64_t steps = COMPARISONS_PER_STEP;
    int err = op_start_change(op, 0, ROOM_TO_SHRINK);
    if (!err && !revert->has_tree)
        err = take_tree(op_txn(op), revert);
    if (!err)
        err =
            tree_seek_difference(&revert->snapshot.tree, op->committed.base, &revert->next, &steps);
    if (err)
        return op_finish(op, err == -ENOENT ? 0 : err);
    err = op_finish(op, undo_difference(op_txn(op), revert, revert->next));
    return err ? err : -EAGAIN;
}
