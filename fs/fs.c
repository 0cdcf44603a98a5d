#include "fs/fs.h"

#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/named/named.h"
#include "fs/records/inode.h"
#include "fs/rescue/rescue.h"
#include "fs/rescue/saving.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/session.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"
#include "pager/commit.h"
#include "pager/syncer.h"

static int commit_root(struct store *store, uid_t uid, gid_t gid)
{
    struct inode root = {
        .ino = store->next_id++, .mode = S_IFDIR | 0755, .uid = uid, .gid = gid, .nlink = 2};
    assert(root.ino == ROOT_INO);
    clock_gettime(CLOCK_REALTIME, &root.ctime);
    root.atime = root.mtime = root.ctime;
    inode_set_birth(&root);

    struct item item;
    commit_begin(store);
    settings_encode(store->root.image_id, &item); /* so that repair can guess the seed */
    int err = commit_put(store, item.key, item.value, item.size);
    inode_encode(&root, &item);
    if (!err)
        err = commit_put(store, item.key, item.value, item.size);
    store->files.objects = 1;
    return commit_end(store, err);
}

int fs_format(struct device *device, uint64_t max_bytes, uid_t uid, gid_t gid,
              struct problem *problem)
{
    struct store *store;
    int err = store_format(device, max_bytes, problem);
    if (!err)
        err = store_open(device, &(struct store_options){0}, &store, problem);
    if (err)
        return err;
    store_lock(store);
    err = store_room(store, 0, ROOM_TO_GROW);
    if (!err)
        err = commit_root(store, uid, gid);
    store_unlock(store);
    int closed = store_close(store);
    err = err ? err : closed;
    return err ? problem_set(problem, err, "cannot be written: %s", strerror(-err)) : 0;
}

static void doomed(struct txn *txn)
{
    struct fs *fs = fs_of_txn(txn);
    struct view *view = txn->owner;
    if (view && view->named) {
        fs->dropped = txn->doom.error;
        logger_say(fs_logger(fs), LOG_WARNING,
                   "'%s' is back at its last step: a change failed (%s)", view->named->header.name,
                   strerror(-txn->doom.error));
    }
    if (view && fs->client.doomed)
        fs->client.doomed(fs->client.context, view);
}

static int before_commit(struct txn *txn)
{
    const struct fs_client *client = &fs_of_txn(txn)->client;
    if (client->committing)
        client->committing(client->context, txn);
    return history_before_commit(txn);
}

/* The least missed goes first. Nobody's only copy of some work ever gives way. */
static bool give_way(struct fs *fs, uint64_t pages)
{
    return session_save_free_superseded(fs) || history_give_way(fs, pages) || named_give_way(fs) ||
           named_stop_noting(fs);
}

static int load(struct fs *fs, struct problem *problem)
{
    struct item item;
    int err = tree_get(&fs->store->files, SETTINGS_KEY, &item);
    if (err == -ENOENT)
        return problem_set(problem, -EUCLEAN, "making this image was not finished; make it again");
    if (!err)
        err = settings_decode(&item, &fs->seed);
    if (err == -ENOMEM)
        return problem_set(problem, err, "out of memory");
    if (err)
        return problem_set(problem, -EUCLEAN, "its root directory is damaged; run 'pactfs fsck'");
    if ((err = named_load(fs)))
        return problem_set(problem, err == -ENOMEM ? err : -EUCLEAN,
                           "its list of named transactions cannot be read; run 'pactfs fsck'");
    history_load(fs);
    rescue_all(fs);
    orphan_reap_all(fs);
    return 0;
}

int fs_open_store(struct store *store, const struct fs_options *options, struct fs **opened,
                  struct problem *problem)
{
    static const struct txn_hooks hooks = {
        .merge = inode_merge,
        .name = access_path,
        .narrow = access_narrow,
        .has_overwritten = access_has_overwritten,
        .exists = access_exists,
        .id_of = key_ino,
        .doomed = doomed,
        .before_commit = before_commit,
        .after_commit = history_after_commit,
    };
    struct fs *fs = calloc(1, sizeof(*fs));
    if (!fs) {
        store_abandon(store);
        return problem_set(problem, -ENOMEM, "out of memory");
    }
    fs->store = store;
    fs->give_way = give_way;
    txn_manager_init(&fs->txns, fs->store, &hooks, options->scheduling, options->deadlock);
    fs->firm_reads = options->firm_reads;
    fs->commits_appends = options->commits_appends;
    fs->history.options = options->history;
    fs->plain = (struct view){.fs = fs, .kind = VIEW_PLAIN, .refs = 1};
    fs->rescued = (struct view){.fs = fs, .kind = VIEW_RESCUED, .refs = 1};
    fs->unborn = (struct tree){.store = fs->store, .kind = TREE_SCRATCH};
    list_init(&fs->plain.cached);
    list_init(&fs->rescued.cached);
    list_init(&fs->views);
    list_init(&fs->history.journal);
    list_init(&fs->history.drafts);
    list_init(&fs->named);
    list_init(&fs->named_views);
    store_lock(fs->store);
    int err = load(fs, problem);
    store_unlock(fs->store);
    if (err)
        fs_abandon(fs);
    else
        *opened = fs;
    return err;
}

int fs_open(struct device *device, const struct fs_options *options, struct fs **opened,
            struct problem *problem)
{
    struct store *store;
    int err = store_open(device, &options->store, &store, problem);
    return err ? err : fs_open_store(store, options, opened, problem);
}

static int save_named(struct fs *fs)
{
    int err = named_save_all(fs);
    err = err ? err : fs->dropped;
    fs->dropped = 0;
    return err;
}

/* Frees all but the store. Returns why some work could not be saved, or 0. */
static int dismantle(struct fs *fs, bool orderly)
{
    struct store *store = fs->store;
    syncer_stop(store);
    store_lock(store);
    fs->client = (struct fs_client){0};
    while (!list_empty(&fs->views))
        named_end_view(list_first(&fs->views, struct view, link));
    int of_named = orderly ? save_named(fs) : 0;
    named_unload(fs);
    int of_sessions = orderly ? session_save_for_closing(fs) : 0;
    table_each (link, &fs->sessions) {
        struct session *session = session_of(link);
        if (orderly && session->ruin == -EINTR)
            session_end(session);
        else
            session_abandon(session);
    }
    if (orderly)
        history_close(fs);
    history_unload(fs);
    orphan_end_deferral(fs);
    if (orderly)
        orphan_reap_all(fs);
    table_clear(&fs->sessions);
    tree_destroy(&fs->unborn);
    txn_manager_destroy(&fs->txns);
    store_unlock(store);
    free(fs);
    return of_named ? of_named : of_sessions;
}

/* Whoever unmounts cannot have the daemon's exit status, and goes by the image being clean. */
int fs_close(struct fs *fs)
{
    struct store *store = fs->store;
    int err = dismantle(fs, true);
    if (!err)
        return store_close(store);
    store_lock(store);
    store_sync(store, store->seq);
    store_unlock(store);
    store_abandon(store);
    return err;
}

void fs_abandon(struct fs *fs)
{
    struct store *store = fs->store;
    dismantle(fs, false);
    store_abandon(store);
}

int fs_save_all(struct fs *fs, bool sessions_too)
{
    int of_named = save_named(fs);
    named_end_view_steps(fs);
    int of_sessions = sessions_too ? session_save_all(fs, 0) : 0;
    history_close(fs);
    return of_named ? of_named : of_sessions;
}

int fs_sync(struct fs *fs)
{
    return store_sync(fs->store, fs->store->seq);
}

/* An image that an earlier release has written does not say. */
static int count_inodes(struct store *store)
{
    struct item item;
    uint64_t count = 0;
    int err;
    for (struct key at = item_key(ROOT_INO, 0, 0);
         !(err = tree_seek(&store->files, at, KEY_LAST, &item));
         at = item_key(key_ino(item.key) + 1, 0, 0))
        count += key_is_object(item.key);
    store->files.objects = err == -ENOENT ? count : 0;
    return err == -ENOENT ? 0 : err;
}

uint64_t fs_count_inodes(struct fs *fs)
{
    struct store *store = fs->store;
    if (!store->files.objects && !fs->is_uncountable)
        fs->is_uncountable = count_inodes(store) != 0;
    uint64_t count =
        store->files.objects ? MIN(store->files.objects, store->next_id) : store->next_id;
    return count - MIN(count, fs->deferred.count);
}
