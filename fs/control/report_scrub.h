/* The JSON of scrubs. */
#pragma once

#include <jansson.h>

#include "fs/check/scrub.h"

/* Takes a step, as scrub_step(), and tells of it. */
int report_scrub_step(struct scrub *scrub, json_t **report);

/* For the status: the last one's result, or null. */
json_t *report_last_scrub(const struct fs *fs);
