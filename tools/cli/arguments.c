/*
 * Parsing a command line, and --help. Options are never abbreviated, so that adding one cannot
 * break a script.
 */
#include <stdarg.h>

#include "pager/base/bytes.h"
#include "tools/cli/cli.h"

#define HELP_COLUMN 24
#define GUESS_LENGTH_MAX 32

struct parser {
    const struct cli_syntax *syntax;
    char **next;
    int operands;
};

void cli_usage(const struct cli_syntax *syntax, const char *format, ...)
{
    char message[1024];
    va_list args;
    va_start(args, format);
    vsnprintf(message, sizeof(message), format, args);
    va_end(args);
    if (syntax->origin)
        exit(cli_error("%s: %s", syntax->origin, message));
    cli_error("%s", message);
    fprintf(stderr, "Usage: pactfs %s %s\nTry 'pactfs %s --help'.\n", syntax->name,
            syntax->operands, syntax->name);
    exit(syntax->usage_status ? syntax->usage_status : EXIT_USAGE);
}

/* Counts insertions, deletions, replacements and swaps of neighbours. */
static size_t edit_distance(const char *a, const char *b)
{
    size_t rows = strnlen(a, GUESS_LENGTH_MAX);
    size_t columns = strnlen(b, GUESS_LENGTH_MAX);
    size_t cost[GUESS_LENGTH_MAX + 1][GUESS_LENGTH_MAX + 1] = {0};
    for (size_t i = 0; i <= rows; i++) {
        for (size_t j = 0; j <= columns; j++) {
            if (!i || !j) {
                cost[i][j] = i + j;
                continue;
            }
            size_t best = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
            best = MIN(best, cost[i - 1][j - 1] + (a[i - 1] != b[j - 1]));
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                best = MIN(best, cost[i - 2][j - 2] + 1);
            cost[i][j] = best;
        }
    }
    return cost[rows][columns];
}

void cli_guess_offer(struct cli_guess *guess, const char *name)
{
    size_t length = strlen(guess->typed);
    bool begins = length >= 3 && !strncmp(name, guess->typed, length);
    size_t distance = begins ? 1 : edit_distance(guess->typed, name);
    if (distance <= (length > 4 ? 2 : 1) && (!guess->best || distance < guess->distance)) {
        guess->best = name;
        guess->distance = distance;
    }
}

static bool is_option(const struct cli_option *option)
{
    return option && (option->name || option->letter);
}

static void print_option(const struct cli_option *option)
{
    int width = printf("  ");
    if (option->letter)
        width += printf("-%c%s", option->letter, option->name ? ", " : "");
    if (option->name)
        width += printf("--%s", option->name);
    if (option->argument)
        width += printf(" %s", option->argument);
    printf("%*s%s\n", MAX(HELP_COLUMN - width, 1), "", option->help);
}

static _Noreturn void print_help(const struct cli_syntax *syntax)
{
    printf("Usage: pactfs %s %s\n\n%s\n\nOptions:\n", syntax->name, syntax->operands,
           syntax->about);
    for (const struct cli_option *option = syntax->options; is_option(option); option++) {
        if (option->help)
            print_option(option);
    }
    print_option(&(struct cli_option){.name = "help", .letter = 'h', .help = "print this help"});
    printf("\nExample:\n");
    for (const char *line = syntax->example; *line;) {
        int length = (int)strcspn(line, "\n");
        printf("  %.*s\n", length, line);
        line += length + (line[length] != '\0');
    }
    exit(EXIT_SUCCESS);
}

void cli_strings_add(struct cli_strings *strings, const char *text)
{
    if (array_push(&strings->list, text))
        cli_out_of_memory();
}

/* `attached` is the argument that came in the same word as the option, or NULL. */
static void store(struct parser *parser, const struct cli_option *option, const char *word,
                  const char *attached)
{
    if (option->flag) {
        if (attached)
            cli_usage(parser->syntax, "--%s takes no argument", option->name);
        *option->flag = true;
        return;
    }
    const char *argument = attached ? attached : *parser->next++;
    if (!argument || (!attached && !strcmp(argument, "--")))
        cli_usage(parser->syntax, "%s needs an argument, %s", word, option->argument);
    if (option->value)
        *option->value = argument;
    else
        cli_strings_add(option->values, argument);
    while (option->takes_many && parser->operands && *parser->next && **parser->next != '-')
        cli_strings_add(option->values, *parser->next++);
}

static void parse_name(struct parser *parser, const char *word)
{
    const struct cli_syntax *syntax = parser->syntax;
    const char *equals = strchrnul(word, '=');
    char name[GUESS_LENGTH_MAX];
    snprintf(name, sizeof(name), "%.*s", (int)(equals - word) - 2, word + 2);
    if (!strcmp(name, "help"))
        print_help(syntax);
    struct cli_guess guess = {.typed = name};
    cli_guess_offer(&guess, "help");
    for (const struct cli_option *option = syntax->options; is_option(option); option++) {
        if (!option->name)
            continue;
        if (!strcmp(option->name, name)) {
            store(parser, option, word, *equals ? equals + 1 : NULL);
            return;
        }
        cli_guess_offer(&guess, option->name);
    }
    if (guess.best)
        cli_usage(syntax, "unknown option '%s'; did you mean '--%s'?", word, guess.best);
    cli_usage(syntax, "unknown option '%s'", word);
}

static void parse_letters(struct parser *parser, const char *word)
{
    for (const char *letter = word + 1; *letter; letter++) {
        const struct cli_option *option = parser->syntax->options;
        while (is_option(option) && option->letter != *letter)
            option++;
        if (!is_option(option) && *letter == 'h')
            print_help(parser->syntax);
        if (!is_option(option))
            cli_usage(parser->syntax, "unknown option '%s'", word);
        store(parser, option, word, option->argument && letter[1] ? letter + 1 : NULL);
        if (option->argument)
            return;
    }
}

int cli_parse(const struct cli_syntax *syntax, int argc, char **argv)
{
    struct parser parser = {syntax, argv + 1};
    bool only_operands = false;
    int count = 0;
    while (parser.next < argv + argc) {
        char *word = *parser.next++;
        if (only_operands || word[0] != '-' || !word[1]) {
            argv[count++] = word;
            parser.operands = count;
            only_operands |= syntax->ends_in_command && count > 1;
        } else if (!strcmp(word, "--")) {
            only_operands = true;
            if (syntax->before_dashes)
                *syntax->before_dashes = count;
        } else if (word[1] == '-') {
            parse_name(&parser, word);
        } else {
            parse_letters(&parser, word);
        }
    }
    argv[count] = NULL;
    if (count < syntax->least)
        cli_usage(syntax, "too few arguments");
    if (syntax->most >= 0 && count > syntax->most)
        cli_usage(syntax, "unexpected argument '%s'", argv[syntax->most]);
    return count;
}
