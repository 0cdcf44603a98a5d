/* Filesystems to damage, and the judging of what a repair leaves of them. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fs/check/check.h"
#include "fs/fs.h"
#include "fs/pactfs_ioctl.h"
#include "tests/crash/sim_device.h"

#define assert_ok(call) assert_int_equal(call, 0)

/* Each returns with the store's mutex held, and specimen_close() expects it so. */
struct fs *specimen_format(struct device *device, uint64_t max_bytes);
struct fs *specimen_open(struct device *device, bool read_only);
void specimen_close(struct fs *fs);
void specimen_crash(struct fs *fs);

uint64_t specimen_dir(struct fs *fs, uint64_t dir, const char *name);
uint64_t specimen_file(struct fs *fs, uint64_t dir, const char *name, size_t size);
/* The bytes follow from the inode and `tag`. */
int specimen_write(struct fs *fs, uint64_t ino, size_t size, uint64_t tag);
void specimen_snapshot(struct fs *fs, const char *name);
/* `count` files of a few bytes, a thousand to a directory. */
void specimen_crowd(struct fs *fs, uint64_t count);

/* Of a path from the root; 0 if there is none. */
uint64_t specimen_ino(struct fs *fs, const char *path);

/*
 * A tree three levels high, with every kind of file and item, and two snapshots. If `crashed`, its
 * last commits are only in the log.
 */
struct sim_device *specimen_new(bool crashed);

/*
 * Adds to that what three crashes leave: rescued files, which share pages with files, snapshots and
 * each other, and the saves of a/b/big and of the new a/b/log. With `logged`, a commit in the log
 * lets go of a shared page.
 */
void specimen_add_saves(struct sim_device *sim, bool logged);

/*
 * Adds a history: entries that clone, change and remove files, of which one is undone. With
 * `logged` the last of them are only in the log.
 */
void specimen_add_history(struct sim_device *sim, bool logged);

/*
 * Adds two named transactions with steps that clone, change and remove files. A part of "one" has
 * been committed. With `logged`, a commit in the log changes a file that both still have.
 */
void specimen_add_named(struct sim_device *sim, bool logged);

/* All of the above. One entry is of excerpts, of which one is empty, and the index has items. */
struct sim_device *specimen_with_everything(bool crashed);

#define RESCUED ":" PACTFS_RESCUED_DIR

/*
 * Every path of every version, as "SNAPSHOT:PATH", with a hash of all that there is to know. A mark
 * is called "@SEQ", and has just one fact. So has a named transaction, as "%NAME".
 */
struct fact {
    char path[64];
    uint64_t hash;
};

struct listing {
    ARRAY(struct fact) facts; /* in path order */
};

struct listing listing_of(struct sim_device *sim);
const struct fact *listing_find(const struct listing *listing, const char *path);

struct outcome {
    struct check_result result;
    char *text; /* a line for each finding: its kind, then "SNAPSHOT:PATH" and its text */
};

/* The check must not fail. Free `text` afterwards. */
struct outcome check_as(struct sim_device *sim, enum check_mode mode);
void assert_clean(struct sim_device *sim);

/*
 * Returns how many paths differ, and fails if one that `findings` does not own up to. The newest
 * version is ":PATH".
 */
size_t assert_losses_listed(const struct listing *before, struct sim_device *sim,
                            const char *findings);

/* Changes files, and deletes all else that keeps pages, to bring any flaw in the accounts out. */
void assert_fit_for_use(struct sim_device *sim);
