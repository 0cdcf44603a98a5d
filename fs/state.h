/* An open filesystem, as all its parts share it. The store's mutex guards all of this. */
#pragma once

#include "fs/records/caller.h"
#include "fs/records/schema.h"
#include "txn/txn.h"

enum view_kind {
    VIEW_PLAIN,
    VIEW_TXN,
    VIEW_SNAPSHOT,
    VIEW_RESCUED, /* the saves tree */
};

/* The whole tree as somebody sees it. */
struct view {
    struct fs *fs;
    enum view_kind kind;
    struct list link; /* on the filesystem's `views` while it can be found by id or by name */
    unsigned refs;
    struct txn *txn;  /* of VIEW_TXN */
    bool detached;    /* of VIEW_TXN: no descriptor owns it */
    bool has_flocked; /* of VIEW_TXN: a file in it has been locked exclusively with flock(2) */
    bool retained; /* of VIEW_SNAPSHOT: no snapshot, but a version that lasts as long as the view */
    bool same_inodes;    /* it shows the plain view's numbers */
    struct caller owner; /* of a guest's transaction, with `groups` */
    ARRAY(gid_t) groups;
    time_t began;
    struct list cached; /* for the client: what it has cached of the view */
    struct pin pin;     /* of VIEW_SNAPSHOT, until the snapshot is deleted */
};

/* What the filesystem asks of, and tells, whoever serves it. Each may be NULL. */
struct fs_client {
    void *context;
    /* Whether somebody can reach this inode without a name, or has this rescued file open. */
    bool (*in_use)(void *context, uint64_t ino);
    /* The view's transaction has lost a conflict. */
    void (*doomed)(void *context, struct view *view);
};

struct fs {
    struct store *store;
    struct txn_manager txns;
    struct fs_client client;
    bool firm_reads;
    uint64_t seed; /* of the name hashes */
    struct view plain, rescued;
    struct list views;
    struct table sessions;
    struct tree unborn;    /* the entries of files whose first session has not committed */
    uint64_t rollbacks;    /* of sessions */
    bool rescuing;         /* the saves that opening has found are not all rescued yet */
    uint64_t sessions_due; /* the timers need not look at the sessions before this */
    uint64_t expiry_at;    /* no rescued file expires before this */
};

static inline struct fs *fs_of_txn(const struct txn *txn)
{
    return container_of(txn->manager, struct fs, txns);
}

/* The newest version, with nobody's uncommitted work. */
static inline struct overlay fs_committed(const struct fs *fs)
{
    return (struct overlay){.base = &fs->store->files};
}

static inline const struct logger *fs_logger(const struct fs *fs)
{
    return &fs->store->options.logger;
}
