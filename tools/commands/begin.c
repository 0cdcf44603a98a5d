/* pactfs begin */
#include <signal.h>
#include <unistd.h>

#include "tools/commands/commands.h"
#include "tools/mounts/notices.h"
#include "tools/mounts/transaction.h"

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
        .operands = "[DIR] [OPTION...]",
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
    if (transaction_prepare(&syntax, cli_dir(argv), &plan)) {
        struct notices *notices = notices_start(plan.mount.point, 0);
        enum outcome outcome = transaction_begin(&plan, &txn);
        notices_stop(notices);
        status = outcome == OUTCOME_OK ? announce(&plan, txn, json) : outcome_status(outcome);
    }
    pactfs_close(txn);
    transaction_plan_free(&plan);
    return status;
}
