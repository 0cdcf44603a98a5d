/* What a path leads to, before or after a transaction. Failures are said, and give -1. */
#pragma once

#include <sys/stat.h>

#include "fs/transfer/host.h"
#include "tools/cli/cli.h"

#define SIDE_CHUNK_BYTES 32768

/* Remembers the directory that was used last, since paths come in order. */
struct side_tree {
    int root;
    char *dir; /* with its last slash; or NULL */
    int dir_fd;
};

void side_tree_forget(struct side_tree *tree);

struct side {
    struct side_tree *tree;
    const char *path;
    struct stat st; /* all zeros if there is nothing */
    int fd;         /* the contents, or a link's target; -1 unless it is open */
};

/* Follows no symbolic link, not even on the way. */
int side_find(struct side *side, struct side_tree *tree, const char *path);

/* Git knows only files and symbolic links. */
static inline bool side_is_blob(const struct side *side)
{
    return S_ISREG(side->st.st_mode) || S_ISLNK(side->st.st_mode);
}

/* What is no blob opens as an empty one. */
int side_open(struct side *side);
void side_close(struct side *side);

/* Fills the chunk, unless the contents end first. Returns how much there was. */
ssize_t side_read(const struct side *side, off_t offset, uint8_t chunk[SIDE_CHUNK_BYTES]);

/* All the contents, to free; or NULL. */
char *side_load(const struct side *side, size_t *size);

/* These give 1 or 0. */
int side_has_nul(const struct side *side);
int side_contents_differ(const struct side *a, const struct side *b);
int side_xattrs_differ(const struct side *a, const struct side *b);

/* The names in a directory, which are the caller's to free. */
int side_list(const struct side *side, host_names *names);
