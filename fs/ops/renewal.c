#include "fs/ops/renewal.h"

#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/views/changes.h"
#include "fs/views/path.h"

static int by_time(const void *a, const void *b)
{
    const struct renewal *left = a;
    const struct renewal *right = b;
    return time_is_earlier(right->mtime, left->mtime) - time_is_earlier(left->mtime, right->mtime);
}

void renewal_deal_times(renewals *list, struct timespec now)
{
    struct renewal *all = list->at;
    qsort(all, list->count, sizeof(*all), by_time);
    struct timespec last = all[0].mtime;
    uint64_t nanoseconds = (uint64_t)now.tv_nsec;
    for (size_t i = 0; i < list->count; i++) {
        nanoseconds += !time_equal(all[i].mtime, last);
        last = all[i].mtime;
        all[i].mtime = (struct timespec){now.tv_sec + (time_t)(nanoseconds / SECOND),
                                         (long)(nanoseconds % SECOND)};
    }
}

static struct view *outermost_of(const struct view *view)
{
    return txn_outermost(view->txn)->owner;
}

/* A time from before the transaction was chosen by a program such as tar(1), and stays. */
static void note_successor(const struct view *view, const struct inode *old, const char *path)
{
    struct view *outermost = outermost_of(view);
    struct timespec *since = &outermost->renews_since;
    struct reach new;
    if (!path_follow(view->fs, &view->txn->sees, path, &new) && !*new.rest &&
        !time_equal(new.inode.mtime, old->mtime) && new.inode.mtime.tv_sec >= outermost->began &&
        (!since->tv_sec || time_is_earlier(new.inode.mtime, *since)))
        *since = new.inode.mtime;
}

/* A replay renews what it changes in any case. */
static bool may_have_replaced(const struct view *view)
{
    return view->txn && view->txn->state == TXN_ACTIVE && txn_has_changes(view->txn) &&
           outermost_of(view)->renews && !view->replayed.count && !view->merging && !view->is_dry;
}

/* A prompt reads git's own files all the time, and builds nothing of them. */
void renewal_note_open(struct fs *fs, uint64_t ino)
{
    struct overlay committed = fs_committed(fs);
    struct inode old;
    char *path = NULL;
    list_each (view, &fs->views, struct view, link) {
        if (fs->store->breaths.is_taken || !may_have_replaced(view))
            continue;
        if (!path && (inode_read(&committed, ino, &old) || !(path = path_committed(fs, ino)) ||
                      path_is_in_git_dir(path)))
            break;
        note_successor(view, &old, path);
    }
    free(path);
}

struct search {
    struct timespec since, now;
    renewals found;
};

static int add_if_written(const struct txn *txn, uint64_t ino, void *context)
{
    struct search *search = context;
    struct overlay beneath = txn_beneath(txn);
    struct inode before;
    struct inode inode;
    int result = version_has(&txn->sees, ino, &inode);
    if (result <= 0 || !S_ISREG(inode.mode) || time_is_earlier(inode.mtime, search->since) ||
        time_is_earlier(search->now, inode.mtime))
        return MIN(result, 0);
    result = version_has(&beneath, ino, &before);
    if (result < 0 || (result && time_equal(before.mtime, inode.mtime)))
        return MIN(result, 0);
    return array_push(&search->found, (struct renewal){ino, inode.mtime});
}

static int renew(struct txn *txn, const struct renewal *renewal)
{
    struct inode before;
    int err = inode_read(&txn->sees, renewal->ino, &before);
    struct inode inode = before;
    inode.mtime = inode.ctime = renewal->mtime;
    return err ? err : inode_save(txn, &before, &inode, false);
}

int renewal_carry_out(struct view *view)
{
    struct search search = {view->renews_since};
    if (!search.since.tv_sec || view->txn->state != TXN_ACTIVE)
        return 0;
    view->renews_since = (struct timespec){0};
    clock_gettime(CLOCK_REALTIME, &search.now);
    int err = changes_each_inode(view->txn, add_if_written, &search);
    if (search.found.count)
        renewal_deal_times(&search.found, search.now);
    for (size_t i = 0; !err && i < search.found.count; i++)
        err = renew(view->txn, &search.found.at[i]);
    array_free(&search.found);
    if (err)
        txn_ruin(view->txn, err);
    return err;
}
