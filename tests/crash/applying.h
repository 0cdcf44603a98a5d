/* `pactfs rescue --apply` for one file, as root, and without waiting for locks. */
#pragma once

#include "fs/state.h"

/* Applies it at its first name, which it gives with the file's inode number. Needs the mutex. */
int reinstate_rescued(struct fs *fs, uint64_t id, bool force, struct entry *applied);
