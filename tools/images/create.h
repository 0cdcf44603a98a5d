/* Making a new image, for `mkfs` and `mount --create`. */
#pragma once

#include "tools/cli/cli.h"

struct image_plan {
    uint64_t max_bytes; /* 0 for the default */
    bool replace;
};

/* -EEXIST if the path holds data and is not to be replaced. A failure leaves no new file. */
int image_create(const char *path, const struct image_plan *plan, struct problem *problem);

/* The value of --max-size or the like. */
uint64_t image_parse_limit(const struct cli_syntax *syntax, const char *option, const char *text);

/* `mkfs --from`. Returns the exit status. */
int image_import(const char *image, const struct image_plan *plan, const char *dir);
