/* How large a directory of the host is, and whether anything in it changes. */
#pragma once

#include "tools/cli/cli.h"

struct survey {
    uint64_t files, bytes; /* names of any kind; data, without the holes */
    uint64_t room;         /* that an image of it takes, roughly */
    ARRAY(uint64_t) marks; /* a hash of each entry's name and state, in order */
};

/* Both say why they fail, of `shown`, and return the exit status. */
int survey_take(int dir, const char *shown, struct survey *survey);
int survey_confirm(int dir, const char *shown, const struct survey *survey);

void survey_free(struct survey *survey);
