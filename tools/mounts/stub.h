/*
 * What stands at the path of an adopted directory while it is not mounted: a directory that takes
 * no writes, with one file that says what to run. These return 0 or a negative errno.
 */
#pragma once

#include <stdbool.h>

/* Of an empty directory, if one is there. It is open to writes: only thus can it be moved. */
int stub_make(int parent, const char *name);

/* Deletes nothing else: -ENOTEMPTY if there is more. It need not exist. */
int stub_remove(int parent, const char *name);

bool stub_is_at(const char *path);

/* Closed, it keeps root out too, where root has closed it and the host allows. */
int stub_set_closed(int fd, bool closed);
