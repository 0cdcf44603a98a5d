/* Taking paths, or everything, back to a moment. */
#pragma once

#include "tools/changes/undoing.h"

/*
 * Makes the parts those that lead back to the moment, in milliseconds since 1970, when each is
 * forced in turn. Returns false after saying why not.
 */
bool rewind_plan(struct undoing *undoing, uint64_t moment);
