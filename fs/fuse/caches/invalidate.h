/* Having the kernel drop a file's pages. It writes a dirty one back first, and waits for that. */
#pragma once

#include "fs/fuse/kernel/nodes.h"
#include "fs/fuse/waiting/workers.h"

/* Steps aside, and lets go of the mutex. A `size` of 0 means to the end. */
void invalidate_pages(struct worker *worker, const struct node *node, uint64_t offset, size_t size);

/* So as to get what was stored to the view's shared mappings. Steps aside if there are any. */
int invalidate_mappings(struct worker *worker, const struct view *view);
