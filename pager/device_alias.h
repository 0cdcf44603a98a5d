/*
 * The names that lead to the same bytes: a file, the loop devices over it or over each other, and
 * their partitions. Block devices are found through sysfs, and named as /dev names them.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/stat.h>

struct alias {
    char path[PATH_MAX]; /* for a file, this may have come to lead elsewhere, or nowhere */
    dev_t dev;           /* with `ino`, the file or the device node that takes the lock */
    ino_t ino;
    dev_t device, disk; /* the block device and the whole of which it is part; 0 for a file */
};

/* Visits each name with a byte in common with `own`, itself too, until one returns nonzero. */
int alias_each(const struct stat *own, int (*visit)(void *context, const struct alias *alias),
               void *context);

/* Opens it for reading, with these flags too. Returns the descriptor, or a negative errno. */
int alias_open(const struct alias *alias, int flags);

/* The whole device of which this one is a partition, or else itself. */
dev_t alias_disk_of(dev_t device);

/* Whether a filesystem or a program has this very device to itself. False if we may not ask. */
bool alias_is_claimed(const struct alias *alias);

/*
 * Each block device has a cache of its own, which lasts while anything has it open. This writes
 * out and empties them, so that `own` neither shows old bytes nor is overwritten with them later.
 */
void alias_settle_caches(const struct stat *own);
