/*
 * Making room after -ENOSPC, by ever stronger means: freeing the pages that only wait for a
 * checkpoint, then those that only an outdated save has, then the history, then the steps of
 * named transactions, and at last rescued files.
 *
 *   struct relief relief = {0};
 *   do
 *       err = try();
 *   while (err == -ENOSPC && room_make(fs, &relief));
 */
#pragma once

#include "fs/state.h"

struct relief {
    bool spares_rescued;
    unsigned tries;
    uint64_t shortfall; /* when rescued files last gave way, or 0 */
};

/* Applying one rescued file must not cost another. */
static inline struct relief room_relief_for(const struct view *view)
{
    return (struct relief){.spares_rescued = view->txn && view->txn->workspace.lenders.count};
}

/* Whether to try again. It goes by the last refusal of store_room(), and lets go of the mutex. */
bool room_make(struct fs *fs, struct relief *relief);

/* Whether that many pages of data would fit, if need be in place of rescued files. */
bool room_is_in_sight(struct fs *fs, uint64_t pages);
