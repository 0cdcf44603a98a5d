/* pactfs undo, and pactfs redo, which is the same the other way. */
#include <inttypes.h>

#include "tools/changes/changes.h"
#include "tools/changes/history.h"
#include "tools/commands/commands.h"
#include "tools/mounts/notices.h"

struct job {
    bool forward, dry_run;
    const char *verb, *participle;
    struct history_target target;
    struct cli_strings only;
    char *title; /* of the entry */
};

static int explain_nothing(const struct job *job)
{
    if (job->forward)
        return cli_error("nothing to redo: nothing has been undone since the last command");
    if (job->target.is_named)
        return cli_error("nothing to undo");
    char *text;
    json_t *status = pactfs_report(job->target.mount.path, PACTFS_QUERY_STATUS, &text)
                         ? NULL
                         : cli_json_parse(text);
    const char *mode = cli_json_text(json_object_get(status, "options"), "history");
    const char *hint = !strcmp(mode, "off") ? "; it is mounted with history=off" : "";
    if (!strcmp(mode, "runs"))
        hint = "; work outside 'pactfs run' is recorded only with -o history=all";
    cli_error("nothing to undo%s", hint);
    json_decref(status);
    return EXIT_FAILURE;
}

/* With --only, the next is the newest that has to do with those paths. */
static const json_t *choose(const struct job *job, const json_t *entries)
{
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        if (job->forward || strcmp(cli_json_text(entry, "state"), "undone") != 0)
            return entry;
    }
    return NULL;
}

static bool find_entry(struct job *job)
{
    const char *noun = job->target.is_named ? "step" : "entry";
    if (job->target.number) {
        job->title = cli_format("%s %" PRIu64, noun, job->target.number);
        return true;
    }
    struct pactfs_history_request request = {PACTFS_HISTORY_LIST, .strings = job->only.list.at,
                                             .count = job->only.list.count};
    if (!request.count)
        request.flags = job->forward ? PACTFS_HISTORY_NEXT_REDO : PACTFS_HISTORY_NEXT_UNDO;
    json_t *report = history_ask(&job->target, request);
    const json_t *entry = choose(job, json_object_get(report, "entries"));
    if (entry) {
        char *command = history_format_command(entry);
        job->target.number = cli_json_number(entry, "number");
        job->title = cli_format("%s %" PRIu64 " (%s)", noun, job->target.number, command);
        free(command);
    } else if (report && request.count) {
        cli_error("nothing to undo: no entry that is left has changed those paths");
    } else if (report) {
        explain_nothing(job);
    }
    json_decref(report);
    return job->title != NULL;
}

static int explain_refusal(const struct job *job, struct pactfs_txn *txn, int err)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_TRANSACTION);
    const json_t *reason = json_object_get(report, "reason");
    if (err != -EACCES && strcmp(cli_json_text(reason, "cause"), "superseded") != 0) {
        json_decref(report);
        return transaction_check(txn) == OUTCOME_LOST ? EXIT_CONFLICT : EXIT_FAILURE;
    }
    cli_error("%s cannot be %s, and nothing was changed: %s", job->title, job->participle,
              err == -EACCES ? "permission denied" : "later work has touched the same things");
    transaction_list_paths(reason, err == -EACCES ? "denied" : "conflict");
    if (err != -EACCES)
        cli_note("%scopy what you need from %s/" PACTFS_HISTORY_DIR "/%" PRIu64 "/%s",
                 job->forward ? "" : "undo the later entries first, take the rest with --only, or ",
                 job->target.root, job->target.number, job->forward ? "after" : "before");
    json_decref(report);
    return err == -EACCES ? EXIT_FAILURE : EXIT_CONFLICT;
}

static int explain(const struct job *job, struct pactfs_txn *txn, int err)
{
    switch (-err) {
    case EDEADLK:
    case ECANCELED:
    case EACCES:
        return explain_refusal(job, txn, err);
    case EBUSY:
        return cli_error("another undo or a commit of that transaction is under way; try again");
    case EALREADY:
        return cli_error("%s is %s", job->title,
                         job->forward ? "not undone"
                                      : "undone already; 'pactfs redo' reverses that");
    case ENOTEMPTY:
        cli_error("that part of %s cannot be %s alone, and nothing was changed; give these with "
                  "--only too",
                  job->title, job->participle);
        transaction_list_needs(txn);
        return EXIT_FAILURE;
    case ENODATA:
        return cli_error("%s changed none of those paths, or nothing is left of that; 'pactfs show "
                         "%" PRIu64 "' lists its changes",
                         job->title, job->target.number);
    default:
        return history_error(&job->target, err);
    }
}

static int conclude(const struct job *job, struct pactfs_txn *txn)
{
    if (job->dry_run) {
        json_t *report = transaction_describe(txn, PACTFS_QUERY_CHANGES);
        changes_print_list(report);
        json_decref(report);
        return report ? EXIT_SUCCESS : EXIT_FAILURE;
    }
    enum outcome outcome = transaction_commit(txn);
    if (outcome == OUTCOME_OK)
        cli_line(stdout, "%s %s%s", job->forward ? "Redid" : "Undid",
                 job->only.list.count ? "part of " : "", job->title);
    return outcome_status(outcome);
}

static int carry_out(struct job *job)
{
    struct transaction_plan plan = {
        .dir = job->target.dir,
        .root = job->target.root,
        .options = {.flags = job->target.is_named ? PACTFS_NESTED : 0,
                    .isolation = PACTFS_REPEATABLE_READ,
                    .label = job->verb},
    };
    struct pactfs_txn *txn;
    struct notices *notices = notices_start(job->target.mount.point, 0);
    int status = outcome_status(transaction_begin(&plan, &txn));
    if (!status) {
        struct pactfs_history_request request = {
            job->forward ? PACTFS_HISTORY_REDO : PACTFS_HISTORY_UNDO, .entry = job->target.number,
            .id = pactfs_id(txn), .strings = job->only.list.at, .count = job->only.list.count};
        int err = pactfs_history(plan.root, &request, NULL);
        status = err ? explain(job, txn, err) : conclude(job, txn);
    }
    pactfs_close(txn);
    notices_stop(notices);
    return status;
}

static int run_job(const struct cli_syntax *syntax, int argc, char **argv, struct job *job)
{
    cli_parse(syntax, argc, argv);
    history_parse_target(syntax, argv, &job->target);
    if (!history_find(&job->target)) {
        array_free(&job->only.list);
        return EXIT_FAILURE;
    }
    bool is_ready = paths_resolve(&job->target.mount, &job->only) && find_entry(job);
    int status = is_ready ? carry_out(job) : EXIT_FAILURE;
    paths_free(&job->only);
    free(job->title);
    return status;
}

int command_undo(int argc, char **argv)
{
    struct job job = {.verb = "pactfs undo", .participle = "undone"};
    const struct cli_option options[] = {
        {"only", 0, "PATH", "only PATH and what is in it; may be repeated", .values = &job.only},
        {"dry-run", 0, NULL, "list what it would change, and change nothing", .flag = &job.dry_run},
        HISTORY_IN_OPTION(&job.target),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "undo",
        .operands = "[DIR] [N] [--only PATH]... [--dry-run] [--in NAME]",
        .most = 2,
        .about =
            "Take back entry N of 'pactfs log', or the newest that is not undone yet. Later work\n"
            "on other things stays. If later work has touched the same things, change nothing,\n"
            "list them and exit 75.",
        .example = "pactfs run data -- mkdir data/mistake\n"
                   "pactfs undo data",
        .options = options,
    };
    return run_job(&syntax, argc, argv, &job);
}

int command_redo(int argc, char **argv)
{
    struct job job = {.forward = true, .verb = "pactfs redo", .participle = "redone"};
    const struct cli_option options[] = {
        {"dry-run", 0, NULL, "list what it would change, and change nothing", .flag = &job.dry_run},
        HISTORY_IN_OPTION(&job.target),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "redo",
        .operands = "[DIR] [N] [--dry-run] [--in NAME]",
        .most = 2,
        .about =
            "Make the changes of entry N again, or of the one that was last undone. The command\n"
            "is not run again. Conflicts are as for 'pactfs undo'.",
        .example = "pactfs run data -- mkdir data/plans\n"
                   "pactfs undo data\n"
                   "pactfs redo data",
        .options = options,
    };
    return run_job(&syntax, argc, argv, &job);
}
