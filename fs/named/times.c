/*
 * An undo gives a file the present time, so that make(1) rebuilds what a later step made of it.
 * That time is no change to commit, so the settled version gets it too. There the time that the
 * file has in the files tree stays as its ctime, as after a partial commit: see replay/times.c.
 */
#include "fs/named/named.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "txn/nesting.h"

struct settling {
    const struct named *named;
    struct txn *txn;
};

/* A time that an earlier step has set is a change, and stays one. */
static int settle_time(void *context, const struct overlay sides[2], uint64_t ino)
{
    const struct named *named = ((struct settling *)context)->named;
    struct txn *txn = ((struct settling *)context)->txn;
    struct overlay head = {.base = &named->head.tree};
    struct overlay files = fs_committed(named->fs);
    struct inode settled;
    struct inode restored;
    struct inode other;
    int has;
    if ((has = version_has(&txn->sees, ino, &settled)) <= 0 ||
        (has = version_has(&head, ino, &restored)) <= 0 ||
        (has = version_has(&sides[0], ino, &other)) <= 0)
        return has;
    if (!time_equal(other.mtime, settled.mtime) && !time_equal(other.mtime, settled.ctime))
        return 0;
    int aspects = version_compare(named->fs->seed, &txn->sees, &settled, &head, &restored);
    if (aspects != ASPECT_MTIME)
        return MIN(aspects, 0);
    if (version_has(&files, ino, &other) <= 0 || !time_equal(other.mtime, settled.ctime))
        settled.ctime = settled.mtime;
    settled.mtime = restored.mtime;
    return inode_put(txn, &settled);
}

void named_settle_times(struct named *named, const struct history_entry *step)
{
    struct fs *fs = named->fs;
    struct txn_options options = {.isolation = ISOLATION_SNAPSHOT};
    struct txn *txn =
        named->user ? NULL : txn_begin_on_branch(&fs->txns, &options, &named->settled.tree);
    if (txn && !named_each_changed(named, step, settle_time, &(struct settling){named, txn}) &&
        txn_has_changes(txn) &&
        !txn_rehearse(txn, &named->settled.tree, NAMED_LIST_PAGES + fs->store->promised))
        named_settle(named, txn);
    txn_free(txn);
}
