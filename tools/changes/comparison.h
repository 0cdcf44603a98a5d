/* Two trees of one mount, what differs between them, and the ways to show that. */
#pragma once

#include "tools/changes/folding.h"
#include "tools/cli/terminal.h"

/* Either a transaction against what lies beneath it, or any two trees. */
struct comparison {
    struct pactfs_txn *txn; /* the caller's; or NULL */
    int before, after;      /* else descriptors of the roots */
    json_t *report;
};

/* These return false after saying why not. Call comparison_end() in either case. */
bool comparison_of_txn(struct comparison *comparison, struct pactfs_txn *txn);
bool comparison_of_trees(struct comparison *comparison, const char *before, const char *after);

/* Of the two sides of an entry in the history under `root`. It takes `report` over, if given. */
bool comparison_of_entry(struct comparison *comparison, const char *root, uint64_t number,
                         json_t *report);

void comparison_end(struct comparison *comparison);

/* Of the changes in `report`, which are some or all of the comparison's. Returns the exit status.
 */
int comparison_print_patch(const struct comparison *comparison, const json_t *report,
                           enum patch_form form);

/* How its changes are folded, for folding_end(). Paths that were asked for by name never are. */
struct folding comparison_fold(const struct comparison *comparison);

struct comparison_options {
    bool patch, stat, json;
    struct terminal_options terminal;
};

/* clang-format off */
#define COMPARISON_OPTIONS(options)                                                                \
    {"patch", 'p', NULL, "show the changed lines, as git diff does", .flag = &(options)->patch},   \
    {"stat", 0, NULL, "count the changed lines of each file", .flag = &(options)->stat},           \
    CLI_JSON_OPTION(&(options)->json),                                                             \
    TERMINAL_OPTIONS(&(options)->terminal)
/* clang-format on */

/* Exits on a usage error. */
void comparison_check_options(const struct cli_syntax *syntax,
                              const struct comparison_options *options);

/* Returns the exit status. */
int comparison_show(const struct comparison *comparison, const struct comparison_options *options);
