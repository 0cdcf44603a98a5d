/*
 * libpactfs: transactions on a pactfs mount.
 *
 * The hazards:
 *
 * 1. Only what is reached from the descriptor that pactfs_begin() returns, or from the path that
 *    pactfs_view() gives, is in the transaction. An absolute path is not, nor an absolute symbolic
 *    link, nor ".." above the view, nor a file that was open before.
 * 2. A change made outside the transaction waits for the transaction's locks, also in the same
 *    thread. There it waits until `lock_timeout`, and gets EBUSY.
 * 3. Any call on the view can lose a conflict. It gets EDEADLK, and all later ones ECANCELED. Then
 *    close the transaction and do all of it again, with the `age` of the first attempt.
 * 4. Commit takes what the kernel has been given: call fflush() first.
 * 5. -EIO from commit means that the outcome is unknown. Look after the next mount.
 * 6. A child made by fork() keeps the transaction open until it calls exec or exits. So if the
 *    parent dies, the abort waits for the child. The child's pactfs_close() aborts nothing.
 *
 * Functions return 0 or a negative errno; -ENOTTY says that a directory is not on a pactfs mount,
 * and -EROFS that a change was asked for through a read-only one, even if that is a bind mount.
 * -EPROTONOSUPPORT says that another version of pactfs has mounted it, so it must be mounted again.
 * Threads may share a transaction, but for pactfs_close(). Link with `pkg-config --libs pactfs`.
 */
#ifndef PACTFS_H
#define PACTFS_H

#include <stddef.h>
#include <stdint.h>

#include <pactfs_ioctl.h>

#ifdef __cplusplus
extern "C" {
#endif

struct pactfs_txn;

struct pactfs_lock {
    /* From the directory given to pactfs_begin(), or the view's root after pactfs_attach(). No ".."
     * and no symbolic links. The last name need not exist. */
    const char *path;
    int mode; /* PACTFS_LOCK_SHARED or PACTFS_LOCK_EXCLUSIVE */
};

/* All zeros asks for a serializable transaction. */
struct pactfs_options {
    uint32_t flags;     /* PACTFS_DETACHED and the others of pactfs_ioctl.h */
    uint32_t isolation; /* PACTFS_SERIALIZABLE and so on */
    uint64_t age;       /* pactfs_age() of the attempt that lost, so that a retry cannot starve */
    const char *label;  /* shown to those it blocks; cut to 63 bytes */
    const struct pactfs_lock *locks; /* taken all together, before anything else */
    size_t lock_count;
    uint64_t job; /* read only with PACTFS_WARM: the same number for the same work */
};

/*
 * Begins a transaction on the mount that holds `dir`. Returns a descriptor of that same directory
 * inside the transaction, for openat() and the like; pactfs_close() closes it. `options` may be
 * NULL. Pass *txn to pactfs_close() even after a failure: it is then NULL, or can say why it lost.
 *
 * -EALREADY inside a transaction without PACTFS_NESTED; -EMFILE with 1,024 open; -EXDEV if only a
 * part of the filesystem is bound at this mount point; and the errors of pactfs_lock().
 */
int pactfs_begin(const char *dir, const struct pactfs_options *options, struct pactfs_txn **txn);

/*
 * Finds the open transaction whose view holds the path `view`, without waiting for its locks.
 * -EINVAL if the path is in no view; -ESRCH if the transaction has ended; -EPERM if it is another
 * user's.
 */
int pactfs_attach(const char *view, struct pactfs_txn **txn);

/*
 * Takes the locks together. -E2BIG beyond 8,176 bytes (8,168 on PowerPC and MIPS), counting two
 * more for each path.
 */
int pactfs_lock(struct pactfs_txn *txn, const struct pactfs_lock *locks, size_t count);

/*
 * Atomic, and durable on return. -EDEADLK or -ECANCELED if the transaction has lost. After -ENOSPC
 * or -EINTR it is still open.
 */
int pactfs_commit(struct pactfs_txn *txn);

int pactfs_abort(struct pactfs_txn *txn);

/*
 * Before either of those two, for PACTFS_WARM: vouches that after pactfs_close() nothing of this
 * process or its children is left in the view. What is would be in a later transaction.
 */
int pactfs_vacate(struct pactfs_txn *txn);

/*
 * Sets a savepoint, and returns its number, from 1. Call fflush() first. -ELOOP beyond 16; -EBUSY
 * while the transaction has another inside it.
 */
int pactfs_savepoint(struct pactfs_txn *txn);

/* Takes back all changes since the savepoint, which stays. Later ones end. -ENOENT if it has. */
int pactfs_rollback(struct pactfs_txn *txn, int number);

/* Ends the savepoint and the later ones, and keeps the changes. */
int pactfs_release(struct pactfs_txn *txn, int number);

/*
 * Takes back every change but those at or below the paths, which are from the root of the view, and
 * their new parents. -ENOTEMPTY, and nothing is done, if those need other changes. After any other
 * failure the transaction can only be closed. One thread at a time.
 */
int pactfs_keep_only(struct pactfs_txn *txn, const char *const *paths, size_t count);

/*
 * Frees `txn`, which may be NULL. A transaction that is still open is aborted, unless it was
 * attached, successfully begun as detached, or begun by another process before a fork().
 */
void pactfs_close(struct pactfs_txn *txn);

uint64_t pactfs_id(const struct pactfs_txn *txn);

/* 0 for one that was attached. */
uint64_t pactfs_age(const struct pactfs_txn *txn);

/* The absolute path of the view's root. It lasts until pactfs_close(). */
const char *pactfs_view(const struct pactfs_txn *txn);

/*
 * JSON, as a string to free(). `what` is PACTFS_QUERY_TRANSACTION, which tells why it lost, or
 * PACTFS_QUERY_CHANGES. One thread at a time.
 */
int pactfs_describe(struct pactfs_txn *txn, uint32_t what, char **json);

/* The same for a mount: PACTFS_QUERY_STATUS, _LOCKS, _SNAPSHOTS, _RESCUED or _WAITS. */
int pactfs_report(const char *dir, uint32_t what, char **json);

/* The root of the mount, or of the view, that holds `dir`: an absolute path, to free(). */
int pactfs_root(const char *dir, char **root);

/* Makes every commit so far durable, and saves what open files have not committed. */
int pactfs_sync(const char *dir);

/* `action` is PACTFS_SNAPSHOT_CREATE, PACTFS_SNAPSHOT_DELETE or PACTFS_SNAPSHOT_RESTORE. */
int pactfs_snapshot(const char *dir, uint32_t action, const char *name);

/* As `pactfs_ioc_history`, which says what each action takes. All else is zero. */
struct pactfs_history_request {
    uint32_t action, flags;
    uint64_t entry;
    uint64_t id; /* pactfs_id() */
    const char *const *strings;
    size_t count;
};

/*
 * Lists, undoes, redoes or forgets entries of the mount's history. `json` gets the answer of
 * PACTFS_HISTORY_LIST and _SHOW, as a string to free(), and is NULL for the others. -E2BIG if the
 * strings exceed 8,128 bytes, counting one more for each.
 */
int pactfs_history(const char *dir, const struct pactfs_history_request *request, char **json);

/* As `pactfs_ioc_named`, which says what each action takes. All else is zero. */
struct pactfs_named_request {
    uint32_t action, flags;
    const char *name;
    uint64_t id;              /* pactfs_id() */
    const char *const *paths; /* from the root of the mount; none means all */
    size_t count;
};

/*
 * Creates, deletes or merges a named transaction. To make a step of it, call pactfs_begin() with
 * PACTFS_NESTED on MOUNT/.pactfs/txn/NAME.
 */
int pactfs_named(const char *dir, const struct pactfs_named_request *request);

/*
 * As PACTFS_QUERY_CHANGES, between two trees of one mount (-EXDEV), given by descriptors of open
 * directories. Each is a snapshot, a side of an entry of the history, or a transaction's view.
 */
int pactfs_compare(int from, int to, char **json);

/* One step, as PACTFS_QUERY_SCRUB. `dir` is an open directory of the mount, the same for all. */
int pactfs_scrub(int dir, char **json);

struct pactfs_applier;

/*
 * For pactfs_apply() on paths from `dir`, by one thread at a time. -EALREADY inside a transaction.
 * Closing takes NULL too.
 */
int pactfs_open_applier(const char *dir, struct pactfs_applier **applier);
void pactfs_close_applier(struct pactfs_applier *applier);

/* As `pactfs_apply_step`, which says what each action takes. All else is zero. */
struct pactfs_step {
    uint32_t action; /* PACTFS_APPLY_WRITE and so on */
    uint32_t mode;
    const char *path;
    const void *data;
    size_t size;
    const char *to; /* for a rename */
};

/*
 * Takes the steps as one transaction, in one request: all of them durably, or none. `flags` is 0 or
 * PACTFS_RECORDED. After a failure `*failed`, unless NULL, is the index of the step, or else
 * `count`. -E2BIG beyond PACTFS_APPLY_BYTES_MAX in all; -EDEADLK or -ECANCELED after a lost
 * conflict.
 */
int pactfs_apply(struct pactfs_applier *applier, const struct pactfs_step *steps, size_t count,
                 uint32_t flags, size_t *failed);

#ifdef __cplusplus
}
#endif

#endif
