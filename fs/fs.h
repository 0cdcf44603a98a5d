/*
 * The filesystem, with no FUSE in it: the daemon, the offline tools and the simulator all use this.
 * Each folder calls only those before it:
 *
 *   records/   how files lie in the tree           check/     fsck
 *   views/     whose work it is                    transfer/  backup, restore, export and import
 *   ops/       the operations                      control/   the ioctls' requests and reports
 *   fs.h       opening and closing                 fuse/      the daemon
 *
 * As in the store, the caller holds the store's mutex, except to format, open and close.
 */
#pragma once

#include "fs/state.h"

struct fs_options {
    struct store_options store;
    enum scheduling scheduling;
    enum deadlock_policy deadlock;
    bool firm_reads;      /* no read lock gives way */
    bool commits_appends; /* see views/rescue/saving.h */
    struct history_options history;
};

/* Makes an empty filesystem whose root belongs to `uid` and `gid`. */
int fs_format(struct device *device, uint64_t max_bytes, uid_t uid, gid_t gid,
              struct problem *problem);

/* The device stays the caller's, to close afterwards. */
int fs_open(struct device *device, const struct fs_options *options, struct fs **opened,
            struct problem *problem);

/* The same on a store that is open already. Takes it over, even if it fails. */
int fs_open_store(struct store *store, const struct fs_options *options, struct fs **opened,
                  struct problem *problem);

/*
 * Saves open sessions and named transactions, drops the others, makes all commits durable, and
 * frees everything. If some work cannot be saved, it fails and leaves the image as after a crash.
 */
int fs_close(struct fs *fs);

/* Frees everything and writes nothing, as a crash would. */
void fs_abandon(struct fs *fs);

/* Before a sync: saves uncommitted work, or says why some is not safe. May let go of the mutex. */
int fs_save_all(struct fs *fs, bool sessions_too);

/* Makes every commit so far durable. Lets go of the mutex. */
int fs_sync(struct fs *fs);

/* Of the newest version. Where damage prevents counting, as many as there have ever been. */
uint64_t fs_count_inodes(struct fs *fs);
