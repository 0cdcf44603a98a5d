/*
 * A filesystem in this process under random work (steps.h), and the history of its commits.
 *
 * 1. Work is done by actors: single plain changes, file sessions and transactions. Each changes
 *    its own draft of the model, and committing copies the part that it owns.
 * 2. No two actors own one name or object. They meet in directories, and on the ledger's pages.
 *    Such a page holds the write that is last in the serial order: that of beginning under the
 *    timestamp schedulers, and otherwise that of committing. The model knows no other rule.
 * 3. A call that fails changes nothing in the model.
 * 4. Sessions are saved now and then. kept.h has the model of that, with a history of its own.
 * 5. Most transactions are recorded, and may be undone. entries.h says what is expected of that.
 * 6. In some workloads there are named transactions too (lasting.h).
 */
#pragma once

#include "pager/checkpoint.h"
#include "tests/crash/dice.h"
#include "tests/crash/kept.h"
#include "tests/crash/sim_device.h"

#define WORKLOAD_ACTORS 5
#define WORKLOAD_HISTORY_MAX 512
#define LEDGER_PAGES 4

enum actor_kind {
    ACTOR_IDLE,
    ACTOR_PLAIN,
    ACTOR_SESSION,
    ACTOR_TXN,
    ACTOR_STEP, /* of a named transaction: it has all of a draft of its own */
};

struct actor {
    enum actor_kind kind;
    struct view *view;
    struct model draft;
    uint32_t names, objects;       /* those it owns, a bit for each */
    uint64_t began;                /* by the workload's `clock` */
    uint64_t ledger[LEDGER_PAGES]; /* the seed of what it wrote to each page, or 0 */
    unsigned file;                 /* of a session: the name that it has open */
    uint64_t ino;                  /* and the inode */
    unsigned object;               /* and its index */
    bool saved;                    /* since it last committed */
    bool had_error, killed;
};

struct workload_options {
    uint64_t seed;
    uint64_t image_bytes;
    uint64_t host_pages; /* 0 for plenty */
    enum scheduling scheduling;
    struct history_options history;
    bool optimistic; /* most transactions are */
    bool named;      /* some have names */
    bool tight;      /* space may run out */
    bool faulty;     /* any call may fail */
};

struct workload_counts {
    uint64_t commits, transactions, conflicts, snapshots, restores, refusals, overlaps;
    uint64_t obsolete; /* pages that a transaction wrote and committed after a younger one had */
    uint64_t saves, saves_again, saves_committed, saves_rolled_back;
    uint64_t rescues, sharing_reboots, discards, applied;
    uint64_t old_reads; /* of a pinned version, after later commits */
    uint64_t entries, undos, redos, superseded, forgotten, clones;
    uint64_t steps, merges, merges_in_part, merges_lost, named_aborts;
};

struct workload {
    struct workload_options options;
    struct dice dice;
    struct sim_device *sim;
    struct fs *fs; /* NULL while closed */
    struct actor actors[WORKLOAD_ACTORS];
    struct view *reader;    /* a read-only transaction, or NULL */
    uint64_t reader_digest; /* of the names when it began */
    struct model committed;
    struct blob *blobs;
    uint64_t clock, name_changed[MODEL_NAMES], object_changed[MODEL_OBJECTS];
    uint64_t ledger_written[LEDGER_PAGES]; /* the last writer's place in the serial order */
    bool syncing;                          /* in a call that has let go of the mutex for the disk */

    struct commit {
        struct model model;
        uint64_t digest, names; /* model_digest(), and model_digest_of_names() */
        uint64_t entries;       /* entries_list(), where that is exact */
    } history[WORKLOAD_HISTORY_MAX];
    size_t commits;      /* the length of `history` */
    size_t acknowledged; /* the newest entry that must survive */

    struct kept_history kept;

    struct workload_counts counts;
    char failure[1024]; /* the first thing that went wrong, or empty */
    uint8_t buffer[READ_BUFFER_BYTES];
};

/* Formats a device and opens it. The first entry of the history is durable. */
struct workload *workload_new(const struct workload_options *options);
void workload_free(struct workload *w);

/* All of these are called without the mutex. */

/* Unmounts. If that succeeds, it acknowledges everything. */
void workload_close(struct workload *w);

/* Drops the filesystem as a crash would, and goes on from what `sim` holds. Takes `sim` over. */
void workload_reboot(struct workload *w, struct sim_device *sim);

/* The newest entry of the history, from `floor` on, with these digests; or -1. */
ssize_t workload_find(const struct workload *w, size_t floor, uint64_t digest, uint64_t entries);

/* One with this digest of names, or NULL. */
const struct model *workload_model_with(const struct workload *w, uint64_t names);

/* The oldest entry that an image with these rescued files may be; -1 if none may have them. */
ssize_t workload_floor(const struct workload *w, const struct sighting *sighting);

/* Whether that is a state which a crash may leave. */
bool workload_allows(const struct workload *w, const struct sighting *sighting);

void workload_fail(struct workload *w, const char *format, ...) PRINTF_LIKE(2, 3);

/* The rest needs the mutex. */

/* Whether the call worked. An error that nothing explains fails the workload. */
bool workload_worked(struct workload *w, int err, const char *doing);

/* If these succeed, they acknowledge what was committed when they began. */
void workload_sync(struct workload *w);
void workload_checkpoint(struct workload *w, enum checkpoint_kind kind);
