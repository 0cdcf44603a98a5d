/* What the commands of the history share. */
#pragma once

#include "tools/mounts/paths.h"
#include "tools/mounts/transaction.h"

#define HISTORY_KINDS 4 /* of change: added, modified, deleted and renamed */

/* Operands of the form [DIR] [N]. */
struct history_target {
    const char *dir;
    uint64_t number;  /* 0 if none was given */
    const char *name; /* of the transaction whose steps are meant; or NULL */

    char above_file[PATH_MAX];
    struct mount_entry mount;
    bool is_named;       /* by `name`, or since DIR is in such a view */
    char root[PATH_MAX]; /* of that view, or else the mount point */
};

#define HISTORY_IN_OPTION(target)                                                                \
    {                                                                                            \
        "in", 0, "NAME", "the steps of that named transaction instead", .value = &(target)->name \
    }

bool history_is_number(const char *text);

/* Exits on a usage error. A lone operand is a number if it looks like one. */
void history_parse_target(const struct cli_syntax *syntax, char **operands,
                          struct history_target *target);

/* Makes DIR the nearest directory above the file that exists. */
void history_aim_at_file(struct history_target *target, const char *file);

/* Says so if the entry no longer has all its files. */
void history_note_left_out(const json_t *entry);

/* Fills in the second half. Returns false after saying why not. */
bool history_find(struct history_target *target);

/* Explains a negative errno from pactfs_history(). Returns EXIT_FAILURE. */
int history_error(const struct history_target *target, int err);

/* The answer, or NULL after saying why not. */
json_t *history_ask(const struct history_target *target, struct pactfs_history_request request);

/*
 * The numbers of the earlier parts of the entry's command that have the entry's state, the newest
 * first, as a new array. A program that is still running has none.
 */
json_t *history_earlier_parts(const struct history_target *target, const json_t *entry);

/* These add to the counts. */
void history_count_entry(uint64_t counts[HISTORY_KINDS], const json_t *entry);
void history_count_change(uint64_t counts[HISTORY_KINDS], const json_t *change);

/* "2 added, 1 deleted", say. A string to free. */
char *history_format_numbers(const uint64_t counts[HISTORY_KINDS]);

/* The entry's command; or else what it was, in words. A string to free. */
char *history_format_command(const json_t *entry);
