/* What the commands of `pactfs` share: their arguments, their messages and their output. */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

#include "pager/base/array.h"
#include "pager/base/message.h"

/* Besides EXIT_SUCCESS and EXIT_FAILURE. */
enum {
    EXIT_USAGE = 2,
    EXIT_CONFLICT = 75,
};

/* Arguments: arguments.c and units.c. */

struct cli_strings {
    ARRAY(const char *) list;
};

void cli_strings_add(struct cli_strings *strings, const char *text);

/* Exactly one of `flag`, `value` and `values` is set. The last two need `argument`. */
struct cli_option {
    const char *name; /* without the dashes; NULL if there is only the letter */
    char letter;
    const char *argument; /* "SIZE", say */
    const char *help;     /* NULL keeps it out of --help */
    bool *flag;
    const char **value;
    struct cli_strings *values; /* for an option that may be repeated; the caller frees the list */
    bool takes_many;            /* after an operand, it takes every word up to the next option */
};

#define CLI_JSON_OPTION(pointer)                                           \
    {                                                                      \
        .name = "json", .help = "print one JSON object", .flag = (pointer) \
    }

struct cli_syntax {
    const char *name;
    const char *operands; /* "IMAGE DIR", say */
    int least, most;      /* operands; `most` is -1 for no limit */
    bool ends_in_command; /* from the second operand on, nothing is an option */
    int *before_dashes;   /* if given, and there is a "--", gets the number of operands before it */
    const char *about;    /* whole lines, without the last newline, like `example` */
    const char *example;
    const struct cli_option *options; /* up to one of all zeros; may be NULL */
    const char *origin; /* "FILE:LINE", for words that are not from the command line; or NULL */
    int usage_status;   /* 0 for EXIT_USAGE */
};

/*
 * Stores the options, moves the operands to argv[0] and on, ends them with NULL and returns their
 * number. Exits after --help, and on a usage error.
 */
int cli_parse(const struct cli_syntax *syntax, int argc, char **argv);

/* For the operands that cli_parse() has left: the first, or with none, the working directory. */
static inline const char *cli_dir(char **operands)
{
    return operands[0] ? operands[0] : ".";
}

/* Reports a usage error, points to --help, and exits. */
_Noreturn void cli_usage(const struct cli_syntax *syntax, const char *format, ...)
    PRINTF_LIKE(2, 3);

/* Finds, among the names it is offered, the one that `typed` was probably meant to be. */
struct cli_guess {
    const char *typed;
    const char *best; /* NULL while none is near */
    size_t distance;
};

void cli_guess_offer(struct cli_guess *guess, const char *name);

/* Each exits with a usage error that names `option` if `text` will not do. */
uint64_t cli_size(const struct cli_syntax *syntax, const char *option, const char *text);
uint64_t cli_nanoseconds(const struct cli_syntax *syntax, const char *option, const char *text);
uint64_t cli_number(const struct cli_syntax *syntax, const char *option, const char *text,
                    uint64_t most);
/* The index of `text` in `choices`, which end with NULL. */
unsigned cli_choice(const struct cli_syntax *syntax, const char *option, const char *text,
                    const char *const *choices);

struct cli_size_text {
    char text[16];
};

/* "1.5 GiB", say. */
struct cli_size_text cli_format_size(uint64_t bytes);

struct cli_time_text {
    char text[32];
};

/* The local date and time, to the second. */
struct cli_time_text cli_format_time(uint64_t seconds);

/* Output: output.c. All of it goes through text_escape(), so names may be passed as they are. */

/* Prints "pactfs: ", the message and a newline on standard error. Returns EXIT_FAILURE. */
int cli_error(const char *format, ...) PRINTF_LIKE(1, 2);

/* The same, for what is no failure. */
void cli_note(const char *format, ...) PRINTF_LIKE(1, 2);

/* Prints text, or one line with its newline added. */
void cli_print(FILE *out, const char *format, ...) PRINTF_LIKE(2, 3);
void cli_line(FILE *out, const char *format, ...) PRINTF_LIKE(2, 3);

/* Sends warnings and worse to standard error. */
struct logger cli_logger(void);

/* Exits. Not for use while an image is open for writing. */
_Noreturn void cli_out_of_memory(void);

/* Returns `pointer`, or exits if it is NULL. */
void *cli_must(void *pointer);

/* A string to free. Exits as cli_must() does. */
char *cli_format(const char *format, ...) PRINTF_LIKE(1, 2);

/* JSON, by the rules of docs/reference/json.md: json.c. */

/* Prints the object on standard output, and drops the reference. Returns the exit status. */
int cli_json_print(json_t *object);

/* Parses a daemon's answer, and frees it. NULL after saying why not. */
json_t *cli_json_parse(char *text);

/* Sets `key`, and `key`_hex if the name is not UTF-8. Exits as cli_must() does. */
void cli_json_set_name(json_t *object, const char *key, const char *name);
void cli_json_set_name_or_null(json_t *object, const char *key, const char *name);
void cli_json_set_number_or_null(json_t *object, const char *key, uint64_t number, bool known);

/* The exact bytes of such a member, to free; "" if it is absent. */
char *cli_json_name(const json_t *object, const char *key);

/* "" or 0 if the member is absent. */
const char *cli_json_text(const json_t *object, const char *key);
uint64_t cli_json_number(const json_t *object, const char *key);

static inline bool cli_json_is(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

/* One line on standard error, if that is a terminal and the work has taken a while: progress.c. */

struct cli_progress {
    const char *doing;
    bool counts_bytes;
    uint64_t next; /* when to draw again */
    bool drawn;
};

struct cli_progress cli_progress_start(const char *doing, bool counts_bytes);
/* Cheap enough to call for every item. `total` is 0 if unknown. */
void cli_progress_update(struct cli_progress *progress, uint64_t done, uint64_t total);
/* Wipes the line: call it at the end, and before printing anything else. */
void cli_progress_clear(struct cli_progress *progress);
