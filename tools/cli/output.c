/* Messages and lines of output, made safe for a terminal. */
#include <stdarg.h>

#include "pager/base/message.h"
#include "tools/cli/cli.h"

void cli_out_of_memory(void)
{
    fputs("pactfs: out of memory\n", stderr);
    exit(EXIT_FAILURE);
}

void *cli_must(void *pointer)
{
    if (!pointer)
        cli_out_of_memory();
    return pointer;
}

char *cli_format(const char *format, ...)
{
    char *text;
    va_list args;
    va_start(args, format);
    int length = vasprintf(&text, format, args);
    va_end(args);
    return cli_must(length < 0 ? NULL : text);
}

/* One call of fprintf(), so that the lines of several processes do not mix. */
PRINTF_LIKE(4, 0)
static void print_escaped(FILE *out, const char *before, const char *after, const char *format,
                          va_list args)
{
    char *raw;
    int length = vasprintf(&raw, format, args);
    size_t size = (size_t)length * 4 + 8;
    char *safe = length < 0 ? NULL : malloc(size);
    fprintf(out, "%s%s%s", before, safe ? text_escape(safe, size, raw) : "(out of memory)", after);
    free(safe);
    if (length >= 0)
        free(raw);
}

int cli_error(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    print_escaped(stderr, "pactfs: ", "\n", format, args);
    va_end(args);
    return EXIT_FAILURE;
}

void cli_note(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    print_escaped(stderr, "pactfs: ", "\n", format, args);
    va_end(args);
}

void cli_print(FILE *out, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    print_escaped(out, "", "", format, args);
    va_end(args);
}

void cli_line(FILE *out, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    print_escaped(out, "", "\n", format, args);
    va_end(args);
}

static void log_warnings(void *context, int priority, const char *line)
{
    (void)context;
    if (priority <= LOG_WARNING)
        fprintf(stderr, "pactfs: %s\n", line);
}

struct logger cli_logger(void)
{
    return (struct logger){.write = log_warnings};
}
