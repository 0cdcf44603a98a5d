/* What the commands of the history share. */
#pragma once

#include "tools/mounts/transaction.h"

/* Operands of the form [DIR] [N]. */
struct history_target {
    const char *dir;
    uint64_t number; /* 0 if none was given */
    struct mount_entry mount;
};

/* Exits on a usage error. A lone operand is a number if it looks like one. */
void history_parse_target(const struct cli_syntax *syntax, char **operands,
                          struct history_target *target);

/*
 * Replaces each path with that from the root of the mount. They need not exist. Returns false after
 * saying why not. Call history_free_paths() in either case.
 */
bool history_resolve_paths(const struct mount_entry *mount, struct cli_strings *paths);
void history_free_paths(struct cli_strings *paths);

/* Explains a negative errno from pactfs_history(). Returns EXIT_FAILURE. */
int history_error(const struct history_target *target, int err);

/* The answer, or NULL after saying why not. */
json_t *history_ask(const struct history_target *target, struct pactfs_history_request request);

/* "2 added, 1 deleted", say. A string to free. */
char *history_format_counts(const json_t *entry);

/* The entry's command; for plain work, that in words. A string to free. */
char *history_format_command(const json_t *entry);
