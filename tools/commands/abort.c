/* pactfs abort */
#include "tools/commands/commands.h"
#include "tools/mounts/named.h"

int command_abort(int argc, char **argv)
{
    const struct cli_syntax syntax = {
        .name = "abort",
        .operands = "VIEW | [DIR] NAME",
        .least = 1,
        .most = 2,
        .about = "Drop all of a transaction's changes, and release its locks. The view of any\n"
                 "transaction that 'pactfs status' lists is MOUNT/" PACTFS_TXN_DIR "/ID.",
        .example = "view=$(pactfs begin data)\n"
                   "touch \"$view/mistake\"\n"
                   "pactfs abort \"$view\"",
    };
    cli_parse(&syntax, argc, argv);
    struct named_place named;
    struct pactfs_txn *txn;
    if (!named_or_attach(argv, &named, &txn))
        return EXIT_FAILURE;
    if (!txn)
        return named_discard(&named) ? EXIT_SUCCESS : EXIT_FAILURE;
    int err = pactfs_abort(txn);
    pactfs_close(txn);
    return err ? transaction_error(argv[0], err) : EXIT_SUCCESS;
}
