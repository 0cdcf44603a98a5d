/* What a command has left running, and whether that still uses its view. */
#pragma once

#include "tools/mounts/child.h"

/*
 * Those processes in words, as a string to free; or NULL if there are none. One that cannot be
 * inspected counts. This process must be the reaper of its descendants, and have some.
 */
char *leftovers_describe(const struct child_plan *plan);
