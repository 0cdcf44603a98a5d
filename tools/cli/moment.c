#include "tools/cli/moment.h"

#include <regex.h>

#include "pager/base/clock.h"
#include "tools/cli/program.h"

static bool matches(const char *pattern, const char *text)
{
    regex_t compiled;
    if (regcomp(&compiled, pattern, REG_EXTENDED | REG_ICASE | REG_NOSUB))
        cli_out_of_memory();
    bool is_match = !regexec(&compiled, text, 0, NULL, 0);
    regfree(&compiled);
    return is_match;
}

static uint64_t ask_date(const struct cli_syntax *syntax, const char *option, const char *text,
                         const char *suffix)
{
    char *words = cli_format("--date=%s%s", text, suffix);
    char *answer;
    int status = program_read((struct program_call){(char *[]){"date", words, "+%s%3N", NULL}},
                              &answer, NULL);
    uint64_t milliseconds = *answer == '-' ? 0 : strtoull(answer, NULL, 10);
    free(answer);
    free(words);
    if (status)
        cli_usage(syntax,
                  "%s: '%s' is not a time; write it like 12:00, 2h, yesterday or 2026-05-04",
                  option, text);
    return milliseconds;
}

uint64_t moment_parse(const struct cli_syntax *syntax, const char *option, const char *text)
{
    uint64_t now = clock_calendar();
    if (matches("^ *[0-9]*([.][0-9]*)? *$", text))
        cli_usage(syntax, "%s: '%s' needs a unit, as in 30s, 5m, 2h or 1d, or a colon, as in 12:00",
                  option, text);
    if (matches("(^|[^0-9/])[0-9]{1,2}[/.][0-9]{1,2}[/.][0-9]|^[0-9]{1,2}/[0-9]{1,2}( |$)", text))
        cli_usage(syntax, "%s: '%s' could be day or month first; write it like 2026-05-04", option,
                  text);
    if (matches("^[0-9.]+ ?(ms|[smhdw])( ago)?$", text)) {
        char *span =
            cli_format("%.*s", (int)(strlen(text) - (strcasestr(text, " ago") ? 4 : 0)), text);
        for (char *at = span; *at; at++)
            *at = (char)(*at >= 'A' && *at <= 'Z' ? *at - 'A' + 'a' : *at);
        uint64_t ago = cli_nanoseconds(syntax, option, span);
        free(span);
        return ago < now ? (now - ago) / MILLISECOND : 0;
    }
    bool is_span = matches("^[0-9]+ ?(sec|min|hour|day|week|month|year)[a-z]*$", text);
    uint64_t moment = ask_date(syntax, option, text, is_span ? " ago" : "");
    if (moment > clock_calendar() / MILLISECOND &&
        matches("^[0-9]{1,2}(:[0-9:.]+)? ?([ap]m)?$", text))
        moment = ask_date(syntax, option, text, " yesterday");
    if (moment > clock_calendar() / MILLISECOND)
        cli_usage(syntax, "%s: '%s' is in the future", option, text);
    return moment;
}
