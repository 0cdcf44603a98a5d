/* Words for people: why a call failed, and what goes to the log. */
#pragma once

#include <stddef.h>
#include <syslog.h>

#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))

/* The cause of a failure and the next step. The caller adds the name of the thing. */
struct problem {
    char text[512];
};

/* Returns `err`. */
int problem_set(struct problem *problem, int err, const char *format, ...) PRINTF_LIKE(3, 4);

/* Receives lines that are safe to show. With no `write`, they are dropped. */
struct logger {
    void (*write)(void *context, int priority, const char *line);
    void *context;
};

/* `priority` is syslog's. The line goes through text_escape(), so it may hold users' names. */
void logger_say(const struct logger *logger, int priority, const char *format, ...)
    PRINTF_LIKE(3, 4);

/* The length of the well-formed UTF-8 character at the start of `text`, or 0. */
size_t text_character(const char *text);

/*
 * Copies `text`, with backslashes doubled and with control characters and stray bytes as \xNN.
 * Cuts it short to fit; four bytes for each one, and one more, are always enough.
 */
char *text_escape(char *out, size_t size, const char *text);

/* Adds a word to a command line, quoted as a shell would need it. Too long, that ends in "...". */
void text_add_word(char *line, size_t size, const char *word);
