/* Getting at the uncommitted work in an image, without a mount and without writing to it. */
#pragma once

#include "pager/store.h"

struct uncommitted {
    uint64_t files; /* with none, the saves tree has no root to export */
    bool damaged;   /* there may be more, which cannot be had */
};

/*
 * Rescues the saves of a read-only store in memory, so that its saves tree holds what a mount would
 * show in .pactfs/rescued. The caller holds the mutex.
 */
struct uncommitted uncommitted_rescue(struct store *store);
