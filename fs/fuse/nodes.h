/*
 * The inodes that the kernel knows. Each view has nodes of its own, and so caches of its own. A
 * node's id is its address.
 */
#pragma once

#include "fs/fuse/daemon.h"

struct node {
    struct table_link link;
    struct list in_view;
    struct view *view;
    uint64_t ino; /* from INO_LIMIT on, a directory of control.h */
    uint64_t lookups;
    uint64_t found_in; /* the id of the directory where it was last looked up */
    uint32_t opens;
    uint8_t exact_reads;
    bool opened;  /* ever; until then the kernel has no pages of it */
    bool listed;  /* a directory that has not changed since it was last opened */
    bool settled; /* the kernel has used it, so it has finished making its inode */
    bool crowded; /* has been open twice at once, since it was last closed */
};

int nodes_start(struct server *server);
void nodes_stop(struct server *server);

struct node *node_find(const struct server *server, const struct view *view, uint64_t ino);
struct node *node_of_id(const struct server *server, fuse_ino_t id);
fuse_ino_t node_id(const struct server *server, const struct node *node);

/* Counts one more lookup, making the node if need be. NULL if out of memory. */
struct node *node_look_up(struct server *server, struct view *view, uint64_t ino, fuse_ino_t dir);
void node_forget(struct server *server, struct node *node, uint64_t lookups);

/* For struct fs_client. */
bool node_in_use(void *context, uint64_t ino);

/* How many seconds the kernel may trust what it is told: of what exists, and of what does not. */
double view_cache_time(const struct view *view);
double view_absence_time(const struct view *view);

/* The st_ino that the view shows. */
uint64_t view_st_ino(const struct view *view, uint64_t ino);

/* Returns how long the kernel may keep them. */
double node_attributes(const struct view *view, const struct inode *inode, struct stat *st);
struct fuse_entry_param node_entry(const struct server *server, const struct node *node,
                                   const struct inode *inode);
