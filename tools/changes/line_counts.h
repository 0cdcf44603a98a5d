/* How many lines each file gains and loses, shown as by git diff --stat. */
#pragma once

#include "tools/cli/cli.h"

struct line_count {
    char *name;
    uint64_t added, removed; /* of a binary file: its new size and its old one */
    bool is_binary;
};

typedef ARRAY(struct line_count) line_counts;

/* The row lasts until the next is added. */
struct line_count *line_counts_add(line_counts *counts, const char *from, const char *to);

/* Frees them too. */
void line_counts_print(line_counts *counts);
