/*
 * Directories that a commit has moved. Invalidating a directory's name would detach the mounts
 * below it, and leave those who work there without a path. Looking it up by another name moves it
 * instead, with all that. So it steps aside to a spare name while the names are invalidated, since
 * any of them may be above it or in its way, and is then looked up at its new place.
 *
 * The kernel declines such a move while somebody else is renaming; it is tried for a short time.
 */
#pragma once

#include "fs/fuse/waiting/errand.h"

typedef ARRAY(uint64_t) dir_list;

struct moved_dirs;

/*
 * Straight after the commit, and having stepped aside, with the directories that have lost a name.
 * Gives NULL if none has moved. Both let go of the mutex, and the second frees its argument.
 */
struct moved_dirs *moved_dirs_lift(struct server *server, const dir_list *dirs);
void moved_dirs_land(struct moved_dirs *moved);
