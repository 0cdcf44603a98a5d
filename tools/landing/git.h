/*
 * Running git for a landing. It runs no hook and no monitor, and reaches no other repository. What
 * could run a filter or a merge driver is run `apart`, without anybody's settings.
 */
#pragma once

#include "tools/landing/state.h"

struct git {
    const char *dir;   /* absolute, like the next three; NULL for none */
    const char *tree;  /* its files, where it starts; or NULL */
    const char *index; /* or NULL for its own */
    const char *apart; /* an empty repository, whose settings, references and objects it uses */
    const char *const *variables; /* more of its environment, up to a NULL */
    const char *input;
    size_t input_size;        /* 0 for a string */
    int input_fd;             /* instead of that; or 0 */
    int *output_fd;           /* if given, gets the output, to close */
    bool may_fail, may_clash; /* with any status, or with 1 */
    int *status;
    size_t *size; /* of the output */
};

/* The output without its last newline, to free. Empty after a failure, which has been said. */
char *git_run(struct landing *l, struct git git, const char *const *words);

#define GIT(l, git, ...) git_run(l, git, (const char *const[]){__VA_ARGS__, NULL})
