/* The rescued files that a caller may know of, as the JSON of docs/json.md. */
#pragma once

#include <jansson.h>

#include "fs/ops/rescued.h"

struct rescue_totals {
    uint64_t files, bytes;
};

/* These leave out what is damaged. */
struct rescue_totals listing_totals(struct fs *fs, const struct claimant *claimant);

/* `keep` is how long they last, or 0 for ever. NULL if memory runs out. */
json_t *listing_report(struct fs *fs, const struct claimant *claimant, uint64_t keep);
