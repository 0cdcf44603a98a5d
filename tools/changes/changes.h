/* Showing changes, from a report like that of PACTFS_QUERY_CHANGES, as git would. */
#pragma once

#include "tools/mounts/transaction.h"

static inline json_t *changes_in(const json_t *report)
{
    return json_object_get(report, "changes");
}

/* list.c */

void changes_print_list(const json_t *report);

/* `prefix` and `path`, in C quotes if need be, as a string to free. */
char *changes_quote(const char *prefix, const char *path);
char *changes_quote_member(const json_t *change, const char *key);

/* "R old -> new", say, to free. */
char *changes_format_one(const json_t *change);

/* Whether the path under `key` is one of `paths`, or lies below one. */
bool changes_is_within(const json_t *change, const char *key, const struct cli_strings *paths);

/* Given any paths, drops the changes that do not bear on them, and marks the report `filtered`. */
void changes_keep_within(json_t *report, const struct cli_strings *paths);

/* patch.c */

enum patch_form {
    PATCH_TO_APPLY,
    PATCH_TO_READ, /* has one line for a binary change, and names that git would refuse */
    PATCH_COUNTS,  /* only how many lines each file gains and loses */
};

/* Compares two trees, from descriptors of their roots. Returns the exit status. */
int changes_print_patch_between(int base, int view, const json_t *report, enum patch_form form);

/* The same for a view and the version beneath it. */
int changes_print_patch(struct pactfs_txn *txn, const json_t *report, enum patch_form form);
