/* Reading a whole filesystem, as a program would, into one number. */
#pragma once

#include "fs/ops/file.h"

#define INVENTORY_XATTR "user.note"

/* What counts of one name. */
struct facts {
    uint64_t dir, ino, mode;
    uint64_t links, size; /* 0 for a directory */
    uint64_t contents;    /* inventory_bytes() of its first IO_BYTES_MAX */
    uint64_t xattr;       /* inventory_bytes() of INVENTORY_XATTR */
};

/* The digest of a filesystem is the sum of these, over its names, snapshots and named transactions.
 */
uint64_t inventory_name(const char *name, const struct facts *facts);
uint64_t inventory_snapshot(const char *name, uint64_t digest_of_names);
uint64_t inventory_named(const char *name, uint64_t settled, uint64_t head);

uint64_t inventory_bytes(const void *bytes, size_t size);

/* Takes the mutex. Goes on past errors and returns the first; -E2BIG for a huge or endless tree. */
int inventory(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], uint64_t *digest);

/* Of the names in one view. Needs the mutex. */
int inventory_of_view(struct view *view, uint8_t buffer[READ_BUFFER_BYTES], uint64_t *digest);

/*
 * As inventory(), for the files of .pactfs/rescued, by their names before any stepped aside. Their
 * `dir` is inventory_copy() of the one they are in, or 0 at the top. -EAGAIN if a save is not
 * rescued.
 */
int inventory_rescued(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], uint64_t *digest);
uint64_t inventory_copy(const char *name, mode_t mode);
