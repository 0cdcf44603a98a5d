/*
 * Making room after -ENOSPC, by ever stronger means: freeing the pages that only wait for a
 * checkpoint, and then whatever the filesystem's `give_way` finds.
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

/* That loop, around store_room(). */
int room_secure(struct fs *fs, uint64_t pages, enum room room);
