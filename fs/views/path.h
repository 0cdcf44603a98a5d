/* Paths, for reports. They start at the root, with no leading slash; the root itself is ".". */
#pragma once

#include "fs/records/entry.h"
#include "fs/views/visible.h"

/*
 * The path of an inode, with `name` after it unless that is NULL or empty. Of a file's names it
 * takes one that the onlooker has used, or else the first that they may see. `whole`, if given, is
 * whether nothing is hidden. From malloc. NULL if the inode has no name, its names cannot be read,
 * or memory is short.
 */
char *path_as_seen(const struct fs *fs, const struct overlay *sees, const struct onlooker *who,
                   uint64_t ino, const char *name, bool *whole);

/* A directory at which a climb can stop. Starts as zeros; the caller frees `path`. */
struct path_landmark {
    uint64_t dir;
    char *path;
};

/* The same for a name in a directory, which becomes the landmark. `sees` must not have changed. */
char *path_by_landmark(const struct fs *fs, const struct overlay *sees, const struct onlooker *who,
                       const struct entry *link, struct path_landmark *landmark, bool *whole);

/*
 * As path_as_seen(), from wherever the inode has a name: `txn` (or NULL), the newest version or a
 * session.
 */
char *path_for_onlooker(struct fs *fs, const struct txn *txn, const struct onlooker *who,
                        uint64_t ino, const char *name);

/* With nothing hidden, for the log and for those who see all. */
char *path_for_report(struct fs *fs, const struct txn *txn, uint64_t ino, const char *name);

/* As path_as_seen(), with every name shown. The second is in the newest version. */
char *path_in_full(const struct fs *fs, const struct overlay *sees, uint64_t ino, const char *name);
char *path_committed(struct fs *fs, uint64_t ino);

/* Strings that lie one after another. */
struct string_row {
    const char *first;
    size_t count;
};

/* Whether the path is `top`, or lies below it. */
bool path_is_within(const char *path, const char *top);
bool path_is_in_git_dir(const char *path);

/* Takes the next name off the path, passing over "." and empty ones. Empty at the end. */
int path_take_name(const char **path, char name[NAME_MAX + 1]);

/* How far a path leads. */
struct reach {
    struct inode inode; /* of the last name that exists */
    const char *rest;   /* "" if that is the last of all; or else "/..." or the whole path */
};

int path_follow(const struct fs *fs, const struct overlay *sees, const char *path,
                struct reach *reach);
