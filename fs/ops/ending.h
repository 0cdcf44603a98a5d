/* Ending an explicit transaction, with all that the history and a named transaction keep of it. */
#pragma once

#include "fs/views/view.h"

/* As txn_commit(); fs_sync() then makes it durable. Orphans wait for orphan_reap_all(). */
int view_commit(struct view *view);
void view_abort(struct view *view);
