/* What the kernel is told of an inode, and for how long it may keep that. */
#pragma once

#include "fs/fuse/kernel/nodes.h"
#include "fs/fuse/waiting/call.h"

/* Whether stores to a mapping would be all the data it has. tar skips a file with no blocks. */
static inline bool inode_is_one_hole(const struct inode *inode)
{
    return S_ISREG(inode->mode) && inode->size && !inode->pages;
}

/* How many seconds the kernel may trust what it is told: of what exists, and of what does not. */
double view_cache_time(const struct view *view);
double view_absence_time(const struct server *server, const struct view *view);
bool view_caches_listings(const struct view *view);

/* The st_ino that the view shows. */
uint64_t view_st_ino(const struct view *view, uint64_t ino);

/* Returns how long the kernel may keep them. */
double node_attributes(const struct node *node, const struct inode *inode, struct stat *st);
struct fuse_entry_param node_entry(const struct node *node, const struct inode *inode);

/* The most that the kernel may keep of a reply. */
enum kept {
    KEEP_NOTHING,
    KEEP_ATTRIBUTES,
    KEEP_ALL, /* the name too */
};

/* Replies that a name in the call's directory leads to this inode of the view. */
int reply_entry(struct call *call, struct view *view, const struct inode *inode, enum kept kept);
