/*
 * Holds: claims on data pages that last only as long as the process. A workspace has one on each
 * page that it is going to share, and a pin on each shared page that an owner has let go of.
 *
 * A held page that loses its last owner stops being live, as it must for a crash, but stays busy.
 * Dropping its last hold then frees it.
 */
#pragma once

#include "pager/store.h"

/* The pages must be live or held already. A failure changes nothing. */
int hold_add(struct store *store, struct extent extent);
void hold_drop(struct store *store, struct extent extent);

/* A bit for each held page of the segment. */
uint64_t hold_bits(const struct store *store, uint64_t segment);

/* Whether hold_add() may be called for these. */
bool hold_is_possible(const struct store *store, struct extent extent);

void hold_forget_all(struct reclaim *reclaim);
