/* pactfs commit */
#include "fs/records/history_entry.h"
#include "tools/changes/merge.h"
#include "tools/cli/command_line.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/mounts/notices.h"
#include "tools/mounts/paths.h"

static int commit_view(struct pactfs_txn *txn, bool json)
{
    char *outside = transaction_outside(txn);
    const char *dir = outside ? outside : pactfs_view(txn);
    struct notices *notices = notices_start(dir, pactfs_id(txn));
    transaction_record(dir, txn, NULL);
    enum outcome outcome = transaction_guard_at(dir, txn, PACTFS_GUARD_CLOSED)
                               ? transaction_commit(txn)
                               : OUTCOME_FAILED;
    notices_stop(notices);
    free(outside);
    json_t *reason = outcome == OUTCOME_OK ? json_null() : transaction_reason(txn);
    if (json_is_object(reason))
        pactfs_abort(txn);
    if (json)
        cli_json_print(cli_must(json_pack("{sIsbsO}", "id", (json_int_t)pactfs_id(txn), "committed",
                                          outcome == OUTCOME_OK, "reason", reason)));
    json_decref(reason);
    return outcome_status(outcome);
}

static int commit_named(struct merge_plan *plan, bool json)
{
    const char *name = named_name(plan->named);
    if (!named_exists(plan->named))
        return named_error(plan->named, -errno);
    char *words[] = {"pactfs", "commit", (char *)name, NULL};
    char *command = command_line_quote(words, HISTORY_COMMAND_MAX + 1);
    plan->command = command;
    struct merge_result result = merge_named(plan);
    if (json) {
        bool is_committed = result.outcome == OUTCOME_OK;
        json_t *report = cli_must(json_pack("{sbsOsO}", "committed", is_committed, "reason",
                                            result.reason, "also", result.along));
        cli_json_set_name(report, "name", name);
        cli_json_set_number_or_null(report, "left", result.left, is_committed);
        cli_json_print(report);
    }
    merge_result_free(&result);
    free(command);
    return outcome_status(result.outcome);
}

static int commit(char **operands, struct merge_plan *plan, bool json)
{
    struct named_place named;
    struct pactfs_txn *txn;
    int status = EXIT_FAILURE;
    bool is_found = named_or_attach(operands, &named, &txn);
    if (is_found && !txn) {
        plan->named = &named;
        if (paths_resolve(&named.mount, &plan->paths))
            status = commit_named(plan, json);
        paths_free(&plan->paths);
    } else if (is_found && (plan->paths.list.count || plan->force || plan->review)) {
        cli_error("%s: only a named transaction takes --only, --except, --force or --review; "
                  "'pactfs begin --name' makes one",
                  operands[0]);
    } else if (is_found) {
        status = commit_view(txn, json);
    }
    plan->named = NULL;
    pactfs_close(txn);
    return status;
}

int command_commit(int argc, char **argv)
{
    struct merge_plan plan = {0};
    struct cli_strings only = {0};
    struct cli_strings except = {0};
    bool json = false;
    const struct cli_option options[] = {
        {"only", 0, "PATH...", "commit the changes there, and leave the rest open", .values = &only,
         .takes_many = true},
        {"except", 0, "PATH...", "commit all but the changes there", .values = &except,
         .takes_many = true},
        {"force", 0, NULL, "in a conflict, take the transaction's version", .flag = &plan.force},
        {"review", 0, NULL, "list the changes, and ask which to commit", .flag = &plan.review},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "commit",
        .operands = "VIEW | [DIR] NAME [OPTION...]",
        .least = 1,
        .most = 2,
        .about =
            "Make all of a transaction's changes visible and durable at once. If it has lost a\n"
            "conflict, say why and exit 75: a named one then keeps its work, and any other is\n"
            "aborted. Only a named one can be committed in part, forced or reviewed.",
        .example = "view=$(pactfs begin data)\n"
                   "mkdir \"$view/reports\"\n"
                   "pactfs commit \"$view\"",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if ((only.list.count > 0) + (except.list.count > 0) + plan.review > 1)
        cli_usage(&syntax, "give only one of --only, --except and --review");
    if (plan.review && json)
        cli_usage(&syntax, "--review and --json exclude each other");
    terminal_configure(&syntax, &(struct terminal_options){0});
    plan.excepts = except.list.count;
    plan.paths = plan.excepts ? except : only;
    int status = commit(argv, &plan, json);
    array_free(&plan.paths.list);
    return status;
}
