/* What `run`, `begin` and `commit` share: the flags of a transaction, its start and its end. */
#pragma once

#include "fs/private_ioctl.h"
#include "tools/cli/cli.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/mount_table.h"

/* Filled in by cli_parse(), then by transaction_prepare(). */
struct transaction_plan {
    bool read_only, optimistic;
    const char *isolation;
    struct cli_strings exclusive, shared;
    const char *naming; /* the option that makes it a named one, or a step; or NULL */

    const char *dir;
    struct mount_entry mount; /* for an inner transaction, its `point` is the outer view's root */
    const char *root;         /* where it begins */
    struct pactfs_options options;
    ARRAY(struct pactfs_lock) locks;
};

/* clang-format off */
#define TRANSACTION_OPTIONS(plan)                                                                  \
    {"lock", 0, "PATH", "lock PATH for writing first; may be repeated",                            \
     .values = &(plan)->exclusive},                                                                \
    {"lock-shared", 0, "PATH", "lock PATH for reading first; may be repeated",                     \
     .values = &(plan)->shared},                                                                   \
    {"read-only", 0, NULL, "read the tree as it is now; never wait or lose",                       \
     .flag = &(plan)->read_only},                                                                  \
    {"optimistic", 0, NULL, "block nobody, and check for conflicts at commit",                     \
     .flag = &(plan)->optimistic},                                                                 \
    {"isolation", 0, "LEVEL", "serializable, snapshot, repeatable-read or read-committed",         \
     .value = &(plan)->isolation}
/* clang-format on */

/*
 * The mount that holds `dir`, and how much of the path below its point leads into the view of a
 * transaction. Returns false after saying why not.
 */
bool transaction_find_mount(const char *dir, struct mount_entry *mount, size_t *into_view);

/* Whether what is attached at the point is a transaction's view, as inside `pactfs run`. */
bool transaction_is_bound(const struct mount_entry *mount);

/* Returns false after saying why. Exits on a usage error. */
bool transaction_prepare(const struct cli_syntax *syntax, const char *dir,
                         struct transaction_plan *plan);
void transaction_plan_free(struct transaction_plan *plan);

/* Each failure has been explained on standard error. */
enum outcome {
    OUTCOME_OK,
    OUTCOME_LOST, /* a conflict: doing it again may succeed */
    OUTCOME_FAILED,
};

static inline int outcome_status(enum outcome outcome)
{
    if (outcome == OUTCOME_LOST)
        return EXIT_CONFLICT;
    return outcome == OUTCOME_OK ? EXIT_SUCCESS : EXIT_FAILURE;
}

/*
 * The root of the tree that it began in, with a slash at its end, to free; or NULL inside its own
 * `pactfs run`, which hides that.
 */
char *transaction_outside(const struct pactfs_txn *txn);

/* *txn is for pactfs_close() whatever the outcome. */
enum outcome transaction_begin(const struct transaction_plan *plan, struct pactfs_txn **txn);

/* Whether it can still commit. */
enum outcome transaction_check(struct pactfs_txn *txn);

/* Makes its commit an entry of the history, which names `command`; or with NULL, the label. */
void transaction_record(const char *dir, struct pactfs_txn *txn, const char *command);

enum outcome transaction_commit(struct pactfs_txn *txn);

/* Its two halves. The first says nothing, and gives a negative errno for the second. */
int transaction_try_commit(struct pactfs_txn *txn);
enum outcome transaction_explain_commit(struct pactfs_txn *txn, int err);

static inline bool transaction_has_lost(int err)
{
    return err == -EDEADLK || err == -ECANCELED;
}

/* Why it can no longer commit, or JSON's null. */
json_t *transaction_reason(struct pactfs_txn *txn);

/* Those of a reason, each on a line of standard error after `title`. */
void transaction_list_paths(const json_t *reason, const char *title);

/* PACTFS_IOC_GUARD, on `dir`: a descriptor in its mount. Returns false after saying why not. */
bool transaction_guard(int dir, struct pactfs_txn *txn, uint32_t flags);

/* The same, on a path. */
bool transaction_guard_at(const char *dir, struct pactfs_txn *txn, uint32_t flags);

/* After -ENOTEMPTY: lists what the chosen paths need. */
void transaction_list_needs(struct pactfs_txn *txn);

/* A report, or NULL after saying why not. */
json_t *transaction_describe(struct pactfs_txn *txn, unsigned what);

/* NULL after saying why not. */
struct pactfs_txn *transaction_attach(const char *view);

/* Explains a negative errno from a call on the transaction. Returns EXIT_FAILURE. */
int transaction_error(const char *view, int err);
