/* Comparing versions of the files tree, and bringing back what an old one has. */
#pragma once

#include "fs/records/schema.h"
#include "txn/txn.h"

/* The ways in which an inode that has a name in two versions can differ. */
enum aspect {
    ASPECT_NAMES = 1,
    ASPECT_DATA = 2,
    ASPECT_MODE = 4, /* with the access ACL */
    ASPECT_OWNER = 8,
    ASPECT_XATTRS = 16,
    ASPECT_MTIME = 32, /* never of a directory, whose times follow from its entries */
};

/* 1 if the inode is there and has a name, 0 if not. */
int version_has(const struct overlay *sees, uint64_t ino, struct inode *inode);

/* 1 if the inode's items of these types differ, 0 if not. A page is the same if it is shared. */
int version_items_differ(const struct overlay *a, const struct overlay *b, uint64_t ino,
                         unsigned first, unsigned last);

/* The patch that makes the map at `key` in `from` what `to` has at `source`. */
int version_diff_maps(const struct overlay *from, struct key key, const struct overlay *to,
                      struct key source, struct map_patch *patch);

/* Returns a set of aspects. */
int version_compare(uint64_t seed, const struct overlay *a, const struct inode *in_a,
                    const struct overlay *b, const struct inode *in_b);

/* One line of a diff: a name that goes, one that comes, both for a rename, or else aspects. */
struct inode_change {
    const struct inode *inode; /* as it is afterwards; or before, if it has no name then */
    const struct entry *lost, *gained;
    unsigned aspects; /* never ASPECT_NAMES */
};

typedef int change_visitor(void *context, const struct inode_change *change);

/* Visits the changes to one inode: its names in order of link, and then its aspects. */
int version_each_change(uint64_t seed, const struct overlay *before, const struct overlay *after,
                        uint64_t ino, change_visitor *visit, void *context);

/*
 * Makes the item at `key` what the version has at `source`. It shares the pages of a map, or else
 * copies them.
 */
int version_restore_item(struct txn *txn, const struct overlay *version, struct key source,
                         struct key key);

/* Moves `*ino` to the first inode from there on with an item that differs; or -ENOENT. */
int version_seek_changed(const struct overlay *a, const struct overlay *b, uint64_t *ino);
