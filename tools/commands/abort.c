/* pactfs abort */
#include "tools/commands/commands.h"
#include "tools/mounts/transaction.h"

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
