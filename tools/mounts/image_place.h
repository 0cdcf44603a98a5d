/* Where a mount's image lies, and what an adopted directory keeps beside it for runs. */
#pragma once

#include "tools/cli/cli.h"
#include "tools/mounts/mount_table.h"

struct image_place {
    char *path;   /* to free; NULL if this user cannot reach the image */
    bool is_home; /* the path is not the image's, but that of the adopted directory's home */
};

struct image_place image_place_find(const struct mount_entry *mount);

/*
 * Adds the paths that the home's file `allow` lists, made absolute, for paths_free(). Another
 * user's list counts as empty. Returns false after saying why it cannot be read.
 */
bool image_place_read_allowed(const struct image_place *place, const struct mount_entry *mount,
                              struct cli_strings *paths);
