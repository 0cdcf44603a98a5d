/* What the commands do to named transactions, without a daemon. All need the mutex. */
#pragma once

#include "fs/named/named.h"

int naming_create(struct fs *fs, const char *name);

/* The view of a step, for undoing_commit() to end. -ENOENT if nothing has the name. */
int naming_begin_step(struct fs *fs, const char *name, struct view **step);

/* Commits what it has done to one path, or to all if that is NULL. */
int naming_commit(struct fs *fs, const char *name, const char *only, bool force);
