/* pactfs show */
#include "tools/changes/comparison.h"
#include "tools/changes/history.h"
#include "tools/commands/commands.h"

int command_show(int argc, char **argv)
{
    struct history_target target = {0};
    struct comparison_options form = {0};
    const struct cli_option options[] = {
        COMPARISON_OPTIONS(&form), HISTORY_IN_OPTION(&target), {0}};
    const struct cli_syntax syntax = {
        .name = "show",
        .operands = "[DIR] N [--patch | --stat | --json]",
        .least = 1,
        .most = 2,
        .about =
            "List what entry N of 'pactfs log' added (A), modified (M), deleted (D) or renamed "
            "(R).\n"
            "The whole tree is at MOUNT/" PACTFS_HISTORY_DIR "/N/before and after.",
        .example = "pactfs run data -- sh -c 'echo hello > data/greeting'\n"
                   "pactfs show data 1 --patch",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    history_parse_target(&syntax, argv, &target);
    if (!target.number)
        cli_usage(&syntax, "the entry's number is missing; 'pactfs log' lists them");
    comparison_check_options(&syntax, &form);
    struct pactfs_history_request request = {PACTFS_HISTORY_SHOW, .entry = target.number};
    json_t *report = history_find(&target) ? history_ask(&target, request) : NULL;
    if (!report)
        return EXIT_FAILURE;
    struct comparison comparison;
    int status = comparison_of_entry(&comparison, target.root, target.number, report)
                     ? comparison_show(&comparison, &form)
                     : EXIT_FAILURE;
    comparison_end(&comparison);
    return status;
}
