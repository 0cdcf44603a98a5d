/*
 * Transactions. Each reads through `sees`, writes to its workspace, and claims what it touches
 * (claims.h), so that its scheduler can make it wait or lose.
 *
 *   ACTIVE --commit--> COMMITTED
 *     |----abort-----> ABORTED
 *     '----conflict--> DOOMED: holds nothing but the reason
 *
 * Plain work is made of transactions too. They lock, never lose, and can be restarted.
 */
#pragma once

#include <sys/types.h>

#include "txn/lock.h"
#include "txn/stamps.h"
#include "txn/workspace.h"

#define TXN_OPEN_MAX 1024 /* for guests together, and again for the rest */
#define TXN_LABEL_BYTES 64
#define TXN_PARTY_BYTES 160
#define TXN_CONFLICTS_MAX 1000

enum txn_state {
    TXN_ACTIVE,
    TXN_DOOMED,
    TXN_COMMITTED,
    TXN_ABORTED,
};

enum isolation {
    ISOLATION_SERIALIZABLE,
    ISOLATION_SNAPSHOT,
    ISOLATION_REPEATABLE_READ,
    ISOLATION_READ_COMMITTED,
};

/* What serializable transactions that are neither optimistic nor read-only run under. */
enum scheduling {
    SCHEDULING_2PL,
    SCHEDULING_TO,
    SCHEDULING_MVTO,
};

/* What people call the values of these enums. Each list ends with NULL. */
extern const char *const txn_isolation_names[], *const txn_scheduling_names[],
                                                    *const txn_deadlock_names[];

struct txn_options {
    bool read_only, optimistic;
    bool yields;   /* its read locks give way to plain work */
    bool is_guest; /* they give way to all, on what its user may not write; it has its own quota */
    bool beneath;  /* read-only: `age` is the id of a transaction, whose version it reads */
    bool outlasts_abort, takes_turns; /* for the layer above */
    enum isolation isolation;
    uint64_t age; /* of the attempt that this one repeats, or 0 */
    uid_t uid;
    pid_t pid;
    char label[TXN_LABEL_BYTES];
};

enum doom_cause {
    DOOM_DEADLOCK,
    DOOM_TIMEOUT,
    DOOM_VALIDATION, /* others committed changes to what it used */
    DOOM_TOO_LATE,   /* a younger transaction got there first */
    DOOM_SEEN,       /* it was overtaken, and what it wrote has been read by somebody after that */
    DOOM_DISPLACED,  /* a guest's lock on a directory held up what its user may not write */
    DOOM_REVOKED,    /* others took away permissions that its changes rest on */
    DOOM_SUPERSEDED, /* it would take back what later work has built on */
    DOOM_OUTER,      /* the transaction that it was inside has ended */
    DOOM_ERROR,      /* no conflict: a change failed halfway */
};

/* Whom a transaction lost to, and on what. */
struct account {
    char other[TXN_PARTY_BYTES]; /* in words */
    ARRAY(char *) paths;
};

struct doom {
    enum doom_cause cause;
    int error;
    bool told;         /* the owner has had its -EDEADLK */
    uint64_t other_id; /* 0 for plain work */
    pid_t other_pid;   /* if that was still there; or 0 */
    struct account full;
    struct account for_owner; /* without other users' labels, or names that the owner may not see */
};

struct txn;

/* What keeps users within their permissions. It comes with a transaction's first claim. */
struct txn_guard {
    /* The last word before a commit, which `waits` for locks or else follows. May doom it. */
    int (*vet)(struct txn *txn, bool waits);
    /* As the hook `name`, but with no more than the transaction's owner may see. */
    char *(*name)(struct txn *txn, struct resource resource);
};

struct txn {
    struct txn_manager *manager;
    const struct scheduler *scheduler;
    uint64_t id; /* 0 for plain work */
    struct txn_options options;
    enum txn_state state;
    struct list link; /* on the manager's `active`, oldest first; its `waited`; or `inners` */

    struct workspace workspace;
    struct overlay sees;
    struct pin *pin; /* the version beneath, unless that is the newest */
    struct inheritance *inheritance;

    /* These are for nesting.h. */
    bool is_inner;
    struct txn *outer; /* while it is active */
    struct list inners;
    ARRAY(struct workspace) savepoints; /* the changes before each, the oldest first */
    const struct tree *branch;          /* what it reads instead of the files tree, or NULL */

    /* These are for borrowing.h. */
    bool offers_reads, has_claimed_writes;
    bool is_disturbed; /* of an inner one: some claim may be spoiled */
    struct table past_reads;
    struct list in_borrowers;

    struct locker locker;
    struct table claims;
    bool no_wait;       /* for now, claims fail with -EAGAIN instead of waiting */
    bool claims_all;    /* for now, reads are claimed whatever the isolation level */
    bool may_not_write; /* for now, what a guest claims is not theirs to change */
    bool has_written;   /* under timestamps: even if every write was left out */
    bool is_watched;    /* read-only, but claims what it reads, for overtaking.h */
    struct doom doom;
    void *owner;                    /* for the layer above */
    bool is_chore, uses_file_locks; /* likewise */

    /* The rest is the guard's. An entry begins with its link, and is freed when the work ends. */
    const struct txn_guard *guard;
    struct table losses, known;
    uint64_t aim; /* what its last claim was for */
    bool losses_unknown;
    bool serves_users; /* somebody other than root has made a change in it */
};

/* All but the first two may be NULL. */
struct txn_hooks {
    merge_fn *merge;
    /* The path that a resource stands for, from malloc; or NULL. */
    char *(*name)(struct txn *txn, struct resource resource);
    /* What the holder of a lock on a directory is really using there, for reports. */
    struct resource (*narrow)(const struct txn *holder, struct resource resource);
    /* Whether it went on to make the blind write that it claimed. */
    bool (*has_overwritten)(const struct txn *txn, struct key key);
    /* Whether the version has what the resource belongs to; and the store's id for that. */
    bool (*exists)(const struct overlay *version, struct key key);
    uint64_t (*id_of)(struct key key);
    /* The transaction has just been doomed. */
    void (*doomed)(struct txn *txn);
    /*
     * Around a commit that has changes and has won its conflicts. They may make commits of their
     * own, but keep the mutex. The second comes unless the first fails; `err` is the outcome.
     */
    int (*before_commit)(struct txn *txn);
    void (*after_commit)(struct txn *txn, int err);
};

struct txn_manager {
    struct store *store;
    struct txn_hooks hooks;
    enum scheduling scheduling;
    struct lock_manager locks;
    uint64_t clock;     /* gives out ids and timestamps */
    struct list active; /* explicit transactions */
    size_t open[2];     /* those, and the doomed ones; by whether they are guests' */
    size_t overtaken;
    struct list borrowers; /* that may have claims with no lock yet */
    struct list waited;    /* plain work that has had to wait */
    size_t contenders;    /* the active ones that may write; with none, plain work claims nothing */
    uint64_t last_reader; /* the id of the last read-only or optimistic transaction */
    struct stamps versions; /* for those with pins: the commit that last wrote each resource */
    struct stamps reads;    /* for the overtaken: the place of each resource's last reader */
    uint64_t unseen_ids;    /* no pinned version has the store's ids from this one on */
    struct stamps times;    /* for the timestamp schedulers */
    struct {
        uint64_t commits, aborts, conflicts;
    } counters; /* of explicit transactions */
};

void txn_manager_init(struct txn_manager *manager, struct store *store,
                      const struct txn_hooks *hooks, enum scheduling scheduling,
                      enum deadlock_policy policy);
void txn_manager_destroy(struct txn_manager *manager);

/*
 * -EINVAL for options that contradict each other; -EMFILE with TXN_OPEN_MAX open. With `beneath`,
 * -ESRCH if that transaction is not active, and -EPERM if it is another user's, except for root.
 */
int txn_begin(struct txn_manager *manager, const struct txn_options *options, struct txn **begun);

/* NULL if out of memory. */
struct txn *txn_begin_plain(struct txn_manager *manager, uid_t uid, pid_t pid);

/* 0 while active. Once doomed, -EDEADLK and then -ECANCELED. Once committed, -EROFS. */
int txn_check(struct txn *txn);

/*
 * Makes the changes visible, all at once; store_sync() of the store's `seq` makes them durable.
 * A transaction that fails to commit has changed nothing. It is doomed after -EDEADLK, and is
 * otherwise still active: -EWAITING and -ENOSPC are worth trying again.
 */
int txn_commit(struct txn *txn);

void txn_abort(struct txn *txn);

/* Before one that has done nothing yet takes its locks: it need be no older than they are. */
int txn_renew(struct txn *txn);

/* Begins plain work afresh after it has committed or aborted. */
void txn_restart(struct txn *txn);

/* Aborts it if need be. */
void txn_free(struct txn *txn);

/* Dooms an explicit transaction, unless it has ended. Returns -EDEADLK. */
int txn_doom(struct txn *txn, enum doom_cause cause);

/* Before txn_doom(): adds to the reason. `other` may be NULL if that party is gone. */
void txn_blame(struct txn *txn, struct resource resource, uint64_t other_id,
               const struct txn *other);

/* The same, with the path as all see it and as the owner does. Takes over both; either may be NULL.
 */
void txn_blame_path(struct txn *txn, const char *other, char *path, char *for_owner);

/* Dooms it for a failure that is no conflict, so that it cannot commit half of some work. */
void txn_ruin(struct txn *txn, int err);

void txn_doom_for_lock(enum doom_cause cause, const struct lock_conflict *conflict);

/* "transaction 7 (make, pid 123)", say. */
void txn_describe(const struct txn *txn, char text[TXN_PARTY_BYTES]);

const char *txn_scheduler_name(const struct txn *txn);

/* Whether the same read will give the same answer until the end, so that it may be cached. */
bool txn_reads_repeat(const struct txn *txn);
bool txn_prevents_phantoms(const struct txn *txn);

static inline struct txn *txn_of_locker(struct locker *locker)
{
    return container_of(locker, struct txn, locker);
}

static inline const struct account *txn_account(const struct txn *txn, bool in_full)
{
    return in_full ? &txn->doom.full : &txn->doom.for_owner;
}

static inline bool txn_takes_locks(const struct txn *txn)
{
    return !txn->options.read_only && !txn->options.optimistic &&
           txn->options.isolation != ISOLATION_SNAPSHOT;
}

static inline bool txn_has_changes(const struct txn *txn)
{
    for (size_t i = 0; i < txn->savepoints.count; i++)
        if (!tree_is_empty(&txn->savepoints.at[i].tree))
            return true;
    return !tree_is_empty(&txn->workspace.tree);
}

/* What it would see without its changes. */
static inline struct overlay txn_beneath(const struct txn *txn)
{
    struct overlay beneath = txn->sees;
    beneath.count -= 1 + (unsigned)txn->savepoints.count;
    return beneath;
}

/* The one that holds its locks. */
static inline struct txn *txn_outermost(const struct txn *txn)
{
    while (txn->outer)
        txn = txn->outer;
    return (struct txn *)txn;
}
