/* Changes as a list, and paths as git quotes them. */
#include "fs/views/path.h"
#include "tools/changes/changes.h"
#include "tools/cli/terminal.h"

/* The length of the character at `text` if it may be shown as it is, or 0. */
static size_t plain_length(const char *text)
{
    char character[8] = "";
    char shown[32];
    size_t length = text_character(text);
    memcpy(character, text, length);
    return *text == '"' || strcmp(text_escape(shown, sizeof(shown), character), character) != 0
               ? 0
               : length;
}

char *changes_quote(const char *prefix, const char *path)
{
    static const char special[] = "\t\n\"\\";
    static const char letters[] = "tn\"\\";
    char *text = cli_must(malloc(strlen(path) * 4 + 1));
    size_t used = 0;
    for (const char *at = path; *at;) {
        size_t length = plain_length(at);
        const char *named = strchr(special, *at);
        memcpy(text + used, at, length);
        if (length)
            used += length;
        else if (named)
            used += (size_t)sprintf(text + used, "\\%c", letters[named - special]);
        else
            used += (size_t)sprintf(text + used, "\\%03o", (uint8_t)*at);
        at += length ? length : 1;
    }
    text[used] = '\0';
    /* Git cannot part the two names of a patch's header if a directory's ends in a space. */
    bool plain = used == strlen(path) && !(*prefix && strstr(path, " /"));
    const char *quote = plain ? "" : "\"";
    char *quoted = cli_format("%s%s%s%s", quote, prefix, text, quote);
    free(text);
    return quoted;
}

char *changes_quote_member(const json_t *change, const char *key)
{
    char *path = cli_json_name(change, key);
    char *quoted = changes_quote("", path);
    free(path);
    return quoted;
}

static void print_path(const json_t *change, const char *key)
{
    char *quoted = changes_quote_member(change, key);
    printf("\t%s", quoted);
    free(quoted);
}

static enum colour colour_of(const char *status)
{
    if (*status == 'A')
        return COLOUR_ADDED;
    return *status == 'D' ? COLOUR_REMOVED : COLOUR_CHANGED;
}

void changes_print_list(const json_t *report)
{
    const json_t *changes = changes_in(report);
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *change = json_array_get(changes, i);
        terminal_set_colour(colour_of(cli_json_text(change, "status")));
        cli_print(stdout, "%s", cli_json_text(change, "status"));
        terminal_set_colour(COLOUR_NONE);
        if (*cli_json_text(change, "from"))
            print_path(change, "from");
        print_path(change, "path");
        putchar('\n');
    }
}

char *changes_format_one(const json_t *change)
{
    char *from = changes_quote_member(change, "from");
    char *path = changes_quote_member(change, "path");
    char *text =
        cli_format("%.1s %s%s%s", cli_json_text(change, "status"), from, *from ? " -> " : "", path);
    free(path);
    free(from);
    return text;
}

/* With `or_above`, it may also be a directory that holds one of the paths. */
static bool meets(const json_t *change, const char *key, const struct cli_strings *paths,
                  bool or_above)
{
    char *path = cli_json_name(change, key);
    bool found = false;
    for (size_t i = 0; *path && !found && i < paths->list.count; i++)
        found = path_is_within(path, paths->list.at[i]) ||
                (or_above && path_is_within(paths->list.at[i], path));
    free(path);
    return found;
}

bool changes_is_within(const json_t *change, const char *key, const struct cli_strings *paths)
{
    return meets(change, key, paths, false);
}

void changes_keep_within(json_t *report, const struct cli_strings *paths)
{
    if (!paths->list.count)
        return;
    const json_t *changes = changes_in(report);
    json_t *kept = cli_must(json_array());
    for (size_t i = 0; i < json_array_size(changes); i++) {
        json_t *change = json_array_get(changes, i);
        bool moves = *cli_json_text(change, "from");
        if (meets(change, "path", paths, moves) || meets(change, "from", paths, true))
            json_array_append(kept, change);
    }
    json_object_set_new(report, "changes", kept);
    json_object_set_new(report, "filtered", json_true());
}
