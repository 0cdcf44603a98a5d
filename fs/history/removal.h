/*
 * Removing a file that is being written, with HISTORY_ALL. The file must be in the version before
 * the removal's entry as it stands now, so its session commits first, as an entry of its own.
 *
 * `rm -r` may have begun its burst with other files, and one undo must bring back all of them. So
 * the burst so far is moved behind the session: one commit takes it back, and another repeats it.
 * The mutex is kept throughout, so nobody sees the tree between those, nor does the disk. Where
 * that cannot be done, the burst ends here instead.
 */
#pragma once

#include "fs/views/session.h"

/* Before the op, which has changed nothing yet, takes a name from the session's file. */
void history_expect_removal(const struct op *op, struct session *session);
