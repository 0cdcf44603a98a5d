/* The names that git gives to contents, which depend on the hash that its repository uses. */
#pragma once

#include "tools/changes/patch_side.h"

enum blob_hash {
    BLOB_NO_REPOSITORY, /* git then takes SHA-1 */
    BLOB_SHA1,
    BLOB_SHA256,
};

/* Remembers git's answers about one tree. All but `tree` starts as zeros. */
struct blob_hashes {
    struct side_tree *tree;
    char *asked; /* the last directory, to free; or NULL */
    enum blob_hash answer;
    bool is_for_all;
};

/* That of the repository at or around the tree's root; without one, of the one around `path`. */
enum blob_hash blob_hash_for(struct blob_hashes *hashes, const char *path);

/* Prints "index OLD..NEW", with no newline. The sides are open. Returns -1 after saying why not. */
int blob_print_index(const struct side *old, const struct side *new, enum blob_hash hash);
