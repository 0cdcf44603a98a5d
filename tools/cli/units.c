/* Sizes, durations and choices, as people type and read them. */
#include <ctype.h>
#include <inttypes.h>
#include <strings.h>

#include "pager/base/bytes.h"
#include "pager/base/clock.h"
#include "tools/cli/cli.h"

#define DIGITS "0123456789"
#define SIZE_PREFIXES "KMGTP"

/* Returns what follows the number, or NULL. Unlike strtod() it takes no sign, exponent or "inf". */
static const char *read_decimal(const char *text, long double *value)
{
    size_t length = strspn(text, DIGITS);
    size_t decimals = text[length] == '.' ? strspn(text + length + 1, DIGITS) : 0;
    length += decimals ? decimals + 1 : 0;
    char *end;
    *value = strtold(text, &end);
    return length && end == text + length ? end + (*end == ' ') : NULL;
}

static uint64_t scale(const struct cli_syntax *syntax, const char *option, const char *text,
                      long double value)
{
    if (value > (long double)(INT64_MAX / 2))
        cli_usage(syntax, "%s: '%s' is too large", option, text);
    return (uint64_t)(value + 0.5L);
}

/* 0 if it is no unit. G, GB and GiB are all 2^30: an image's limit is rounded to pages anyway. */
static uint64_t size_unit(const char *unit)
{
    if (!*unit || !strcasecmp(unit, "B"))
        return 1;
    const char *prefixes = SIZE_PREFIXES;
    const char *prefix = strchr(prefixes, toupper((unsigned char)*unit++));
    if (!prefix || (*unit && strcasecmp(unit, "B") != 0 && strcasecmp(unit, "iB") != 0))
        return 0;
    return KIB << (10 * (prefix - prefixes));
}

uint64_t cli_size(const struct cli_syntax *syntax, const char *option, const char *text)
{
    long double value;
    const char *unit = read_decimal(text, &value);
    if (!unit || !size_unit(unit) || value * (long double)size_unit(unit) < 1)
        cli_usage(syntax, "%s: '%s' is not a size; write it like 512M, 10GiB or 1.5g", option,
                  text);
    return scale(syntax, option, text, value * (long double)size_unit(unit));
}

uint64_t cli_nanoseconds(const struct cli_syntax *syntax, const char *option, const char *text)
{
    static const struct {
        const char *name;
        uint64_t length;
    } units[] = {
        {"", SECOND},         {"ms", MILLISECOND},   {"s", SECOND},          {"m", 60 * SECOND},
        {"h", 3600 * SECOND}, {"d", 86400 * SECOND}, {"w", 604800 * SECOND},
    };
    long double value;
    const char *unit = read_decimal(text, &value);
    for (size_t i = 0; unit && i < COUNT_OF(units); i++) {
        if (!strcmp(unit, units[i].name))
            return scale(syntax, option, text, value * (long double)units[i].length);
    }
    cli_usage(syntax, "%s: '%s' is not a duration; write it like 30, 0.5, 250ms or 5m", option,
              text);
}

uint64_t cli_number(const struct cli_syntax *syntax, const char *option, const char *text,
                    uint64_t most)
{
    uint64_t value = strtoull(text, NULL, 10);
    if (!*text || text[strspn(text, DIGITS)] || value > most)
        cli_usage(syntax, "%s: '%s' is not a whole number from 0 to %" PRIu64, option, text, most);
    return value;
}

unsigned cli_choice(const struct cli_syntax *syntax, const char *option, const char *text,
                    const char *const *choices)
{
    char all[256];
    size_t used = 0;
    all[0] = '\0';
    for (unsigned i = 0; choices[i]; i++) {
        if (!strcmp(text, choices[i]))
            return i;
        const char *joint = choices[i + 1] ? ", " : " or ";
        used +=
            (size_t)snprintf(all + used, sizeof(all) - used, "%s%s", i ? joint : "", choices[i]);
        assert(used < sizeof(all));
    }
    cli_usage(syntax, "%s: '%s' is not one of %s", option, text, all);
}

struct cli_size_text cli_format_size(uint64_t bytes)
{
    struct cli_size_text size;
    if (bytes < KIB) {
        snprintf(size.text, sizeof(size.text), "%u B", (unsigned)bytes);
        return size;
    }
    const char *prefix = SIZE_PREFIXES;
    double value = (double)bytes / KIB;
    for (; value >= KIB && prefix[1]; prefix++)
        value /= KIB;
    snprintf(size.text, sizeof(size.text), "%.1f %ciB", value, *prefix);
    return size;
}

struct cli_time_text cli_format_time(uint64_t seconds)
{
    struct cli_time_text date = {""};
    time_t when = (time_t)seconds;
    struct tm local;
    if (localtime_r(&when, &local))
        strftime(date.text, sizeof(date.text), "%F %T", &local);
    return date;
}
