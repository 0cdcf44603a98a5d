#include "fs/rescue/rescue.h"

#include "fs/pactfs_ioctl.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/rescued_dirs.h"
#include "fs/rescue/saving.h"
#include "fs/views/path.h"
#include "fs/views/room.h"
#include "pager/commit.h"
#include "pager/share.h"

/* Expiry goes by the calendar, which may be set, and runs on while the machine sleeps. */
#define EXPIRY_CHECK_SECONDS 60

/* One save on its way to being a rescued file. */
struct rescuing {
    struct fs *fs;
    struct save save;
    struct inode inode;
    uint64_t keys, bytes, share_bytes; /* what it will change */
    uint64_t last_segment;
};

static int each_name(struct rescuing *rescuing,
                     int (*visit)(struct rescuing *rescuing, const struct entry *link))
{
    const struct save *save = &rescuing->save;
    struct entry link = {.dir = save->dir, .ino = save->ino};
    if (save->dir) {
        memcpy(link.name, save->name, sizeof(link.name));
        return visit(rescuing, &link);
    }
    struct overlay files = fs_committed(rescuing->fs);
    uint64_t position = 0;
    int err = 0;
    for (unsigned i = 0; !err && i < RESCUE_NAMES_MAX; i++) {
        err = link_seek(&files, save->ino, &position, &link);
        if (err == -ENOENT)
            return i ? 0 : -EIO;
        if (!err)
            err = visit(rescuing, &link);
    }
    return err;
}

/* Visits each map of the committed file as the session saw it, with the slots that it inherits. */
static int each_map(struct rescuing *rescuing,
                    int (*visit)(struct rescuing *rescuing, const struct merged_map *merged))
{
    struct key at = item_key(rescuing->save.ino, ITEM_MAP, 0);
    struct merged_map merged;
    int err = -ENOENT;
    while (!rescuing->save.dir &&
           !(err = save_merge_next_map(rescuing->fs->store, &rescuing->save, &at, &merged))) {
        err = merged.inherited ? visit(rescuing, &merged) : 0;
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int measure_name(struct rescuing *rescuing, const struct entry *link)
{
    return rescued_dirs_measure(rescuing->fs, link, &rescuing->keys, &rescuing->bytes);
}

static int measure_map(struct rescuing *rescuing, const struct merged_map *merged)
{
    struct store *store = rescuing->fs->store;
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    map_encode(&w, &merged->map);
    rescuing->keys++;
    rescuing->bytes += NODE_SLOT_BYTES + writer_size(&w);
    for (uint64_t slots = merged->inherited; slots; slots &= slots - 1) {
        const struct page_ref *page = &merged->map.page[__builtin_ctzll(slots)];
        uint64_t segment = page->addr / SEGMENT_PAGES;
        if (rescuing->save.since && page->birth > rescuing->save.since)
            return -ESTALE; /* it has been rewritten, and given its old size and mtime again */
        if (segment == rescuing->last_segment)
            continue;
        struct shares shares;
        int err = store->options.read_only ? 0 : share_read(store, segment, &shares);
        if (err)
            return err;
        rescuing->share_bytes += SHARE_ITEM_BYTES;
        rescuing->last_segment = segment;
    }
    return 0;
}

/* -ENOENT if the file has since been removed, and -ESTALE if it changed or lost its directory. */
static int check_file(struct rescuing *rescuing)
{
    struct save *save = &rescuing->save;
    struct overlay files = fs_committed(rescuing->fs);
    struct inode file;
    int err = inode_read(&files, save->dir ? save->dir : save->ino, &file);
    if (err == -ESTALE || (!err && !file.nlink))
        return save->dir ? -ESTALE : -ENOENT;
    if (err || save->dir)
        return err;
    save->ctime = file.ctime;
    return file.size == save->size && time_equal(file.mtime, save->mtime) ? 0 : -ESTALE;
}

static int read_items(struct fs *fs, uint64_t id)
{
    struct overlay saves = saves_of(fs);
    uint64_t bytes = 0;
    return save_measure(&saves, item_key(id, 0, 0), item_last(id, ITEM_MAP), &bytes);
}

/* Reads all that the rescue will, and makes sure of room. */
static int rehearse(struct rescuing *rescuing)
{
    struct store *store = rescuing->fs->store;
    struct overlay saves = saves_of(rescuing->fs);
    int err = inode_read(&saves, rescuing->save.id, &rescuing->inode);
    if (!err)
        err = S_ISREG(rescuing->inode.mode) ? read_items(rescuing->fs, rescuing->save.id) : -EIO;
    if (!err)
        err = each_name(rescuing, measure_name);
    if (err)
        return err == -ESTALE ? -EIO : err;
    err = each_map(rescuing, measure_map);
    if (err || store->options.read_only)
        return err;
    uint64_t share_bytes = MIN(rescuing->share_bytes,
                               divide_up(store->space.length, SEGMENT_PAGES) * SHARE_ITEM_BYTES);
    return store_room(store, save_room(store, rescuing->keys + 2, rescuing->bytes + share_bytes),
                      ROOM_TO_FINISH);
}

static int enter_name(struct rescuing *rescuing, const struct entry *link)
{
    rescuing->inode.nlink++;
    return rescued_dirs_enter(rescuing->fs, link, rescuing->save.id);
}

/* Nothing is ever freed in a read-only store, so it need not count. */
static int inherit_map(struct rescuing *rescuing, const struct merged_map *merged)
{
    struct store *store = rescuing->fs->store;
    uint64_t inherited = merged->inherited;
    int err = save_put_map(store, merged->key, &merged->map, 0);
    rescuing->save.pages += map_count(inherited);
    while (!err && inherited && !store->options.read_only) {
        struct extent run;
        map_take_run(&merged->map, &inherited, &run);
        err = share_add(store, run);
    }
    return err;
}

static int delete_items(struct store *store, struct key first, struct key last)
{
    struct item item;
    int err;
    while (!(err = tree_seek(&store->saves, first, last, &item)) &&
           !(err = tree_delete(&store->saves, item.key)))
        first = item.key;
    return err == -ENOENT ? 0 : err;
}

static int make_whole(struct rescuing *rescuing)
{
    struct store *store = rescuing->fs->store;
    struct save *save = &rescuing->save;
    uint64_t capability = xattr_hash(rescuing->fs->seed, "security.capability");
    int err = each_map(rescuing, inherit_map);
    if (!err)
        err =
            delete_items(store, item_key(save->id, ITEM_HOLES, 0), item_last(save->id, ITEM_HOLES));
    if (!err)
        err = delete_items(store, item_key(save->id, ITEM_XATTR, capability),
                           item_key(save->id, ITEM_XATTR, capability + XATTR_PARTS - 1));
    if (!err)
        err = each_name(rescuing, enter_name);
    struct item item;
    inode_encode(&rescuing->inode, &item);
    if (!err)
        err = save_put_item(store, &item);
    /* A machine may start with its clock in the past, and would expire this once it is set. */
    save->rescued = MAX(MAX(time(NULL), save->saved), 1);
    return err ? err : save_put(store, save);
}

static int rescue(struct fs *fs, const struct save *save)
{
    struct rescuing rescuing = {.fs = fs, .save = *save, .last_segment = UINT64_MAX};
    int err = check_file(&rescuing);
    if (!err)
        err = rehearse(&rescuing);
    if (err)
        return err;
    save_begin_change(fs->store);
    fs->expiry_at = 0;
    return save_end_change(fs->store, make_whole(&rescuing));
}

/* The path that the file had, for the log. From malloc, or NULL. */
static char *path_for_log(struct fs *fs, const struct save *save)
{
    if (!save->rescued)
        return path_for_report(fs, NULL, save->dir ? save->dir : save->ino, save->name);
    struct overlay saves = saves_of(fs);
    struct entry link;
    uint64_t position = 0;
    link_chain chain = {0};
    bool found = !link_seek(&saves, save->id, &position, &link) &&
                 !link_chain_climb(&saves, &link, &chain) &&
                 !rescued_dirs_restore_names(fs, &chain);
    char *path = found ? link_chain_join(&chain) : NULL;
    array_free(&chain);
    return path;
}

static int discard_aloud(struct fs *fs, const struct save *save, const char *why)
{
    char *path = path_for_log(fs, save);
    int err = rescue_discard(fs, save->id);
    if (!err)
        logger_say(fs_logger(fs), LOG_NOTICE, "%s: its rescued work was discarded, %s",
                   path ? path : "a file", why);
    free(path);
    return err;
}

/* A save goes only if it has lost its file. Otherwise it stays, for the next opening to try. */
static void handle_failure(struct fs *fs, const struct save *save, int err)
{
    if (err == -ENOENT) {
        rescue_discard(fs, save->id);
    } else if (err == -ESTALE) {
        discard_aloud(fs, save, "since the file has changed meanwhile");
    } else {
        char *path = path_for_log(fs, save);
        logger_say(fs_logger(fs), LOG_ERR, "%s: its uncommitted work cannot be rescued (%s); %s",
                   path ? path : "a file", strerror(-err),
                   err == -ENOSPC ? "before changing the file, mount with -o ro to read it in "
                                    "" PACTFS_RESCUED_DIR
                                  : "run 'pactfs fsck'");
        free(path);
    }
}

static void rescue_leftover(struct fs *fs, const struct save *save)
{
    struct relief relief = {0};
    int err;
    do
        err = rescue(fs, save);
    while (err == -ENOSPC && room_make(fs, &relief));
    if (err)
        handle_failure(fs, save, err);
}

void rescue_all(struct fs *fs)
{
    struct save save = {0};
    while (!save_next(fs->store, save.id, &save))
        if (!save.rescued)
            rescue_leftover(fs, &save);
}

void rescue_settle(struct fs *fs, uint64_t id, bool wanted)
{
    struct save save;
    if (!store_is_writable(fs->store) || save_find(fs->store, id, &save))
        return;
    int err = wanted ? rescue(fs, &save) : -ENOENT;
    if (err) {
        handle_failure(fs, &save, err);
        return;
    }
    char *path = path_for_log(fs, &save);
    logger_say(fs_logger(fs), LOG_NOTICE, "%s: its last save is in " PACTFS_RESCUED_DIR,
               path ? path : "a file");
    free(path);
}

bool rescue_is_lent(struct fs *fs, const struct save *save)
{
    const struct session *session = session_find(fs, save->ino);
    if (session && session_save_id(session) == save->id)
        return true;
    list_each (txn, &fs->txns.active, struct txn, link)
        if (workspace_has_lender(&txn->workspace, save->id))
            return true;
    return false;
}

static int erase(struct fs *fs, uint64_t id)
{
    int err = rescued_dirs_remove(fs, id);
    return err ? err : save_erase(fs->store, id);
}

int rescue_discard(struct fs *fs, uint64_t id)
{
    struct store *store = fs->store;
    struct save save;
    int err = save_find(store, id, &save);
    if (!err)
        err = rescue_is_lent(fs, &save) ? -EBUSY : read_items(fs, id);
    if (!err)
        err = rescued_dirs_rehearse_removal(fs, id);
    if (!err)
        err = store_room(store, MIN(SAVE_ERASE_PAGES, store->saves.nodes), ROOM_TO_FINISH);
    if (err)
        return err;
    save_begin_change(store);
    return save_end_change(store, erase(fs, id));
}

int rescue_repay(struct workspace *workspace)
{
    struct fs *fs = fs_of_txn(container_of(workspace, struct txn, workspace));
    int err = 0;
    for (size_t i = 0; !err && i < workspace->lenders.count; i++)
        err = erase(fs, workspace->lenders.at[i]);
    fs->store->saves.broken |= err != 0;
    return err;
}

/* Somebody who is copying a file out must not lose it to the copy. */
static bool may_go(struct fs *fs, const struct save *save)
{
    return !rescue_is_lent(fs, save) &&
           !(fs->client.in_use && fs->client.in_use(fs->client.context, save->id));
}

uint64_t rescue_expire(struct fs *fs, uint64_t age)
{
    if (clock_now() < fs->expiry_at)
        return fs->expiry_at;
    int64_t now = time(NULL);
    int64_t wait = INT64_MAX;
    for (struct save save = {0};
         store_is_writable(fs->store) && !save_next(fs->store, save.id, &save);) {
        int64_t left = rescue_expiry(&save, age) - now;
        if (!save.rescued)
            continue;
        if (left > 0)
            wait = MIN(wait, left);
        else if (!may_go(fs, &save))
            wait = 1;
        else if (discard_aloud(fs, &save, "since it has expired"))
            wait = MIN(wait, EXPIRY_CHECK_SECONDS);
    }
    fs->expiry_at = wait == INT64_MAX
                        ? NEVER
                        : clock_now() + (uint64_t)MIN(wait, EXPIRY_CHECK_SECONDS) * SECOND;
    return fs->expiry_at;
}
