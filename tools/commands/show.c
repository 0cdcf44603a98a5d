/* pactfs show */
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "tools/changes/changes.h"
#include "tools/changes/history.h"
#include "tools/commands/commands.h"

static int open_side(const struct history_target *target, const char *side)
{
    char *path = cli_format("%s/" PACTFS_HISTORY_DIR "/%" PRIu64 "/%s", target->mount.point,
                            target->number, side);
    int fd = open(path, O_PATH | O_CLOEXEC);
    fd = fd < 0 ? -errno : fd;
    free(path);
    return fd;
}

static int print_patch(const struct history_target *target, const json_t *report)
{
    int before = open_side(target, "before");
    if (before < 0)
        return history_error(target, before);
    int after = open_side(target, "after");
    int status = after < 0
                     ? history_error(target, after)
                     : changes_print_patch_between(before, after, report, isatty(STDOUT_FILENO));
    if (after >= 0)
        close(after);
    close(before);
    return status;
}

int command_show(int argc, char **argv)
{
    bool patch = false;
    bool json = false;
    const struct cli_option options[] = {
        {"patch", 'p', NULL, "show the changed lines, as git diff does", .flag = &patch},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "show",
        .operands = "[DIR] N [--patch | --json]",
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
    struct history_target target;
    history_parse_target(&syntax, argv, &target);
    if (!target.number)
        cli_usage(&syntax, "the entry's number is missing; 'pactfs log' lists them");
    if (patch && json)
        cli_usage(&syntax, "--patch and --json exclude each other");
    struct pactfs_history_request request = {PACTFS_HISTORY_SHOW, .entry = target.number};
    json_t *report =
        transaction_find_mount(target.dir, &target.mount) ? history_ask(&target, request) : NULL;
    if (!report || json)
        return report ? cli_json_print(report) : EXIT_FAILURE;
    int status = EXIT_SUCCESS;
    if (patch)
        status = print_patch(&target, report);
    else
        changes_print_list(report);
    json_decref(report);
    return status;
}
