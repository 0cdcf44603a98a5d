/* pactfs commit */
#include "tools/commands/commands.h"
#include "tools/mounts/notices.h"
#include "tools/mounts/transaction.h"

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
    char *mount = transaction_mount(txn);
    struct notices *notices = notices_start(mount ? mount : pactfs_view(txn), pactfs_id(txn));
    transaction_record(mount ? mount : pactfs_view(txn), txn, NULL);
    enum outcome outcome = transaction_commit(txn);
    notices_stop(notices);
    free(mount);
    json_t *reason = outcome == OUTCOME_OK ? json_null() : reason_of(txn);
    if (json_is_object(reason))
        pactfs_abort(txn);
    if (json)
        cli_json_print(cli_must(json_pack("{sIsbsO}", "id", (json_int_t)pactfs_id(txn), "committed",
                                          outcome == OUTCOME_OK, "reason", reason)));
    json_decref(reason);
    pactfs_close(txn);
    return outcome_status(outcome);
}
