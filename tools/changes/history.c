#include "tools/changes/history.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "fs/private_ioctl.h"
#include "tools/mounts/named.h"
#include "tools/mounts/query.h"

#define PARTS_PAGE 64

bool history_is_number(const char *text)
{
    return *text && !text[strspn(text, "0123456789")];
}

void history_parse_target(const struct cli_syntax *syntax, char **operands,
                          struct history_target *target)
{
    bool has_dir = operands[0] && (operands[1] || !history_is_number(operands[0]));
    const char *number = operands[has_dir];
    target->dir = has_dir ? operands[0] : ".";
    target->number = number ? cli_number(syntax, "the entry", number, INT64_MAX) : 0;
    if (number && !target->number)
        cli_usage(syntax, "entries are numbered from 1");
}

void history_aim_at_file(struct history_target *target, const char *file)
{
    char *dir = target->above_file;
    struct stat st;
    snprintf(dir, PATH_MAX, "%s%s", *file == '/' ? "/" : "./", file);
    do
        *strrchr(dir, '/') = '\0';
    while (strchr(dir, '/') && (stat(dir, &st) || !S_ISDIR(st.st_mode)));
    target->dir = *dir ? dir : "/";
}

void history_note_left_out(const json_t *entry)
{
    uint64_t count = cli_json_number(entry, "left_out");
    if (count)
        cli_note("entry %" PRIu64 " has given up %" PRIu64
                 " large file%s for lack of space; %s as %s",
                 cli_json_number(entry, "number"), count, count > 1 ? "s" : "",
                 count > 1 ? "those stay" : "that stays", count > 1 ? "they are" : "it is");
}

bool history_find(struct history_target *target)
{
    struct named_place named;
    if (!named_find_mount(target->dir, &named) ||
        (target->name && !named_choose(&named, target->name)))
        return false;
    target->mount = named.mount;
    target->is_named = *named.view;
    snprintf(target->root, PATH_MAX, "%s", *named.view ? named.view : named.mount.point);
    return true;
}

int history_error(const struct history_target *target, int err)
{
    switch (-err) {
    case ENOENT:
        if (target->is_named)
            return cli_error("there is no step %" PRIu64 "; 'pactfs log --in NAME' lists them",
                             target->number);
        return cli_error("there is no entry %" PRIu64 ": it has expired or been forgotten, or is "
                         "another user's; 'pactfs log' lists them",
                         target->number);
    case E2BIG:
        return cli_error("the paths exceed 8,000 bytes together; name a directory above them");
    default:
        return transaction_error(target->dir, err);
    }
}

json_t *history_ask(const struct history_target *target, struct pactfs_history_request request)
{
    char *text;
    int err = pactfs_history(target->root, &request, &text);
    if (!err)
        return cli_json_parse(text);
    history_error(target, err);
    return NULL;
}

static bool have_same(const json_t *one, const json_t *other, const char *key)
{
    return json_equal(json_object_get(one, key), json_object_get(other, key));
}

json_t *history_earlier_parts(const struct history_target *target, const json_t *entry)
{
    json_t *parts = cli_must(json_array());
    struct pactfs_history_request request = {PACTFS_HISTORY_PAGE, PARTS_PAGE,
                                             cli_json_number(entry, "number")};
    bool continues = cli_json_is(entry, "continues") && !cli_json_is(entry, "running");
    while (continues && request.entry) {
        json_t *report = history_ask(target, request);
        const json_t *entries = json_object_get(report, "entries");
        for (size_t i = 0; continues && i < json_array_size(entries); i++) {
            const json_t *older = json_array_get(entries, i);
            if (!have_same(older, entry, "program") || cli_json_is(older, "quiet"))
                continue;
            if (have_same(older, entry, "state"))
                json_array_append(parts, json_object_get(older, "number"));
            continues = cli_json_is(older, "continues");
        }
        request.entry = cli_json_number(json_array_get(entries, PARTS_PAGE - 1), "number");
        json_decref(report);
    }
    return parts;
}

static const char *const kinds[HISTORY_KINDS] = {"added", "modified", "deleted", "renamed"};

char *history_format_numbers(const uint64_t counts[HISTORY_KINDS])
{
    char *text = cli_format("%s", "");
    for (size_t i = 0; i < HISTORY_KINDS; i++) {
        if (!counts[i])
            continue;
        char *longer =
            cli_format("%s%s%" PRIu64 " %s", text, *text ? ", " : "", counts[i], kinds[i]);
        free(text);
        text = longer;
    }
    return text;
}

void history_count_entry(uint64_t counts[HISTORY_KINDS], const json_t *entry)
{
    for (size_t i = 0; i < HISTORY_KINDS; i++)
        counts[i] += cli_json_number(entry, kinds[i]);
}

void history_count_change(uint64_t counts[HISTORY_KINDS], const json_t *change)
{
    counts[strcspn("AMD", cli_json_text(change, "status"))]++;
}

char *history_format_command(const json_t *entry)
{
    char *command = cli_json_name(entry, "command");
    bool is_plain = cli_json_is(entry, "plain");
    if (*command)
        return command;
    free(command);
    return cli_format("%s", is_plain ? "work of unknown programs" : "a transaction");
}
