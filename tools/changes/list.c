/* Changes as a list, and paths as git quotes them. */
#include "tools/changes/changes.h"
#include "tools/cli/cli.h"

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

static void print_path(const json_t *change, const char *key)
{
    char *path = cli_json_name(change, key);
    char *quoted = changes_quote("", path);
    printf("\t%s", quoted);
    free(quoted);
    free(path);
}

void changes_print_list(const json_t *report)
{
    const json_t *changes = json_object_get(report, "changes");
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *change = json_array_get(changes, i);
        cli_print(stdout, "%s", cli_json_text(change, "status"));
        if (*cli_json_text(change, "from"))
            print_path(change, "from");
        print_path(change, "path");
        putchar('\n');
    }
}
