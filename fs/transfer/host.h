/*
 * Moving about a directory tree of the host, and making files in it.
 *
 * 1. Every call names one entry of a directory that is open, and follows no symbolic link. So a
 *    valid name cannot lead out of the tree, and no path is ever too long.
 * 2. A walk holds two descriptors however deep it goes.
 */
#pragma once

#include "fs/records/schema.h"

/* A directory that holds only this counts as empty: it is the top of a new filesystem. */
#define HOST_LOST_AND_FOUND "lost+found"

struct host_level {
    dev_t dev;
    ino_t ino;
    size_t path_length;
};

struct host_walk {
    int fd;     /* the directory that it is in */
    int parent; /* the one above, or -1 if that has to be found through ".." */
    ARRAY(struct host_level) levels;
    ARRAY(char) path;
};

/* `dir` stays the caller's. Call host_walk_end() whatever this returns. */
int host_walk_begin(struct host_walk *walk, int dir);
void host_walk_end(struct host_walk *walk);

int host_enter(struct host_walk *walk, const char *name);

/* Hands over the descriptor of the directory that it leaves. -ESTALE if that has been moved. */
int host_leave(struct host_walk *walk, int *left);

/* For messages: the path of an entry here, or with NULL of the directory. Holds until next time. */
const char *host_path(struct host_walk *walk, const char *name);

/* The names in a directory, sorted, without "." and "..". */
typedef ARRAY(char *) host_names;
int host_list(int dir, host_names *names);
void host_names_free(host_names *names);

/* Makes the directory or takes an empty one (else -ENOTEMPTY). Returns a descriptor. */
int host_open_empty(const char *path);

/* A file that is open, or else the entry `name` of `dir`: links and devices are never opened. */
struct host_file {
    int fd, dir;
    const char *name;
};

/* Makes a file of the inode's type that only its maker may use, and opens it if it is regular. */
int host_create(struct host_file *file, const struct inode *inode, const char *target);
/* Opens the entry for reading, and leaves its access time alone where that is permitted. */
int host_open(struct host_file *file);
int host_write(const struct host_file *file, const void *bytes, size_t size, uint64_t offset);

/* Set these in this order: each of the earlier ones would undo a part of the later ones. */
int host_set_owner(const struct host_file *file, uid_t uid, gid_t gid);
int host_set_xattr(const struct host_file *file, const char *name, const void *value, size_t size);
int host_set_mode(const struct host_file *file, mode_t mode);
int host_set_times(const struct host_file *file, const struct inode *inode);

/* Whether it is how some host shows a thing of its own. Such a one is not listed, nor to be set. */
bool host_xattr_is_private(const char *name);

/* These return a size. A filesystem without extended attributes lists none. */
ssize_t host_list_xattrs(const struct host_file *file, char names[XATTR_LIST_MAX]);
ssize_t host_get_xattr(const struct host_file *file, const char *name,
                       uint8_t value[XATTR_SIZE_MAX]);
