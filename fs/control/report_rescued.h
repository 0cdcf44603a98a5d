/* The rescued files that a caller may know of, as the JSON of docs/reference/json.md. */
#pragma once

#include <jansson.h>

#include "fs/ops/rescued.h"

struct rescue_totals {
    uint64_t files, bytes;
};

/* These leave out what is damaged. */
struct rescue_totals report_rescued_totals(struct fs *fs, const struct asker *asker);

/* `keep` is how long they last, or 0 for ever. NULL if memory runs out. */
json_t *report_rescued(struct fs *fs, const struct asker *asker, uint64_t keep);
