/* Running a program to its end. */
#pragma once

#include <stddef.h>

struct program_call {
    char *const *argv;        /* its first word is looked for on PATH */
    char *const *environment; /* NULL for this process's */
    const char *dir;          /* NULL for this process's */
    int input;                /* a descriptor; 0 stands for /dev/null */
    const int *passed;        /* descriptors that it gets under their own numbers */
    size_t passed_count;
    int *output; /* gets a descriptor of all that it printed, to close. Its errors are dropped */
};

/* Returns its exit status, 128 and more after a signal, or a negative errno if it did not start. */
int program_run(const struct program_call *call);

/* The same, with what it printed as a string to free; `size` may be NULL. */
int program_read(struct program_call call, char **text, size_t *size);
