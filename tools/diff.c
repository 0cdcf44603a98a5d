/* pactfs diff */
#include <unistd.h>

#include "tools/changes.h"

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

static int show(struct pactfs_txn *txn, bool patch, bool json)
{
    enum outcome outcome = transaction_check(txn);
    if (outcome != OUTCOME_OK)
        return outcome == OUTCOME_LOST ? EXIT_CONFLICT : EXIT_FAILURE;
    json_t *report = transaction_describe(txn, PACTFS_QUERY_CHANGES);
    if (!report)
        return EXIT_FAILURE;
    if (json)
        return cli_json_print(report);
    int status = EXIT_SUCCESS;
    if (patch)
        status = changes_print_patch(txn, report, isatty(STDOUT_FILENO));
    else
        changes_print_list(report);
    json_decref(report);
    return status;
}

int command_diff(int argc, char **argv)
{
    bool patch = false;
    bool json = false;
    const struct cli_option options[] = {
        {"patch", 'p', NULL, "show the changed lines, as git diff does", .flag = &patch},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "diff",
        .operands = "VIEW [--patch | --json]",
        .least = 1,
        .most = 1,
        .about = "List what a transaction has added (A), modified (M), deleted (D) or renamed (R).",
        .example = "view=$(pactfs begin data)\n"
                   "echo hello > \"$view/greeting\"\n"
                   "pactfs diff \"$view\" --patch\n"
                   "pactfs abort \"$view\"",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (patch && json)
        cli_usage(&syntax, "--patch and --json exclude each other");
    struct pactfs_txn *txn = transaction_attach(argv[0]);
    int status = txn ? show(txn, patch, json) : EXIT_FAILURE;
    pactfs_close(txn);
    return status;
}
