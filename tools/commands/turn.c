/* pactfs turn */
#include <sys/stat.h>
#include <unistd.h>

#include "fs/private_ioctl.h"
#include "fs/records/history_entry.h"
#include "tools/commands/commands.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/mount_table.h"
#include "tools/mounts/programs.h"
#include "tools/mounts/query.h"

#define NO_PROMPT "a turn"

struct turn {
    const char *dir;
    const char *label; /* NULL only ends the last turn */
    unsigned levels;   /* of processes, from this one up to the one whose turn it is */
    bool is_hook;
};

/* An agent starts its hook through shells and scripts, which all have the hook's input. */
static unsigned levels_to_agent(void)
{
    struct stat ours;
    struct stat theirs;
    unsigned levels = 1;
    if (fstat(STDIN_FILENO, &ours) || !(S_ISFIFO(ours.st_mode) || S_ISSOCK(ours.st_mode)))
        return levels;
    for (pid_t pid = getppid(); pid > 1; pid = program_parent(pid), levels++) {
        char path[32];
        snprintf(path, sizeof(path), "/proc/%d/fd/0", pid);
        if (stat(path, &theirs) || theirs.st_dev != ours.st_dev || theirs.st_ino != ours.st_ino)
            break;
    }
    return levels;
}

/* Cuts it between two characters. */
static char *shorten(const char *label)
{
    size_t length = strnlen(label, HISTORY_COMMAND_MAX);
    while (length && (label[length] & 0xc0) == 0x80)
        length--;
    return length ? cli_format("%.*s", (int)length, label) : cli_format(NO_PROMPT);
}

static int take(const struct turn *turn)
{
    struct mount_entry mount;
    int err = mount_table_find(turn->dir, &mount);
    if (err || !mount.is_pactfs)
        return turn->is_hook ? EXIT_SUCCESS : mount_error(turn->dir, err ? err : -ENOTTY);
    char *label = turn->label ? shorten(turn->label) : NULL;
    const char *strings[] = {label};
    struct pactfs_history_request request = {PACTFS_HISTORY_TURN, .entry = turn->levels,
                                             .strings = strings, .count = label != NULL};
    err = pactfs_history(turn->dir, &request, NULL);
    free(label);
    return err ? mount_error(turn->dir, err) : EXIT_SUCCESS;
}

static bool is_either(const char *event, const char *one, const char *other)
{
    return event && (!strcmp(event, one) || !strcmp(event, other));
}

static int serve_hook(void)
{
    json_error_t error;
    json_t *hook = json_loadf(stdin, JSON_ALLOW_NUL | JSON_DISABLE_EOF_CHECK, &error);
    if (!hook)
        return cli_error("give a label, or an agent's hook JSON on standard input: %s", error.text);
    const char *event = json_string_value(json_object_get(hook, "hook_event_name"));
    const char *prompt = json_string_value(json_object_get(hook, "prompt"));
    const char *dir = json_string_value(json_object_get(hook, "cwd"));
    bool begins = is_either(event, "UserPromptSubmit", "BeforeAgent") || (!event && prompt);
    struct turn turn = {dir ? dir : ".", NULL, levels_to_agent(), true};
    if (begins)
        turn.label = prompt ? prompt : NO_PROMPT;
    int status = begins || is_either(event, "Stop", "AfterAgent") ? take(&turn) : EXIT_SUCCESS;
    json_decref(hook);
    return status;
}

int command_turn(int argc, char **argv)
{
    const struct cli_option options[] = {{0}};
    const struct cli_syntax syntax = {
        .name = "turn",
        .operands = "[LABEL]",
        .most = 1,
        .about = "Make all that the calling program and its descendants do, until its next turn,\n"
                 "one entry of 'pactfs log'. With no label, read a coding agent's hook JSON from\n"
                 "standard input; at a terminal, only end the turn.",
        .example = "pactfs turn 'rename the parser'",
        .options = options,
        .usage_status = EXIT_FAILURE, /* 2 would block an agent's turn */
    };
    int count = cli_parse(&syntax, argc, argv);
    if (!count && !isatty(STDIN_FILENO))
        return serve_hook();
    return take(&(struct turn){".", count ? argv[0] : NULL, 1});
}
