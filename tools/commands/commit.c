/* pactfs commit */
#include "fs/records/history_entry.h"
#include "fs/views/path.h"
#include "tools/changes/merge.h"
#include "tools/cli/command_line.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"
#include "tools/landing/landing.h"
#include "tools/landing/path_set.h"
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

/* A part that is forced must not replace some of git's files while others have changed the rest. */
static bool takes_shared_git_files(const struct merge_plan *plan, json_t *files)
{
    path_set_each (path, files) {
        bool is_listed = false;
        for (size_t i = 0; i < plan->paths.list.count; i++)
            is_listed |= path_is_within(path, plan->paths.list.at[i]);
        if (json_is_true(json_object_get(files, path)) &&
            (plan->review || is_listed != plan->excepts))
            return cli_error("%s: forcing this could drop the commits of others; leave the "
                             "repository's directory out with --except, or commit all",
                             path);
    }
    return false;
}

static void suggest_merging(const struct merge_plan *plan)
{
    char *name = command_line_word(named_name(plan->named));
    enum outcome outcome = landing_run(plan->named, LANDING_PROBES, plan->command, NULL);
    if (outcome == OUTCOME_OK)
        cli_note("the changes do not clash: 'pactfs commit %s --merge' lands them", name);
    else if (outcome == OUTCOME_LOST)
        cli_note("'pactfs update %s' marks the clashes in it, for you to resolve", name);
    free(name);
}

static enum outcome commit_plainly(struct merge_plan *plan, json_t *report)
{
    struct merge_result result = merge_named(plan);
    if (result.outcome == OUTCOME_LOST && json_is_object(result.reason) && !plan->force &&
        !plan->paths.list.count)
        suggest_merging(plan);
    json_object_set(report, "reason", result.reason);
    json_object_set(report, "also", result.along);
    json_object_set_new(report, "left", json_integer((json_int_t)result.left));
    merge_result_free(&result);
    return result.outcome;
}

static enum outcome commit_by_force(struct merge_plan *plan, json_t *report)
{
    json_t *files = landing_list_git_files(plan->named);
    bool is_whole = !plan->paths.list.count && !plan->review;
    enum outcome outcome = OUTCOME_FAILED;
    if (is_whole && json_object_size(files))
        outcome = landing_run(plan->named, LANDING_FORCES, plan->command, report);
    else if (files && !takes_shared_git_files(plan, files))
        outcome = commit_plainly(plan, report);
    json_decref(files);
    return outcome;
}

static int commit_named(struct merge_plan *plan, bool merges, bool json)
{
    const char *name = named_name(plan->named);
    if (!named_exists(plan->named))
        return named_error(plan->named, -errno);
    char *words[] = {"pactfs", "commit", (char *)name, merges ? "--merge" : NULL, NULL};
    char *command = command_line_quote(words, HISTORY_COMMAND_MAX + 1);
    json_t *report =
        cli_must(json_pack("{sb sn s[] si}", "committed", false, "reason", "also", "left", 0));
    plan->command = command;
    enum outcome outcome;
    if (merges)
        outcome = landing_run(plan->named, LANDING_MERGES, command, report);
    else
        outcome = plan->force ? commit_by_force(plan, report) : commit_plainly(plan, report);
    cli_json_set_name(report, "name", name);
    json_object_set_new(report, "committed", json_boolean(outcome == OUTCOME_OK));
    if (outcome != OUTCOME_OK)
        json_object_set_new(report, "left", json_null());
    if (json)
        cli_json_print(json_incref(report));
    json_decref(report);
    free(command);
    return outcome_status(outcome);
}

static int commit(char **operands, struct merge_plan *plan, bool merges, bool json)
{
    struct named_place named;
    struct pactfs_txn *txn;
    int status = EXIT_FAILURE;
    bool is_found = named_or_attach(operands, &named, &txn);
    if (is_found && !txn) {
        plan->named = &named;
        if (paths_resolve(&named.mount, &plan->paths))
            status = commit_named(plan, merges, json);
        paths_free(&plan->paths);
    } else if (is_found && (plan->paths.list.count || plan->force || plan->review || merges)) {
        cli_error("%s: only a named transaction takes --only, --except, --force, --merge or "
                  "--review; 'pactfs begin --name' makes one",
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
    bool merges = false;
    bool json = false;
    const struct cli_option options[] = {
        {"only", 0, "PATH...", "commit the changes there, and leave the rest open", .values = &only,
         .takes_many = true},
        {"except", 0, "PATH...", "commit all but the changes there", .values = &except,
         .takes_many = true},
        {"merge", 0, NULL, "merge with what others have changed, as git would", .flag = &merges},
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
            "aborted. Only a named one can be committed in part, merged, forced or reviewed.",
        .example = "view=$(pactfs begin data)\n"
                   "mkdir \"$view/reports\"\n"
                   "pactfs commit \"$view\"",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if ((only.list.count > 0) + (except.list.count > 0) + plan.review > 1)
        cli_usage(&syntax, "give only one of --only, --except and --review");
    if (merges && (only.list.count || except.list.count || plan.review || plan.force))
        cli_usage(&syntax, "--merge lands all of the transaction, and takes no --only, --except, "
                           "--force or --review");
    if (plan.review && json)
        cli_usage(&syntax, "--review and --json exclude each other");
    terminal_configure(&syntax, &(struct terminal_options){0});
    plan.excepts = except.list.count;
    plan.paths = plan.excepts ? except : only;
    int status = commit(argv, &plan, merges, json);
    array_free(&plan.paths.list);
    return status;
}
