/* The operations on names. Where one takes `inode`, it gives the attributes as they are after. */
#pragma once

#include "fs/views/op.h"

int fs_lookup(struct op *op, uint64_t dir, const char *name, struct inode *inode);

/*
 * Calls `visit` for the entries from `position` on until it returns false; "." is at 0 and ".." at
 * 1. To go on later, pass the last entry's position plus one.
 */
int fs_list(struct op *op, uint64_t dir, uint64_t position,
            bool (*visit)(void *context, const struct entry *entry), void *context);

struct creation {
    mode_t mode; /* with the type; the caller's umask or a default ACL is still to be applied */
    uint64_t rdev;
    const char *target; /* of a symbolic link */
    bool open;          /* a regular file, left open for writing as by fs_open_writer() */
};

int fs_create(struct op *op, uint64_t dir, const char *name, const struct creation *what,
              struct inode *inode);
int fs_link(struct op *op, uint64_t ino, uint64_t dir, const char *name, struct inode *inode);

/*
 * O_TMPFILE: a regular file that is an orphan from the start, so the caller must have it in use
 * before letting go of the mutex. Only such a one may be given to fs_link_nameless().
 */
int fs_create_nameless(struct op *op, uint64_t dir, mode_t mode, struct inode *inode);
int fs_link_nameless(struct op *op, uint64_t ino, uint64_t dir, const char *name,
                     struct inode *inode);

/* An inode that loses its last name becomes an orphan: see orphan.h. */
int fs_unlink(struct op *op, uint64_t dir, const char *name);
int fs_rmdir(struct op *op, uint64_t dir, const char *name);

/* `flags` are those of renameat2(2). */
int fs_rename(struct op *op, uint64_t dir, const char *name, uint64_t new_dir, const char *new_name,
              unsigned flags);

/*
 * These wait for what such a change would wait for, and change nothing. `linked` is the inode that
 * is to get the new name, or 0 for a new one.
 */
int fs_claim_new_name(struct op *op, uint64_t dir, const char *name, uint64_t linked);
int fs_claim_removal(struct op *op, uint64_t dir, const char *name);
int fs_claim_rename(struct op *op, uint64_t dir, const char *name, uint64_t new_dir,
                    const char *new_name, unsigned flags);
