/* pactfs update */
#include "fs/records/history_entry.h"
#include "tools/cli/command_line.h"
#include "tools/commands/commands.h"
#include "tools/landing/landing.h"

static int update(const struct named_place *named, bool json)
{
    char *words[] = {"pactfs", "update", (char *)named_name(named), NULL};
    char *command = command_line_quote(words, HISTORY_COMMAND_MAX + 1);
    json_t *report = cli_must(json_pack("{s[] s[] si}", "conflicts", "kept", "stale_reads", 0));
    enum outcome outcome = landing_run(named, LANDING_UPDATES, command, report);
    cli_json_set_name(report, "name", named_name(named));
    json_object_set_new(report, "updated", json_boolean(outcome == OUTCOME_OK));
    if (json)
        cli_json_print(json_incref(report));
    json_decref(report);
    free(command);
    return outcome_status(outcome);
}

int command_update(int argc, char **argv)
{
    bool json = false;
    const struct cli_option options[] = {CLI_JSON_OPTION(&json), {0}};
    const struct cli_syntax syntax = {
        .name = "update",
        .operands = "[DIR] NAME [OPTION...]",
        .least = 1,
        .most = 2,
        .about = "Bring what others have changed into a named transaction, as a step that can be\n"
                 "undone. Lines that clash get conflict markers, and the transaction cannot be\n"
                 "committed while those remain.",
        .example = "pactfs run data --in draft -- touch data/mine\n"
                   "touch data/theirs\n"
                   "pactfs update data draft\n"
                   "pactfs commit data draft",
        .options = options,
    };
    int count = cli_parse(&syntax, argc, argv);
    struct named_place named;
    if (!named_find_mount(count > 1 ? argv[0] : ".", &named) ||
        !named_choose(&named, argv[count - 1]))
        return EXIT_FAILURE;
    return update(&named, json);
}
