/* Showing what a transaction has changed, from its PACTFS_QUERY_CHANGES report, as git would. */
#pragma once

#include "tools/mounts/transaction.h"

void changes_print_list(const json_t *report);

/*
 * Compares the view with the version beneath it. A patch `for_reading` has one line for a binary
 * change, and includes names that git would refuse. Returns the exit status.
 */
int changes_print_patch(struct pactfs_txn *txn, const json_t *report, bool for_reading);

/* The same for any two trees, from descriptors of their roots. */
int changes_print_patch_between(int base, int view, const json_t *report, bool for_reading);

/* `prefix` and `path`, in C quotes if need be, as a string to free. */
char *changes_quote(const char *prefix, const char *path);
