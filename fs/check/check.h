/*
 * Checking, repairing and salvaging an image that nobody has open.
 *
 * 1. Every mode makes the whole repair, in memory. They differ only in what becomes of it, so a
 *    check reports exactly what a repair would do.
 * 2. Every finding is reported before anything is written.
 * 3. A repair goes to free pages and takes effect when the roots flip, like any checkpoint.
 * 4. A file that is known to have lost bytes never keeps its name: it goes to lost+found.
 * 5. Each version is repaired within itself, and all in the same way, so that two which agreed
 *    about a file still do.
 */
#pragma once

#include "fs/fs.h"

enum check_mode {
    CHECK_ONLY,    /* write nothing */
    CHECK_PREEN,   /* redo the log and repair, unless that loses anything */
    CHECK_REPAIR,  /* redo the log and repair, whatever it loses */
    CHECK_SALVAGE, /* write nothing, do without roots if need be, and call `salvage` */
};

struct check_finding {
    const char *kind;        /* one word; docs/reference/json.md lists them */
    const char *text;        /* holds no user's name */
    bool loss;               /* its repair gives something up */
    const char *snapshot;    /* or NULL */
    const char *named;       /* the transaction that it is in, or NULL */
    bool rescued;            /* it is about the saves tree, whose paths are in .pactfs/rescued */
    const char *path;        /* from the root, which is "."; or NULL */
    const char *moved_to;    /* where repair puts the file; or NULL */
    uint64_t ino, page;      /* or 0 */
    uint64_t offset, length; /* the bytes lost, if `length` is not 0 */
    uint64_t count;          /* of the pages, commits or items that `text` speaks of; or 0 */
};

/* A named transaction: what it sees, and what its changes are judged against. */
struct check_named {
    const char *name;
    const struct tree *head, *settled;
};

typedef ARRAY(struct check_named) check_named_array;

/* All zeros is a silent check. */
struct check_options {
    enum check_mode mode;
    bool every_snapshot; /* check the names of undamaged ones too, each at the cost of a tree */
    bool every_mark;     /* and those of the history and of named transactions */
    void *context;
    void (*report)(void *context, const struct check_finding *finding);
    void (*progress)(void *context, uint64_t done, uint64_t total);
    /* Gets the repaired trees, with the store's mutex held. */
    int (*salvage)(void *context, struct store *store, const check_named_array *named,
                   struct problem *problem);
};

struct check_result {
    uint64_t findings, losses; /* the image is clean if there are no findings */
    bool written;
    uint64_t commits_redone;
    uint64_t files, directories, snapshots, pages;
    uint64_t entries; /* of the history */
    uint64_t named;   /* transactions */
    uint64_t rescued; /* files of uncommitted work: rescued already, or at the next opening */
    char first[512];  /* the first finding, in words */
};

/*
 * Damage is no failure: it is in `result`. Fails with -EUCLEAN if no root is left to start from,
 * and otherwise for want of an image, of memory, or of a way to write.
 */
int check_image(struct device *device, const struct check_options *options,
                struct check_result *result, struct problem *problem);

/*
 * As fs_open(). But where damage would stop a read-only mount, it repairs the newest version in
 * memory, as far as that takes no guess, and opens that.
 */
int check_open(struct device *device, const struct fs_options *options, struct fs **opened,
               struct problem *problem);

/* One line, with no newline, that is safe to show. Cut short to fit. */
char *check_describe(const struct check_finding *finding, char *line, size_t size);
