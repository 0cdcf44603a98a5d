/*
 * The hierarchy that transactions claim (txn/claims.h):
 *
 *   tree of the root
 *     tree of a directory, to any depth
 *       its attributes
 *       its names -> each name, present or absent
 *       tree of a file -> its attributes, each page
 *
 * A file with hard links is claimed under all of its directories, so none is a way round another.
 * Moving an inode, or changing its links, claims its tree: that keeps everyone's ancestors true.
 * It also means that whoever has found an inode holds the name, with no claim of its own for that.
 * Times and a directory's link count merge (inode.h), and need no claim. Nor does an inode that
 * the transaction made. Plain work claims a file whole.
 *
 * These return as txn_access(), and do nothing if `txn` is NULL.
 */
#pragma once

#include "fs/records/schema.h"
#include "txn/claims.h"

/* The type in a resource's key. */
enum resource_kind {
    RESOURCE_TREE,
    RESOURCE_ATTRIBUTES, /* all that stat(2) shows, and the extended ones */
    RESOURCE_PAGE,
    RESOURCE_NAMES,
    RESOURCE_NAME,
    RESOURCE_TIMES, /* of a directory, for those who set them and change nothing else */
    RESOURCE_OPEN,  /* of sessions=strict, in a lock manager of its own */
};

int access_tree(struct txn *txn, const struct inode *inode, enum access access);
int access_attributes(struct txn *txn, const struct inode *inode, enum access access);

/* Sets a directory's times, without keeping out those who make names in it. */
int access_times(struct txn *txn, const struct inode *dir);

/* Reads the attributes of an inode that a lookup has found in `dir`. */
int access_found(struct txn *txn, uint64_t dir, const struct inode *inode);

/* Sets `obsolete[i]` where page `first + i` must not be written; only for ACCESS_OVERWRITE. */
int access_pages(struct txn *txn, const struct inode *inode, uint64_t first, size_t count,
                 enum access access, bool *obsolete);

int access_names(struct txn *txn, uint64_t dir);
int access_name(struct txn *txn, uint64_t dir, const char *name, enum access access);

/*
 * Claims a file, or with `name` that name in directory `ino`, under the ancestors that `sees`
 * gives it, even if it was claimed before under others.
 */
int access_afresh(struct txn *txn, const struct overlay *sees, uint64_t ino, const char *name,
                  enum access access);

/* Dooms the guests who hold it up by a lock on a directory above something they may not write. */
void access_displace_guests(struct txn *waiter);

/* The txn layer's hooks. */
char *access_path(struct txn *txn, struct resource resource);
struct resource access_narrow(const struct txn *holder, struct resource resource);
bool access_exists(const struct overlay *version, struct key key);
bool access_has_overwritten(const struct txn *txn, struct key key);
