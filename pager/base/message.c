#include "pager/base/message.h"

#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

int problem_set(struct problem *problem, int err, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    vsnprintf(problem->text, sizeof(problem->text), format, args);
    va_end(args);
    return err;
}

void logger_say(const struct logger *logger, int priority, const char *format, ...)
{
    if (!logger->write)
        return;
    char raw[2048];
    char safe[4096];
    va_list args;
    va_start(args, format);
    vsnprintf(raw, sizeof(raw), format, args);
    va_end(args);
    logger->write(logger->context, priority, text_escape(safe, sizeof(safe), raw));
}

static size_t decode(const char *text, uint32_t *code)
{
    static const uint32_t smallest[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *p = (const uint8_t *)text;
    *code = p[0];
    if (p[0] < 0x80)
        return p[0] != 0;
    if (p[0] < 0xc0 || p[0] >= 0xf8)
        return 0;
    size_t length = 2 + (p[0] >= 0xe0) + (p[0] >= 0xf0);
    *code &= 0x7fU >> length;
    for (size_t i = 1; i < length; i++) {
        if ((p[i] & 0xc0) != 0x80)
            return 0;
        *code = *code << 6 | (p[i] & 0x3f);
    }
    bool surrogate = *code >= 0xd800 && *code <= 0xdfff;
    return *code < smallest[length] || *code > 0x10ffff || surrogate ? 0 : length;
}

size_t text_character(const char *text)
{
    uint32_t code;
    return decode(text, &code);
}

/* C0 and C1 controls, and the line separators and marks that reorder text on a terminal. */
static bool is_control(uint32_t code)
{
    return code < 0x20 || (code >= 0x7f && code < 0xa0) || (code >= 0x2028 && code <= 0x202e) ||
           (code >= 0x2066 && code <= 0x2069);
}

char *text_escape(char *out, size_t size, const char *text)
{
    size_t used = 0;
    while (*text && used + 4 < size) {
        uint32_t code;
        size_t length = decode(text, &code);
        if (!length || is_control(code)) {
            used += (size_t)snprintf(out + used, size - used, "\\x%02x", (uint8_t)*text++);
            continue;
        }
        if (code == '\\')
            out[used++] = '\\';
        memcpy(out + used, text, length);
        used += length;
        text += length;
    }
    out[used] = '\0';
    return out;
}

void text_add_word(char *line, size_t size, const char *word)
{
    static const char plain[] =
        "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789%+,-./:=@_";
    static const char ellipsis[] = "...";
    const char *quote = *word && !word[strspn(word, plain)] ? "" : "'";
    size_t used = strlen(line);
    used += (size_t)snprintf(line + used, size - used, "%s%s", used ? " " : "", quote);
    for (; *word && used < size; word++)
        used += (size_t)snprintf(line + used, size - used, "%s%c", *word == '\'' ? "'\"'\"" : "",
                                 *word);
    if (used < size)
        used += (size_t)snprintf(line + used, size - used, "%s", quote);
    if (used < size)
        return;
    for (used = size - sizeof(ellipsis); used && (line[used] & 0xc0) == 0x80;)
        used--;
    memset(line + used, '.', size - 1 - used);
}
