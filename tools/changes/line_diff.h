/* Which lines of one text must go, and which must come, to make another. */
#pragma once

#include "tools/cli/cli.h"

struct line {
    const char *text;
    uint64_t hash;
    uint32_t size; /* with its newline, which only the last can lack */
    bool is_changed;
};

typedef ARRAY(struct line) text_lines;

/* An index into the old lines, and one into the new. */
struct line_pair {
    size_t from, to;
};

/* The lines point into `text`. The caller frees the array. */
text_lines line_diff_split(const char *text, size_t size);

/* Sets `is_changed`, so that the other lines of the two are the same, in order. */
void line_diff_mark(text_lines *old, text_lines *new);
