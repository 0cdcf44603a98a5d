/* pactfs show */
#include "tools/changes/comparison.h"
#include "tools/changes/history.h"
#include "tools/commands/commands.h"

/* How many of the operands are [DIR] N. Two numbers are both, unless "--" parts them. */
static int count_before_paths(char **operands, int before_dashes)
{
    bool has_dir = !history_is_number(operands[0]) ||
                   (operands[1] && before_dashes != 1 && history_is_number(operands[1]));
    return has_dir && operands[1] ? 2 : 1;
}

static void note_earlier_parts(const struct history_target *target, const json_t *entry)
{
    json_t *parts = history_earlier_parts(target, entry);
    char *numbers = cli_must(json_dumps(parts, 0));
    if (json_array_size(parts))
        cli_note("this command has earlier parts: %.*s", (int)strlen(numbers) - 2, numbers + 1);
    free(numbers);
    json_decref(parts);
}

static int show(const struct history_target *target, const struct cli_strings *paths,
                const struct comparison_options *form)
{
    struct pactfs_history_request request = {PACTFS_HISTORY_SHOW, .entry = target->number};
    json_t *report = history_ask(target, request);
    if (!report)
        return EXIT_FAILURE;
    history_note_left_out(report);
    note_earlier_parts(target, report);
    changes_keep_within(report, paths);
    struct comparison comparison;
    int status = comparison_of_entry(&comparison, target->root, target->number, report)
                     ? comparison_show(&comparison, form)
                     : EXIT_FAILURE;
    comparison_end(&comparison);
    return status;
}

int command_show(int argc, char **argv)
{
    struct history_target target = {0};
    struct comparison_options form = {0};
    int before_dashes = 0;
    const struct cli_option options[] = {
        COMPARISON_OPTIONS(&form), HISTORY_IN_OPTION(&target), {0}};
    const struct cli_syntax syntax = {
        .name = "show",
        .operands = "[DIR] N [--patch | --stat | --json] [[--] PATH...]",
        .least = 1,
        .most = -1,
        .before_dashes = &before_dashes,
        .about =
            "List what entry N of 'pactfs log' added (A), modified (M), deleted (D) or renamed "
            "(R).\n"
            "Those files are at MOUNT/" PACTFS_HISTORY_DIR "/N/before and after.",
        .example = "pactfs run data -- sh -c 'echo hello > data/greeting'\n"
                   "pactfs show data 1 --patch -- data/greeting",
        .options = options,
    };
    int count = cli_parse(&syntax, argc, argv);
    int taken = count_before_paths(argv, before_dashes);
    history_parse_target(&syntax, (char *[]){argv[0], taken > 1 ? argv[1] : NULL, NULL}, &target);
    if (!target.number)
        cli_usage(&syntax, "the entry's number is missing; 'pactfs log' lists them");
    comparison_check_options(&syntax, &form);
    if (!history_find(&target))
        return EXIT_FAILURE;
    struct cli_strings paths = {0};
    for (int i = taken; i < count; i++)
        cli_strings_add(&paths, argv[i]);
    int status = paths_resolve(&target.mount, &paths) ? show(&target, &paths, &form) : EXIT_FAILURE;
    paths_free(&paths);
    return status;
}
