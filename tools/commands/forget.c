/* pactfs forget */
#include "tools/changes/history.h"
#include "tools/commands/commands.h"

int command_forget(int argc, char **argv)
{
    bool all = false;
    struct history_target target = {0};
    const struct cli_option options[] = {
        {"all", 0, NULL, "every entry that 'pactfs log' shows", .flag = &all},
        HISTORY_IN_OPTION(&target),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "forget",
        .operands = "[DIR] N | [DIR] --all",
        .most = 2,
        .about =
            "Drop entries of 'pactfs log', with the old contents that only they keep. No file\n"
            "changes, and they can no longer be undone.",
        .example = "pactfs forget data --all",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    history_parse_target(&syntax, argv, &target);
    if (all == (target.number != 0))
        cli_usage(&syntax, "give either an entry's number or --all");
    if (!history_find(&target))
        return EXIT_FAILURE;
    struct pactfs_history_request request = {
        all ? PACTFS_HISTORY_FORGET_ALL : PACTFS_HISTORY_FORGET, .entry = target.number};
    int err = pactfs_history(target.root, &request, NULL);
    return err ? history_error(&target, err) : EXIT_SUCCESS;
}
