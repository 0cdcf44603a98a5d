/* Colour and paging, for output that goes to a terminal. */
#pragma once

#include "tools/cli/cli.h"

struct terminal_options {
    const char *colour;
    bool no_pager;
};

/* clang-format off */
#define TERMINAL_OPTIONS(options)                                                                  \
    {"color", 0, "WHEN", "auto, always or never", .value = &(options)->colour},                    \
    {"no-pager", 0, NULL, "do not page the output on a terminal", .flag = &(options)->no_pager}
/* clang-format on */

enum colour {
    COLOUR_NONE,
    COLOUR_HEADING,
    COLOUR_REMOVED,
    COLOUR_ADDED,
    COLOUR_CHANGED,
    COLOUR_PLACE,
    COLOUR_FAINT,
};

/* Until this is called, there is neither. Exits on a usage error. */
void terminal_configure(const struct cli_syntax *syntax, const struct terminal_options *options);

/* Whether standard output ends on a terminal, even if by way of the pager. */
bool terminal_is_output(void);

/* Of what follows on standard output. */
void terminal_set_colour(enum colour colour);

/* Sends standard output through the user's pager; and waits until they have left that. */
void terminal_start_paging(void);
void terminal_stop_paging(void);
