/* A small image with one of everything, and what every image, however wrong, must put up with. */
#pragma once

#include "tests/crash/inventory.h"
#include "tests/crash/sim_device.h"

#define SPECIMEN_BYTES (4 * MIB)
#define SPECIMEN_NAMED "job"

/* The first inodes that it makes. */
enum {
    SPECIMEN_OUTER = 2, /* /outer */
    SPECIMEN_INNER,     /* /outer/inner */
    SPECIMEN_SPARSE,    /* /sparse: data in two maps */
    SPECIMEN_DENSE,     /* /dense */
    SPECIMEN_HELD,      /* /outer/held: open for writing at every crash */
};

/* Unlike assert(), it is there in every build. */
#define REQUIRE(condition) ((condition) ? (void)0 : specimen_die(#condition, __FILE__, __LINE__))
_Noreturn void specimen_die(const char *what, const char *file, int line);

/*
 * It has the snapshots "old" and "new", an orphan, a clone, entries of the history, a named
 * transaction that is committed in part, two rescued files that share pages, and two saves. With
 * `crashed`, its log is still to redo.
 */
struct sim_device *specimen_new(bool crashed);

/* Appends a backup stream to `w`, or discards it if `w` is NULL. Needs the mutex. */
int specimen_back_up(struct fs *fs, const char *name, const char *since, struct writer *w);

struct verdict {
    bool clean; /* by fsck */
    int read;   /* how opening it read-only and reading everything went */
    int open;   /* how opening it for writing went */
};

/*
 * Checks, reads, changes and repairs copies of the image. Dies if one that fsck calls clean cannot
 * be read or does not stay clean, or if a repair leaves it unclean.
 */
struct verdict specimen_exercise(struct sim_device *sim);
