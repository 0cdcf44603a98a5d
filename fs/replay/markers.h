/* Finding the conflict markers that an update has left in the files of a named transaction. */
#pragma once

#include "fs/replay/replay.h"

/* All zeros at the start. */
struct marker_search {
    size_t step;
    uint64_t page;
};

/*
 * Reads on in the files that the steps write, or only the chosen ones. -EAGAIN while more is left;
 * then -EBADMSG if some have markers, which the view's `obstacle` lists.
 */
int markers_search(struct marker_search *search, const struct replay *replay, bool in_all);
