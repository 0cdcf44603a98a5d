/*
 * The inodes that the kernel knows. Each view has nodes of its own, and so caches of its own.
 *
 * The kernel makes file handles of the ids. So in the plain view an id is odd, follows from the
 * inode's number, and outlasts the mount. Any other is the node's address.
 */
#pragma once

#include "fs/fuse/daemon.h"

#define CONTROL_INO INO_LIMIT /* of MOUNT/.pactfs */

struct node {
    struct table_link link;
    struct list in_view;
    struct view *view;
    fuse_ino_t id;
    uint64_t ino; /* from CONTROL_INO on, a directory of control_dir.h */
    uint64_t lookups;
    uint64_t found_in;   /* the id of the directory where it was last looked up */
    uint64_t listed_to;  /* of a directory: the last position that foresight.h has seen, or 0 */
    uint32_t generation; /* a new one makes the kernel replace its inode at the next lookup */
    uint32_t opens;
    uint32_t errand_opens, executions; /* among those */
    uint32_t lockers;                  /* likewise: see `is_locker` in handles.h */
    uint32_t readers;                  /* the opens through which its pages can be read */
    uint32_t mappers;                  /* the opens through which it can be mapped for writing */
    uint32_t uncached;                 /* reasons why the kernel must not keep its attributes */
    uint16_t reads_begun, reads_ended; /* these four are for open_files.h */
    uint16_t emptying, outgrown;
    uint8_t exact_reads;
    bool opened;      /* ever; until then the kernel has no pages of it */
    bool lacks_pages; /* its last open was alone, wrote past the cache, and so emptied that */
    bool updated;     /* has been open for reading and writing */
    bool was_locked;  /* ever, by flock(2) or fcntl(2) */
    bool listed;      /* a directory that has not changed since it was last opened */
    bool settled;     /* the kernel has used it, so it has finished making its inode */
    bool crowded;     /* has been open twice at once, since it was last closed */
    bool is_nameless; /* made by O_TMPFILE, and not linked yet */
};

struct nodes *nodes_create(void);
int nodes_start(struct server *server);
void nodes_stop(struct server *server);

struct node *node_find(const struct server *server, const struct view *view, uint64_t ino);
struct node *node_of_id(const struct server *server, fuse_ino_t id);

/* The inode of the plain view that a file handle with this id is of, or 0. The id is untrusted. */
static inline uint64_t node_ino_of_handle(fuse_ino_t id)
{
    return id % 2 && id / 2 + 1 < INO_LIMIT ? id / 2 + 1 : 0;
}

/* Counts one more lookup, making the node if need be. NULL if out of memory. */
struct node *node_look_up(struct server *server, struct view *view, uint64_t ino, fuse_ino_t dir);
void node_forget(struct server *server, struct node *node, uint64_t lookups);

/* Keeps the node, whatever the kernel forgets. Releasing may let go of the mutex. */
static inline struct node *node_hold(struct node *node)
{
    node->lookups++;
    return node;
}

static inline void node_release(struct server *server, struct node *node)
{
    node_forget(server, node, 1);
}

static inline bool node_is_open_by_users(const struct node *node)
{
    return node && node->opens > node->errand_opens;
}

/* For struct fs_client. */
bool node_in_use(void *context, uint64_t ino);

/* From now on the kernel's inode shows that view. */
void node_move(struct server *server, struct node *node, struct view *view);

size_t nodes_count(const struct server *server);

/* Has the kernel ask for them again. Never blocks. */
void node_expire_attributes(struct server *server, const struct node *node);
