/* Finding what a name leads to, or where it would go. */
#pragma once

#include "fs/records/schema.h"
#include "txn/workspace.h"

struct place {
    struct inode dir;
    bool exists;
    struct entry entry; /* if it does not exist, all but `ino` and `type` are ready for making it */
    struct inode inode; /* if it exists */
};

struct name_source {
    uint64_t seed;
    /* Where to read the items of an inode. */
    const struct overlay *(*sees)(void *context, uint64_t ino);
    void *context;
    const struct tree *more; /* further entries, or NULL */
};

int place_find(const struct name_source *source, uint64_t dir, const char *name,
               struct place *place);

/* The same, where all is read in one place. */
int place_find_in(const struct overlay *sees, uint64_t seed, uint64_t dir, const char *name,
                  struct place *place);
