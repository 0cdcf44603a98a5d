/* What `run`, `begin` and `commit` share: the flags of a transaction, its start and its end. */
#pragma once

#include "tools/cli/cli.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/mount_table.h"

/* Filled in by cli_parse(), then by transaction_prepare(). */
struct transaction_plan {
    bool read_only, optimistic;
    const char *isolation;
    struct cli_strings exclusive, shared;

    const char *dir;
    struct mount_entry mount;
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

/* The plain mount that holds `dir`. Returns false after saying why not. */
bool transaction_find_mount(const char *dir, struct mount_entry *mount);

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

/* The mount point with a slash at its end, to free; or NULL inside `pactfs run`, which hides it. */
char *transaction_mount(const struct pactfs_txn *txn);

/* *txn is for pactfs_close() whatever the outcome. */
enum outcome transaction_begin(const struct transaction_plan *plan, struct pactfs_txn **txn);

/* Whether it can still commit. */
enum outcome transaction_check(struct pactfs_txn *txn);

/* Makes its commit an entry of the history, which names `command`; or with NULL, the label. */
void transaction_record(const char *dir, struct pactfs_txn *txn, const char *command);

enum outcome transaction_commit(struct pactfs_txn *txn);

/* A report, or NULL after saying why not. */
json_t *transaction_describe(struct pactfs_txn *txn, unsigned what);

/* NULL after saying why not. */
struct pactfs_txn *transaction_attach(const char *view);

/* Explains a negative errno from a call on the transaction. Returns EXIT_FAILURE. */
int transaction_error(const char *view, int err);
