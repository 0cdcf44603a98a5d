/* The part of an export that copies the contents and attributes of one inode. */
#pragma once

#include "fs/transfer/export.h"
#include "fs/transfer/host.h"

struct extractor {
    const struct overlay *from;
    struct watcher watcher;
    struct host_walk walk;
    const char *name; /* the entry of the walk's directory that is in hand; NULL for itself */
    struct export_totals totals;
    int error; /* why the host takes no more, or 0 */
    uint8_t buffer[MAP_PAGES * PAGE_BYTES];
};

/* Reports a loss of what is in hand. `err` is the host's answer, or 0 if the image is at fault. */
void extract_loss(struct extractor *x, int err, const char *format, ...) PRINTF_LIKE(3, 4);

/* Goes through one inode's items of one type, and past the parts of the tree that are damaged. */
struct item_scan {
    struct key at, last;
    bool skipped;
};

static inline struct item_scan item_scan_of(uint64_t ino, unsigned type)
{
    return (struct item_scan){item_key(ino, type, 0), item_last(ino, type), false};
}

bool extract_next(struct extractor *x, struct item_scan *scan, struct item *item);

/* Both make the entry in hand, or report it lost: bare, or whole if it is no directory. */
bool extract_create(struct extractor *x, struct host_file *file, const struct inode *inode);
bool extract_file(struct extractor *x, const struct inode *inode);

void extract_attributes(struct extractor *x, const struct host_file *file,
                        const struct inode *inode);
