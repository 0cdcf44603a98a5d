/*
 * The standard input of a command that may be run again. A retry that found its input used up would
 * commit work done on nothing, so there is one only if the input is known to be as it was.
 */
#pragma once

#include <stdbool.h>
#include <sys/types.h>

struct input {
    enum {
        INPUT_ENDLESS,  /* /dev/null and its like */
        INPUT_SEEKABLE, /* a file or a disk */
        INPUT_PIPE,
        INPUT_DEVICE, /* a terminal, say */
        INPUT_OTHER,  /* a socket, say */
    } kind;
    off_t start; /* of what is seekable */
    int watch;   /* has an event for each read of a pipe or a device; or -1 */

    /* As the latest attempt began. */
    int waiting;    /* bytes, or -1 */
    bool has_ended; /* no more can come */
    bool is_denied; /* a terminal that has this job in the background */

    enum input_use {
        INPUT_UNREAD,
        INPUT_READ,
        INPUT_UNKNOWN,
    } use; /* by the latest attempt */
};

struct input input_mark(void);

/* Around the command alone: the answer to a review is not the command's input. */
void input_lend(struct input *input);
void input_take_back(struct input *input);

/* Readies the input for another attempt. Returns false after saying why there can be none. */
bool input_rewind(const struct input *input);
