/* A list of what the kernel must forget, and the sending of it. publish.c makes the lists. */
#pragma once

#include "fs/fuse/caches/moved_dirs.h"
#include "fs/fuse/caches/open_files.h"
#include "fs/fuse/caches/publish.h"

struct stale_inode {
    fuse_ino_t id;
    fuse_ino_t racing_in; /* the directory of a lookup that may be about to cache it, or 0 */
    bool contents;
};

struct stale_name {
    fuse_ino_t dir;
    char *name;
};

struct publication {
    struct server *server;
    const struct view *view; /* that goes stale */
    struct list link;        /* on `under_way`, or on no list */
    struct job job;
    ARRAY(struct stale_inode) inodes;
    ARRAY(struct stale_name) names;
    struct open_files files;
    dir_list dirs;                  /* that the kernel knows, and that lose a name */
    ARRAY(struct node *) programs;  /* that are running, and whose data changes */
    struct view *before;            /* for those; or NULL */
    const struct txn *txn;          /* until it commits */
    const struct write_set *writes; /* of a large commit; or NULL */
    size_t links_left; /* to invalidate: the first of `names` are those of symbolic links */
    struct durable_answer answer; /* to give at the end, if it has a request */
    bool may_block;               /* on a lock that the kernel holds for a request */
    bool withholds;               /* the new data of files that are open */
    bool doubts;                  /* its names may well be right */
    bool redirects;               /* takes the name of a directory or a symbolic link */
    uint64_t moved_at;            /* when it began on the name that it is at, or 0 */
    fuse_ino_t at_dir;
};

struct publications {
    struct list under_way;     /* those that opens are held back for */
    struct publication *sweep; /* of ended views: waits for `sweep_at`. Or NULL */
    uint64_t sweep_at;
};

/* For the plain view. NULL if out of memory. */
struct publication *publication_create(struct server *server);

/* Empties its lists of inodes and names. */
void publication_clear(struct publication *publication);

int publication_add_inode(struct publication *publication, const struct node *node, bool contents);
int publication_add_name(struct publication *publication, fuse_ino_t dir, const char *name);

/* Until it ends. */
void publication_hold_opens(struct publication *publication);

void publication_send_inode(struct server *server, const struct stale_inode *stale);

/* Each sends it all and frees it: now, stepping aside; or as a job. */
void publication_carry_out(struct worker *worker, struct publication *publication);
void publication_defer(struct publication *publication);
