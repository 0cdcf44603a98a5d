#include "fs/rescue/saving.h"

#include "fs/records/inode.h"
#include "fs/rescue/rescue.h"
#include "fs/views/path.h"
#include "fs/views/room.h"
#include "pager/commit.h"
#include "pager/share.h"

/* What a save leaves of the reserve, so that it never keeps a file from being deleted. */
#define SPARED_PAGES 16
#define ITEMS_BYTES 1024 /* ample for the ITEM_SAVE and the inode */

/* One save of one session. */
struct keeping {
    struct store *store;
    struct session *session;
    struct save save;
    struct inode inode;
    bool is_first;
    uint64_t keys, bytes; /* what it will change */
};

static struct key key_in_save(const struct keeping *keeping, struct key key)
{
    return item_key(keeping->save.id, key_type(key), key.minor);
}

/* Visits the keys of the maps, attributes and inline page that the save has yet to get. */
static int each_unsaved(struct keeping *keeping,
                        int (*visit)(struct keeping *keeping, struct key key))
{
    const struct txn *txn = keeping->session->txn;
    uint64_t ino = keeping->session->ino;
    struct key at = item_key(ino, ITEM_XATTR, 0);
    struct item item;
    int err = -ENOENT;
    /* The first takes the committed attributes too, so that only its maps need the file. */
    while (keeping->is_first &&
           !(err = overlay_seek(&txn->sees, at, item_last(ino, ITEM_INLINE), &item)) &&
           !(err = visit(keeping, item.key)))
        at = key_next(item.key);
    if (err != -ENOENT)
        return err;
    const struct tree *changed = keeping->is_first ? &txn->workspace.tree : &txn->workspace.unsaved;
    at = keeping->is_first ? item_key(ino, ITEM_MAP, 0) : at;
    while (!(err = tree_seek(changed, at, item_last(ino, ITEM_MAP), &item)) &&
           !(err = visit(keeping, item.key)))
        at = key_next(item.key);
    return err == -ENOENT ? 0 : err;
}

/* Reads what write_item() will. */
static int rehearse_item(struct keeping *keeping, struct key key)
{
    const struct txn *txn = keeping->session->txn;
    struct edit edit;
    struct page_map map;
    uint64_t holes;
    uint64_t old_bytes = 0;
    struct key there = key_in_save(keeping, key);
    struct overlay saves = {.base = &keeping->store->saves};
    int err = save_measure(&saves, there, there, &old_bytes);
    if (!err && key_is_map(key))
        err = save_read_map(keeping->store, there, &map, &holes);
    if (!err)
        err = key_is_map(key) ? workspace_seek(&txn->workspace, key, key, &edit)
                              : overlay_get(&txn->sees, key, &edit.item);
    uint64_t bytes = err ? 0 : 2 * NODE_SLOT_BYTES + edit.item.size;
    bytes += key_is_map(key) && txn->workspace.shared ? bytes : 0; /* for their counts */
    keeping->keys += key_is_map(key) ? 2 : 1;
    keeping->bytes += bytes - MIN(bytes, old_bytes);
    return err == -ENOENT ? 0 : err;
}

static int write_map(struct keeping *keeping, struct key key)
{
    struct store *store = keeping->store;
    struct map_patch patch;
    struct page_map old;
    uint64_t holes;
    int err = workspace_map(&keeping->session->txn->workspace, key, &patch);
    if (!err)
        err = save_read_map(store, key_in_save(keeping, key), &old, &holes);
    if (err)
        return err;
    struct map_patch change;
    map_diff(&old, &patch.map, &change);
    save_release(store, &old, old.present & change.mask);
    for (uint64_t slots = change.map.present; !err && slots;) {
        struct extent run;
        bool revived = false;
        err = patch.map.page[map_take_run(&patch.map, &slots, &run)].birth
                  ? share_adopt(store, run, &revived)
                  : space_set_live(&store->space, run, true);
    }
    keeping->save.pages += map_count(patch.map.present) - map_count(old.present);
    return err ? err
               : save_put_map(store, key_in_save(keeping, key), &patch.map,
                              keeping->save.dir ? 0 : map_patch_holes(&patch));
}

static int write_item(struct keeping *keeping, struct key key)
{
    if (key_is_map(key))
        return write_map(keeping, key);
    struct item item;
    int err = overlay_get(&keeping->session->txn->sees, key, &item);
    item.key = key_in_save(keeping, key);
    if (err)
        return err == -ENOENT ? tree_delete(&keeping->store->saves, item.key) : err;
    return save_put_item(keeping->store, &item);
}

/* A half-written program must not run with its owner's rights. */
static int write_inode(struct keeping *keeping)
{
    struct inode *inode = &keeping->inode;
    struct item item;
    keeping->save.mode = inode->mode & ALLPERMS;
    keeping->save.saved = MAX(time(NULL), 1);
    inode->ino = keeping->save.id;
    inode->mode &= ~(mode_t)(S_ISUID | S_ISGID);
    inode->nlink = 0;
    inode_encode(inode, &item);
    int err = save_put_item(keeping->store, &item);
    return err ? err : save_put(keeping->store, &keeping->save);
}

static int describe(struct keeping *keeping)
{
    const struct session *session = keeping->session;
    struct save *save = &keeping->save;
    if (!keeping->is_first)
        return save_find(keeping->store, session_save_id(session), save);
    *save = (struct save){.id = keeping->store->next_id++, .ino = session->ino};
    if (session->unborn) {
        save->dir = session->unborn->dir;
        memcpy(save->name, session->unborn->name, sizeof(save->name));
        return 0;
    }
    struct inode committed = {0};
    int err = inode_read(&(struct overlay){.base = &keeping->store->files}, save->ino, &committed);
    save->since = keeping->store->seq;
    save->size = committed.size;
    save->mtime = committed.mtime;
    return err;
}

static int rehearse(struct keeping *keeping, enum room room)
{
    struct store *store = keeping->store;
    struct overlay saves = {.base = &store->saves};
    int err = describe(keeping);
    struct key record = item_key(0, ITEM_SAVE, keeping->save.id);
    struct key inode = item_key(keeping->save.id, ITEM_INODE, 0);
    if (!err)
        err = save_measure(&saves, record, record, &keeping->bytes);
    if (!err)
        err = save_measure(&saves, inode, inode, &keeping->bytes);
    if (!err)
        err = each_unsaved(keeping, rehearse_item);
    uint64_t pages = save_room(store, keeping->keys + 2, keeping->bytes + ITEMS_BYTES);
    return err ? err : store_room(store, pages + (room == ROOM_TO_FINISH ? 0 : SPARED_PAGES), room);
}

int session_save(struct session *session, enum room room)
{
    struct workspace *workspace = &session->txn->workspace;
    struct keeping keeping = {workspace->tree.store, session,
                              .is_first = !session_save_id(session)};
    if (session->ruin || !txn_has_changes(session->txn) ||
        (!keeping.is_first && tree_is_empty(&workspace->unsaved)))
        return 0;
    int err = inode_read(&session->txn->sees, session->ino, &keeping.inode);
    if (err || (keeping.is_first && !keeping.inode.nlink))
        return err;
    err = rehearse(&keeping, room);
    if (!err && keeping.is_first)
        err = workspace_add_lender(workspace, keeping.save.id, rescue_repay);
    if (err)
        return err;

    save_begin_change(keeping.store);
    commit_hurry(keeping.store);
    err = each_unsaved(&keeping, write_item);
    workspace_note_saved(workspace);
    return save_end_change(keeping.store, err ? err : write_inode(&keeping));
}

static int commit_or_save(struct fs *fs, struct session *session, enum room room)
{
    bool commits = fs->commits_appends && session_has_only_appended(session) &&
                   !session_is_within_write(session, clock_now());
    return commits && !session_commit(session) ? 0 : session_save(session, room);
}

/* Once for each run of failures. */
static void log_outcome(struct fs *fs, struct session *session, int err)
{
    if (err && !session->unsavable && store_is_writable(fs->store)) {
        char *path = path_for_report(fs, NULL, session->ino, NULL);
        logger_say(fs_logger(fs), LOG_NOTICE, "%s: its uncommitted work cannot be saved (%s)",
                   path ? path : "a file", strerror(-err));
        free(path);
    }
    session->unsavable = err != 0;
}

int session_save_all(struct fs *fs, uint64_t age)
{
    int failure = 0;
    uint64_t now = clock_now();
    table_each (link, &fs->sessions) {
        struct session *session = session_of(link);
        if (!session->unsaved_since || now - session->dirty_since < age)
            continue;
        int err = commit_or_save(fs, session, ROOM_TO_SHRINK);
        session->unsaved_since = err ? now : 0;
        log_outcome(fs, session, err);
        failure = err ? err : failure;
    }
    return failure;
}

bool session_save_free_superseded(struct fs *fs)
{
    bool any = false;
    table_each (link, &fs->sessions) {
        struct session *session = session_of(link);
        if (session->txn->workspace.superseded && !session->ruin)
            any |= !session_save(session, ROOM_TO_FINISH);
    }
    return any;
}

int session_save_for_closing(struct fs *fs)
{
    int failure = 0;
    table_each (link, &fs->sessions) {
        struct session *session = session_of(link);
        struct relief relief = {0};
        int err;
        do
            err = commit_or_save(fs, session, ROOM_TO_FINISH);
        while (err == -ENOSPC && room_make(fs, &relief));
        session->unsavable = false;
        log_outcome(fs, session, err);
        failure = err ? err : failure;
    }
    return failure;
}

void session_end(struct session *session)
{
    struct fs *fs = fs_of_txn(session->txn);
    uint64_t save = session_save_id(session);
    bool wanted = session->ruin != -EINTR;
    session_abandon(session);
    if (save)
        rescue_settle(fs, save, wanted);
}
