#include "tools/changes/history.h"

#include <inttypes.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/mounts/query.h"

static bool is_number(const char *text)
{
    return *text && !text[strspn(text, "0123456789")];
}

void history_parse_target(const struct cli_syntax *syntax, char **operands,
                          struct history_target *target)
{
    bool has_dir = operands[0] && (operands[1] || !is_number(operands[0]));
    const char *number = operands[has_dir];
    target->dir = has_dir ? operands[0] : ".";
    target->number = number ? cli_number(syntax, "the entry", number, INT64_MAX) : 0;
    if (number && !target->number)
        cli_usage(syntax, "entries are numbered from 1");
}

/* Follows symbolic links as far as the directories exist, but never the last name. */
static char *resolve(const char *base, const char *typed)
{
    char *path = cli_format("%s", *typed == '/' || !strcmp(base, "/") ? "" : base);
    char *names = cli_format("%s", typed);
    for (char *rest = names; rest;) {
        const char *name = strsep(&rest, "/");
        char *slash = strrchr(path, '/');
        if (!strcmp(name, "..") && slash)
            *slash = '\0';
        if (!*name || !strcmp(name, ".") || !strcmp(name, ".."))
            continue;
        char *longer = cli_format("%s/%s", path, name);
        free(path);
        path = rest ? realpath(longer, NULL) : NULL;
        if (path)
            free(longer);
        else
            path = longer;
    }
    free(names);
    return path;
}

/* As for --lock, a relative path that does not lead into the mount from here is taken from DIR. */
static char *resolve_in(const struct mount_entry *mount, const char *typed)
{
    char *here = getcwd(NULL, 0);
    const char *bases[] = {here ? here : mount->path, mount->path};
    char *inside = NULL;
    for (size_t i = 0; *typed && !inside && i < COUNT_OF(bases); i++) {
        char *path = resolve(bases[i], typed);
        const char *below = mount_entry_below(mount, path);
        inside = below ? cli_format("%s", *below ? below + 1 : ".") : NULL;
        free(path);
    }
    free(here);
    return inside;
}

bool history_resolve_paths(const struct mount_entry *mount, struct cli_strings *paths)
{
    bool resolved = true;
    for (size_t i = 0; i < paths->list.count; i++) {
        const char *typed = paths->list.at[i];
        paths->list.at[i] = resolve_in(mount, typed);
        if (!paths->list.at[i])
            resolved = !cli_error("'%s': is not within %s", typed, mount->point);
    }
    return resolved;
}

void history_free_paths(struct cli_strings *paths)
{
    for (size_t i = 0; i < paths->list.count; i++)
        free((char *)paths->list.at[i]);
    array_free(&paths->list);
}

int history_error(const struct history_target *target, int err)
{
    switch (-err) {
    case ENOENT:
        return cli_error("there is no entry %" PRIu64 ": it has expired or been forgotten, or is "
                         "another user's; 'pactfs log' lists them",
                         target->number);
    case E2BIG:
        return cli_error("the paths exceed 8,000 bytes together; name a directory above them");
    case EINVAL:
        return cli_error("%s: the daemon is older than this command, and keeps no history; unmount "
                         "and mount again",
                         target->dir);
    default:
        return transaction_error(target->dir, err);
    }
}

json_t *history_ask(const struct history_target *target, struct pactfs_history_request request)
{
    char *text;
    int err = pactfs_history(target->mount.path, &request, &text);
    if (!err)
        return cli_json_parse(text);
    history_error(target, err);
    return NULL;
}

char *history_format_counts(const json_t *entry)
{
    static const char *const kinds[] = {"added", "modified", "deleted", "renamed"};
    char *text = cli_format("%s", "");
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        uint64_t count = cli_json_number(entry, kinds[i]);
        if (!count)
            continue;
        char *longer = cli_format("%s%s%" PRIu64 " %s", text, *text ? ", " : "", count, kinds[i]);
        free(text);
        text = longer;
    }
    return text;
}

char *history_format_command(const json_t *entry)
{
    char *command = cli_json_name(entry, "command");
    bool is_plain = json_is_true(json_object_get(entry, "plain"));
    if (*command && !is_plain)
        return command;
    char *words = is_plain ? cli_format("plain work%s%s", *command ? " by " : "", command)
                           : cli_format("%s", "a transaction");
    free(command);
    return words;
}
