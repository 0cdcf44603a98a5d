/*
 * The bytes of a file as items and pages. The callers claim, and save the inode; these keep its
 * `pages` right.
 */
#pragma once

#include "fs/records/schema.h"
#include "txn/txn.h"

#define IO_BYTES_MAX MIB /* of one read or write */
#define IO_PAGES_MAX (IO_BYTES_MAX / PAGE_BYTES + 1)

/*
 * Reads up to IO_PAGES_MAX whole pages. With `may_unlock` it lets go of the mutex meanwhile, and
 * may fail with -EAGAIN: then everything may have changed, and the caller starts over without.
 */
int content_read(const struct overlay *sees, uint64_t ino, uint64_t first, size_t count,
                 uint8_t *bytes, bool may_unlock);

/* Moves `*page` to the first page from there on that holds data, or that is a hole. -ENXIO. */
int content_seek(const struct overlay *sees, uint64_t ino, bool data, uint64_t *page);

/* Looks for a hole, but may stop at any page from `count` pages on. */
int content_seek_hole_within(const struct overlay *sees, uint64_t ino, uint64_t *page,
                             size_t count);

/*
 * Writes within the inode's size. `skip`, if given, says for each page touched to leave it alone.
 */
int content_write(struct txn *txn, struct inode *inode, uint64_t offset, const uint8_t *data,
                  size_t size, const bool *skip);

/*
 * Gives the inode, from page `first` on and within its size, the pages and holes that another file
 * has. It stops at one that cannot be shared, and lowers `*count` to how many it has done.
 */
int content_share(struct txn *txn, struct inode *inode, uint64_t first, const struct overlay *from,
                  uint64_t from_ino, uint64_t from_first, uint64_t *count);

/* Makes the bytes from `start` up to `end` read as zeros, and whole pages of them holes. */
int content_clear(struct txn *txn, struct inode *inode, uint64_t start, uint64_t end);

int content_resize(struct txn *txn, struct inode *inode, uint64_t size);

/* The pages that listing those of this range takes, where a snapshot or a branch keeps them. */
uint64_t content_room_to_clear(const struct overlay *sees, uint64_t ino, uint64_t start,
                               uint64_t end);
