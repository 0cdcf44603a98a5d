/*
 * Homes for the nodes that redoing a mark seals: pages that neither the root nor any record of the
 * log has. There are enough, since those nodes had homes before the crash. Nothing is written.
 */
#pragma once

#include "pager/store.h"

/* Both are no-ops the second time. */
int redo_room_begin(struct store *store);
void redo_room_end(struct store *store);

/* Before the first allocation: the log names these. */
int redo_room_avoid(struct store *store, struct extent extent);

/* Makes one page busy. */
int redo_room_allocate(struct store *store, struct extent *home);
