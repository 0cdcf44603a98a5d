/*
 * Making room after -ENOSPC, by ever stronger means: freeing the pages that only wait for a
 * checkpoint, then those that only an outdated save has, then the history, then the steps of
 * named transactions, and at last their notes. Nobody's only copy of some work ever gives way.
 *
 *   struct relief relief = {0};
 *   do
 *       err = try();
 *   while (err == -ENOSPC && room_make(fs, &relief));
 */
#pragma once

#include "fs/state.h"

struct relief {
    unsigned tries;
};

/* Whether to try again. It goes by the last refusal of store_room(), and lets go of the mutex. */
bool room_make(struct fs *fs, struct relief *relief);
