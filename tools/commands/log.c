/* pactfs log */
#include <inttypes.h>
#include <pwd.h>

#include "pager/base/bytes.h"
#include "tools/changes/history.h"
#include "tools/commands/commands.h"

struct user {
    uint64_t uid;
    char name[64]; /* empty until the first is looked up */
};

static const char *name_user(struct user *last, uint64_t uid)
{
    if (last->name[0] && last->uid == uid)
        return last->name;
    const struct passwd *account = getpwuid((uid_t)uid);
    last->uid = uid;
    if (account)
        snprintf(last->name, sizeof(last->name), "%s", account->pw_name);
    else
        snprintf(last->name, sizeof(last->name), "%" PRIu64, uid);
    return last->name;
}

static void print_entries(const json_t *entries)
{
    struct user user = {0};
    int width = (int)strlen("CHANGES");
    for (size_t i = 0; i < json_array_size(entries); i++) {
        char *counts = history_format_counts(json_array_get(entries, i));
        width = MAX(width, (int)strlen(counts));
        free(counts);
    }
    if (json_array_size(entries))
        printf("%5s  %-19s  %-8s  %-*s  %s\n", "N", "TIME", "USER", width, "CHANGES", "COMMAND");
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        const char *state = cli_json_text(entry, "state");
        const char *remark = !strcmp(state, "undone") ? "(undone) " : "(partly undone) ";
        char *counts = history_format_counts(entry);
        char *command = history_format_command(entry);
        cli_line(stdout, "%5" PRIu64 "  %-19s  %-8s  %-*s  %s%s", cli_json_number(entry, "number"),
                 cli_format_time(cli_json_number(entry, "time")).text,
                 name_user(&user, cli_json_number(entry, "uid")), width, counts,
                 !strcmp(state, "done") ? "" : remark, command);
        free(command);
        free(counts);
    }
}

int command_log(int argc, char **argv)
{
    struct cli_strings paths = {0};
    struct history_target target = {0};
    bool json = false;
    const struct cli_option options[] = {
        {"path", 0, "PATH", "only those that changed PATH or what is in it; may be repeated",
         .values = &paths},
        HISTORY_IN_OPTION(&target),
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "log",
        .operands = "[DIR] [--path PATH]... [--in NAME] [--json]",
        .most = 1,
        .about = "List what can be undone, the newest first.",
        .example = "pactfs run data -- touch data/notes\n"
                   "pactfs log data --path data/notes",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    target.dir = cli_dir(argv);
    if (!history_find(&target)) {
        array_free(&paths.list);
        return EXIT_FAILURE;
    }
    json_t *report = NULL;
    if (paths_resolve(&target.mount, &paths))
        report = history_ask(&target, (struct pactfs_history_request){PACTFS_HISTORY_LIST,
                                                                      .strings = paths.list.at,
                                                                      .count = paths.list.count});
    paths_free(&paths);
    if (!report || json)
        return report ? cli_json_print(report) : EXIT_FAILURE;
    print_entries(json_object_get(report, "entries"));
    json_decref(report);
    return EXIT_SUCCESS;
}
