/* Getting from the bytes of an image to the store that they hold. Called without the mutex. */
#pragma once

#include "pager/store.h"

/* Takes the newest usable root and redoes the log, in memory. Writes nothing. */
int recovery_read(struct device *device, const struct store_options *options, struct store **store,
                  struct problem *problem);

/* Checkpoints what recovery_read() found, so that new commits can follow. */
int recovery_resume(struct store *store, struct problem *problem);
