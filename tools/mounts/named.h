/* Finding, making and deleting named transactions. A failure has been explained. */
#pragma once

#include "tools/mounts/transaction.h"

struct named_place {
    struct mount_entry mount;
    char view[PATH_MAX]; /* MOUNT/.pactfs/txn/NAME; empty while none has been chosen */
};

static inline const char *named_name(const struct named_place *named)
{
    return strrchr(named->view, '/') + 1;
}

/* If `dir` is in the view of a named transaction, that one is chosen. Other views are refused. */
bool named_find_mount(const char *dir, struct named_place *named);

/* These choose one on that mount. The second makes it, and if the caller has one of that name gives
 * -EEXIST without a word. */
bool named_choose(struct named_place *named, const char *name);
int named_make(struct named_place *named, const char *name, bool is_snapshot);

/* Whether the name is a good one that nobody has. Says nothing. */
bool named_is_unused(struct named_place *named, const char *name);

bool named_exists(const struct named_place *named);
bool named_discard(const struct named_place *named);

/*
 * Takes operands of the forms VIEW and [DIR] NAME. Gives a transaction, for pactfs_close(); or
 * NULL, and then a named one. Another user's must be called USER/NAME, so that nobody ends it in
 * the belief that it is their own.
 */
bool named_or_attach(char **operands, struct named_place *named, struct pactfs_txn **txn);

/*
 * The view of the running step `id`; or with 0, of the only running step of the named transaction
 * whose view is `within`. To free; NULL if there is none.
 */
char *named_find_running(const char *point, const char *within, uint64_t id);

/* Explains a negative errno from pactfs_named(). Returns EXIT_FAILURE. */
int named_error(const struct named_place *named, int err);
