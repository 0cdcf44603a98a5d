/*
 * What the saves tree should hold, and the history of that.
 *
 * 1. The store says when: it also saves and discards of its own accord, in the middle of any call.
 *    So the model follows its calls to save_put() and save_erase(), and judges whether each may be.
 * 2. The model says what: a save holds its session's draft as of that moment. Once rescued, it has
 *    the names that its file had then, and never changes.
 */
#pragma once

#include "tests/crash/entries.h"

#define KEPT_MAX 32
#define KEPT_HISTORY_MAX 512

struct workload;
struct actor;

/* As much of the committed files as decides where a save is rescued to. */
struct places {
    uint64_t ino[MODEL_NAMES];    /* or 0 */
    mode_t dir_mode[MODEL_FIXED]; /* 0 for the root */
};

struct kept_file {
    uint64_t id; /* 0 if unused */
    struct object object;
    int created_as;        /* the name of a file that has never been committed, or MODEL_NOTHING */
    uint64_t digest;       /* once it is rescued; until then 0 */
    bool leftover;         /* a fault kept it from being rescued, so it goes if its file changes */
    uint32_t names;        /* that it was rescued by, a bit for each */
    struct object beneath; /* the committed file at that time; all zeros if there was none */
};

struct kept {
    struct kept_file file[KEPT_MAX];
    size_t floor; /* the newest entry of the workload's history that it comes after, or with */
};

struct kept_history {
    struct kept now, past[KEPT_HISTORY_MAX];
    size_t count;        /* the length of `past` */
    size_t acknowledged; /* the newest entry that must survive */
    uint64_t discarding; /* the rescued file that the workload is getting rid of, or 0 */
    bool applying;       /* and does so by committing it */
};

/* What opening an image has shown. */
struct sighting {
    uint64_t digest, rescued; /* by inventory() and inventory_rescued() */
    struct places places;
    struct entries entries;
};

/* Takes the mutex. */
int kept_sight(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], struct sighting *sighting);

/* The oldest entry from the acknowledged one on that gives these rescued files; or -1. */
ssize_t kept_find(const struct workload *w, const struct sighting *sighting);

/* Makes the model follow the store that is opened with this. */
struct logger kept_follower(struct workload *w);

bool kept_same(const struct object *a, const struct object *b);

void kept_record(struct workload *w);

/* Goes back to that entry, as a reboot has, and rescues its saves. */
void kept_resume(struct workload *w, size_t index);

/* The session's save, or NULL. */
struct kept_file *kept_of(struct workload *w, const struct actor *actor);

/* The session has ended. */
void kept_abandon(struct workload *w, const struct actor *actor);

/* A rescued file, or NULL if there is none. */
struct kept_file *kept_pick(struct workload *w);
size_t kept_count(const struct workload *w);

/* Fails the workload unless each session that has something to save has just that saved. */
void kept_expect_current(struct workload *w);

/* Fails it unless the saves are those of the sessions that have not committed since theirs. */
void kept_audit(struct workload *w);
