/* The paths that a request is about, with all that lies below them; or all but those. */
#pragma once

#include "fs/views/path.h"

#define SELECTION_BYTES_MAX (16 * MIB)

/* All zeros is everything. */
struct selection {
    ARRAY(char *) paths;
    uint64_t bytes;
    bool is_sorted;
    bool excepts;
};

/* -E2BIG beyond SELECTION_BYTES_MAX. */
int selection_add(struct selection *selection, struct string_row paths);
void selection_clear(struct selection *selection);

/* Whether the path is one of them, or lies below one. */
bool selection_lists(struct selection *selection, const char *path);

/* 1 if that goes for one of the inode's names, 0 if not. */
int selection_lists_inode(struct selection *selection, const struct fs *fs,
                          const struct overlay *sees, uint64_t ino);
