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
    bool
        is_answers; /* of a review: each change stands under one path, and the rest were declined */
};

/* -E2BIG beyond SELECTION_BYTES_MAX. */
int selection_add(struct selection *selection, struct string_row paths);
void selection_clear(struct selection *selection);

/* Whether the path is one of them, or lies below one. */
bool selection_lists(struct selection *selection, const char *path);

/* Whether one of them lies below the path. */
bool selection_reaches_below(const struct selection *selection, const char *path);

/* 1 if it lists the path that the link has in the version; 0 if not, or if that lacks its dir. */
int selection_lists_link(struct selection *selection, const struct fs *fs,
                         const struct overlay *sees, const struct entry *link);

/* The same for any of the inode's names. */
int selection_lists_inode(struct selection *selection, const struct fs *fs,
                          const struct overlay *sees, uint64_t ino);
