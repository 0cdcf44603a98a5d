/* Checking a version at the cost of what it has changed. */
#pragma once

#include "pager/store.h"

/*
 * Given that `base` is sound: 0 if the newest version is too, or -EUCLEAN with `*culprit` set to
 * the inode that is not. It looks at items, and trusts the pages to be the store's.
 */
int check_changes(struct store *store, const struct tree *base, uint64_t *culprit);
