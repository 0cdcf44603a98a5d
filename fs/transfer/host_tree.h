/* Going through a whole directory tree of the host, in the order of its names. */
#pragma once

#include "fs/transfer/host.h"

#define HOST_SKIP 1

/* A directory that the walk has been through. */
struct host_directory {
    int fd;
    struct stat st; /* of `fd`, before it was listed */
    host_names names;
};

/* `name` is an entry of the walk's directory, or NULL for the top. An error ends the walk. */
struct host_visitor {
    /* A directory is entered afterwards, unless this gives HOST_SKIP. */
    int (*visit)(void *context, struct host_walk *walk, const char *name, const struct stat *st);
    /* Once out of it again. May be NULL. */
    int (*leave)(void *context, struct host_walk *walk, const char *name,
                 const struct host_directory *left);
    void *context;
};

/* `*culprit` becomes NULL, or, from malloc, the path below `dir` that the failure is about. */
int host_tree_visit(int dir, const struct host_visitor *visitor, char **culprit);

/* Deletes a directory with all in it, unless that is another filesystem's. It need not exist. */
int host_tree_remove(int parent, const char *name);
