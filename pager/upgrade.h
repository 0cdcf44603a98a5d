/* Format 1 listed its versions in three trees. Opening such an image moves them to the catalogue.
 */
#pragma once

#include "pager/store.h"

struct old_lists {
    struct tree history, branches;
};

/* Both are empty unless the root is of format 1. */
struct old_lists upgrade_old_lists(struct store *store);

/*
 * Before the log is redone, whose records mean the same in both formats. It changes only memory:
 * the next checkpoint makes the upgrade durable, or a crash takes it back whole. -EIO if it had to
 * leave something out. Destroys the lists.
 */
int upgrade_store(struct store *store, struct old_lists *lists);
