/* pactfs begin, commit and abort: a detached transaction, one step at a time. */
#include <signal.h>
#include <unistd.h>

#include "tools/transaction.h"

static int status_of(enum outcome outcome)
{
    if (outcome == OUTCOME_LOST)
        return EXIT_CONFLICT;
    return outcome == OUTCOME_OK ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int announce(const struct transaction_plan *plan, struct pactfs_txn *txn, bool json)
{
    signal(SIGPIPE, SIG_IGN);
    char *view =
        cli_format("%s%s", pactfs_view(txn), mount_entry_below(&plan->mount, plan->mount.path));
    if (json) {
        json_t *report = cli_must(json_pack("{sI}", "id", (json_int_t)pactfs_id(txn)));
        cli_json_set_name(report, "view", view);
        cli_json_print(report);
    } else if (isatty(STDOUT_FILENO)) {
        cli_line(stdout, "%s", view);
    } else {
        puts(view);
    }
    free(view);
    if (!fflush(stdout) && !ferror(stdout))
        return EXIT_SUCCESS;
    /* Nobody has learnt of it, so nobody would end it. */
    int err = errno;
    pactfs_abort(txn);
    return cli_error("the view's path could not be printed: %s", strerror(err));
}

int command_begin(int argc, char **argv)
{
    struct transaction_plan plan = {.options = {.flags = PACTFS_DETACHED, .label = "pactfs begin"}};
    bool json = false;
    const struct cli_option options[] = {TRANSACTION_OPTIONS(&plan), CLI_JSON_OPTION(&json), {0}};
    const struct cli_syntax syntax = {
        .name = "begin",
        .operands = "DIR [OPTION...]",
        .least = 1,
        .most = 1,
        .about =
            "Begin a transaction, and print the path of its view of DIR. Work under that path\n"
            "belongs to it until 'pactfs commit' or 'pactfs abort'.",
        .example = "view=$(pactfs begin data)\n"
                   "echo hello > \"$view/greeting\"\n"
                   "pactfs commit \"$view\"",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    struct pactfs_txn *txn = NULL;
    int status = EXIT_FAILURE;
    if (transaction_prepare(&syntax, argv[0], &plan)) {
        enum outcome outcome = transaction_begin(&plan, &txn);
        status = outcome == OUTCOME_OK ? announce(&plan, txn, json) : status_of(outcome);
    }
    pactfs_close(txn);
    transaction_plan_free(&plan);
    return status;
}

/* Why it can no longer commit, or JSON's null. */
static json_t *reason_of(struct pactfs_txn *txn)
{
    char *text;
    json_t *report =
        pactfs_describe(txn, PACTFS_QUERY_TRANSACTION, &text) ? NULL : cli_json_parse(text);
    json_t *reason = json_incref(json_object_get(report, "reason"));
    json_decref(report);
    return reason ? reason : json_null();
}

int command_commit(int argc, char **argv)
{
    bool json = false;
    const struct cli_option options[] = {CLI_JSON_OPTION(&json), {0}};
    const struct cli_syntax syntax = {
        .name = "commit",
        .operands = "VIEW [--json]",
        .least = 1,
        .most = 1,
        .about =
            "Make all of a transaction's changes visible and durable at once. If it has lost a\n"
            "conflict, say why, abort it and exit 75.",
        .example = "view=$(pactfs begin data)\n"
                   "mkdir \"$view/reports\"\n"
                   "pactfs commit \"$view\"",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    struct pactfs_txn *txn = transaction_attach(argv[0]);
    if (!txn)
        return EXIT_FAILURE;
    enum outcome outcome = transaction_commit(txn);
    json_t *reason = outcome == OUTCOME_OK ? json_null() : reason_of(txn);
    if (json_is_object(reason))
        pactfs_abort(txn);
    if (json)
        cli_json_print(cli_must(json_pack("{sIsbsO}", "id", (json_int_t)pactfs_id(txn), "committed",
                                          outcome == OUTCOME_OK, "reason", reason)));
    json_decref(reason);
    pactfs_close(txn);
    return status_of(outcome);
}

int command_abort(int argc, char **argv)
{
    const struct cli_syntax syntax = {
        .name = "abort",
        .operands = "VIEW",
        .least = 1,
        .most = 1,
        .about = "Drop all of a transaction's changes, and release its locks. The view of any\n"
                 "transaction that 'pactfs status' lists is MOUNT/" PACTFS_TXN_DIR "/ID.",
        .example = "view=$(pactfs begin data)\n"
                   "touch \"$view/mistake\"\n"
                   "pactfs abort \"$view\"",
    };
    cli_parse(&syntax, argc, argv);
    struct pactfs_txn *txn = transaction_attach(argv[0]);
    if (!txn)
        return EXIT_FAILURE;
    int err = pactfs_abort(txn);
    pactfs_close(txn);
    return err ? transaction_error(argv[0], err) : EXIT_SUCCESS;
}
