/* The words of a command that is to be run. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

/* As a shell would take it, cut to less than `size` bytes. A string to free. */
char *command_line_quote(char **words, size_t size);
char *command_line_word(const char *word); /* likewise, but one, and whole */

/* Whether words that came after "--" are a directory and a command, rather than just a command. */
bool command_line_starts_with_dir(char **words);
