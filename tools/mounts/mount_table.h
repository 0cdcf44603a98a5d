/* What the kernel knows of a mount. Nothing here asks a daemon, so it works for a dead one too. */
#pragma once

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

struct mount_entry {
    char path[PATH_MAX];  /* what was asked about, resolved */
    char point[PATH_MAX]; /* where the mount that holds it is attached */
    char root[PATH_MAX];  /* which directory of the filesystem is there: "/" but for a bind mount */
    char source[PATH_MAX]; /* the image */
    unsigned id, parent;
    dev_t device;
    bool is_pactfs;
    uid_t owner;
    bool allow_other;
    /* A pactfs mount with no twin and none inside: reading the table again, which is slow, would
     * find neither. Only from mount_table_find(). */
    bool is_alone;
};

int mount_table_find(const char *path, struct mount_entry *entry);

/* Whether the same filesystem is attached somewhere else too, and if so where. */
bool mount_table_find_twin(const struct mount_entry *entry, struct mount_entry *twin);

/*
 * Visits the mounts that are attached to directories or files of this one. Returns EXIT_FAILURE
 * after saying that the table cannot be read.
 */
int mount_table_each_inside(const struct mount_entry *entry,
                            void (*visit)(void *context, const struct mount_entry *inner),
                            void *context);

/* Visits the mounts that a process sees. Anybody may read its table. */
void mount_table_each_of(pid_t pid,
                         void (*visit)(void *context, pid_t pid, const struct mount_entry *entry),
                         void *context);

/* The id of the mount that a descriptor is on, from its file in /proc/PID/fdinfo. */
int mount_table_read_id(const char *fdinfo, unsigned *id);

/* What follows `top`, or the mount point, in a resolved path: "" or "/..."; NULL if elsewhere. */
const char *path_below(const char *top, const char *path);
const char *mount_entry_below(const struct mount_entry *entry, const char *path);

/* Whether the path is itself the mount point of a pactfs mount. */
bool mount_entry_is_point(const struct mount_entry *entry);

/* Whether the kernel keeps this process out, as it does all but the owner, root included. */
bool mount_entry_shuts_out(const struct mount_entry *entry);

/* Whether the mount's daemon has gone. This one does ask. */
bool mount_entry_is_stale(const struct mount_entry *entry);

/*
 * Takes the mount out of the table, through fusermount3 if need be. Never -EBUSY if `lazy`: a
 * failure of fusermount3 is then -ECANCELED.
 */
int mount_entry_detach(const struct mount_entry *entry, bool lazy);
