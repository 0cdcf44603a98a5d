/* pactfs diff */
#include <unistd.h>

#include "tools/changes/changes.h"
#include "tools/commands/commands.h"

static int show(struct pactfs_txn *txn, bool patch, bool json)
{
    enum outcome outcome = transaction_check(txn);
    if (outcome != OUTCOME_OK)
        return outcome_status(outcome);
    json_t *report = transaction_describe(txn, PACTFS_QUERY_CHANGES);
    if (!report)
        return EXIT_FAILURE;
    if (json)
        return cli_json_print(report);
    int status = EXIT_SUCCESS;
    if (patch)
        status = changes_print_patch(txn, report, isatty(STDOUT_FILENO));
    else
        changes_print_list(report);
    json_decref(report);
    return status;
}

int command_diff(int argc, char **argv)
{
    bool patch = false;
    bool json = false;
    const struct cli_option options[] = {
        {"patch", 'p', NULL, "show the changed lines, as git diff does", .flag = &patch},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "diff",
        .operands = "VIEW [--patch | --json]",
        .least = 1,
        .most = 1,
        .about = "List what a transaction has added (A), modified (M), deleted (D) or renamed (R).",
        .example = "view=$(pactfs begin data)\n"
                   "echo hello > \"$view/greeting\"\n"
                   "pactfs diff \"$view\" --patch\n"
                   "pactfs abort \"$view\"",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (patch && json)
        cli_usage(&syntax, "--patch and --json exclude each other");
    struct pactfs_txn *txn = transaction_attach(argv[0]);
    int status = txn ? show(txn, patch, json) : EXIT_FAILURE;
    pactfs_close(txn);
    return status;
}
