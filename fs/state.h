/* An open filesystem, as all its parts share it. The store's mutex guards all of this. */
#pragma once

#include "fs/records/caller.h"
#include "fs/records/history_entry.h"
#include "fs/records/schema.h"
#include "txn/txn.h"

enum view_kind {
    VIEW_PLAIN,
    VIEW_TXN,
    VIEW_SNAPSHOT, /* or another old version */
    VIEW_RESCUED,  /* the saves tree */
};

struct replayed {
    uint64_t number;
    bool is_noted; /* the commit gives it the rest; else it has only been a source */
    enum history_state leaves;
    bool is_given_up;
};

/* The whole tree as somebody sees it. */
struct view {
    struct fs *fs;
    enum view_kind kind;
    struct list link; /* on the filesystem's `views` while it can be found by id or by name */
    unsigned refs;
    struct txn *txn; /* of VIEW_TXN */
    bool detached;   /* of VIEW_TXN: no descriptor owns it */
    bool retained; /* of VIEW_SNAPSHOT: no snapshot, but a version that lasts as long as the view */
    bool of_entry; /* of VIEW_SNAPSHOT: it ends when the last user releases it, if not before */
    bool same_inodes;    /* it shows the plain view's numbers */
    struct caller owner; /* of a guest's transaction, with `groups` */
    ARRAY(gid_t) groups;
    time_t began;
    struct list cached; /* for the client: what it has cached of the view */
    size_t cached_count;
    bool used_after_end;
    struct pin pin; /* of VIEW_SNAPSHOT, until the snapshot is deleted */

    uint64_t token;          /* random, or 0 until somebody in the view asks for it */
    struct view *outer;      /* of an inner transaction */
    struct named *named;     /* of a named transaction's own view, while that is open */
    struct merging *merging; /* if its commit is that of a named transaction: see named.h */

    /* Of VIEW_TXN: what its commit must be like, as in fs/private_ioctl.h. */
    struct {
        bool is_begun, is_outdated;
        uint64_t version; /* of the named transaction that it is to merge; or 0 */
    } review;
    bool awaits_writers, is_dry;
    bool renews;                  /* see ops/renewal.h */
    struct timespec renews_since; /* or 0 */
    struct {
        ARRAY(char *) paths;
        pid_t pid;
    } obstacle; /* why its last choice of paths, or its last commit, was refused */

    /* Of VIEW_TXN: what its commit is to the history. */
    bool is_enrolled;                /* an entry, */
    char *command;                   /* which says this; or with NULL, the label */
    ARRAY(struct replayed) replayed; /* the entries, or steps, that it has undone or redone */
};

static inline bool view_undoes(const struct view *view)
{
    return view->replayed.count && view->replayed.at[0].is_noted;
}

/* What the filesystem asks of, and tells, whoever serves it. Each may be NULL. */
struct fs_client {
    void *context;
    /* Whether somebody can reach this inode without a name, or has this rescued file open. */
    bool (*in_use)(void *context, uint64_t ino);
    /* The view's transaction has lost a conflict. */
    void (*doomed)(void *context, struct view *view);
    /* The transaction's changes are about to be committed. */
    void (*committing)(void *context, const struct txn *txn);
    /* timers_run() has work by then. */
    void (*wake)(void *context, uint64_t when);
    /* The calling thread is about to let go of the mutex, and may have to wait for a request. */
    void (*step_aside)(void *context);
};

enum history_mode {
    HISTORY_RUNS, /* the transactions that are enrolled */
    HISTORY_OFF,
    HISTORY_ALL,
};

struct history_options {
    enum history_mode mode;
    uint64_t age;   /* in nanoseconds; 0 for no limit */
    uint64_t bytes; /* 0 for the default: see history/limits.h */
};

/* Each part belongs to the file of fs/history that is named beside it. */
struct history {
    struct history_options options;

    struct history_entry open; /* recorder.c. Its number is 0 if there is none */
    bool is_journaled;         /* the journal has all its work */
    uint64_t lull_at, file_by;

    struct list journal; /* journal.c: the segments, oldest first */
    struct table last_records;
    uint64_t records;

    struct list drafts;     /* filing.c */
    const void *last_owner; /* only to compare with */

    struct table actors; /* actors.c */
    size_t actors_kept;
    struct actor *unknown;
    ARRAY(struct actor *) programs; /* the commands that have entries, and were running */
    uint64_t round, last_program;

    uint64_t check_at;     /* limits.c: when to look at the limits again, */
    uint64_t check_pages;  /* or with how many pages in use or kept */
    ARRAY(uint64_t) heavy; /* entries, as far as `last_weighed` */
    uint64_t last_weighed;
    uint64_t last_thin; /* no entry up to this one has whole trees */
};

/* How a scrub ended. */
struct scrub_record {
    uint64_t time;           /* seconds since 1970; 0 if there has been none */
    uint64_t repaired, left; /* findings */
};

struct fs {
    struct store *store;
    struct txn_manager txns;
    struct fs_client client;
    /* Frees something that is only kept for convenience. Returns whether there was any. */
    bool (*give_way)(struct fs *fs, uint64_t pages);
    bool firm_reads;
    uint64_t seed; /* of the name hashes */
    struct view plain, rescued;
    struct list views;
    struct table sessions;
    struct tree unborn;           /* the entries of files whose first session has not committed */
    uint64_t rollbacks;           /* of sessions */
    bool commits_appends;         /* see rescue/saving.h */
    uint64_t sessions_due;        /* the timers need not look at the sessions before this */
    uint64_t expiry_at;           /* no rescued file expires before this */
    bool is_uncountable;          /* see fs_count_inodes() */
    struct scrub_record scrubbed; /* the last since opening */
    struct history history;
    ARRAY(uint64_t) deferred; /* in order: see orphan.h */
    uint64_t deferred_for;    /* the entry whose undo or redo would bring them back, or 0 */
    struct list named;        /* the named transactions, oldest first */
    size_t named_count;
    struct list named_views;      /* apart from `views`, since nobody finds them by number */
    uint64_t named_unsaved_since; /* the first work in those views that is not in a step, or 0 */
    int dropped;                  /* why such work was dropped, until fs_save_all() has said so */
};

static inline void fs_wake(const struct fs *fs, uint64_t when)
{
    if (fs->client.wake)
        fs->client.wake(fs->client.context, when);
}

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
