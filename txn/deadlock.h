/* Who must give way. Cycles are sought under every policy, since plain work follows none. */
#pragma once

#include "txn/lock.h"

/* Looks at the waits of one locker, which has just asked for something. */
bool deadlock_find_victim(struct lock_manager *manager, struct locker *locker,
                          struct lock_conflict *conflict);
