/* Paths as a user types them, and as the daemon takes them. */
#pragma once

#include "tools/cli/cli.h"
#include "tools/mounts/mount_table.h"

/*
 * Replaces each path with that from the root of the mount, or of the view that it leads into. They
 * need not exist. Returns false after saying why not. Call paths_free() in either case.
 */
bool paths_resolve(const struct mount_entry *mount, struct cli_strings *paths);
void paths_free(struct cli_strings *paths);
