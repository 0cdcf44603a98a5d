/*
 * The one seam between the store and its medium. Tests put power cuts and faults behind it.
 *
 * Offsets and sizes are multiples of the page size. A write is durable once a sync that began
 * after it has returned 0; until then any of its 512-byte sectors may be lost. Calls may come
 * from several threads, but no two syncs overlap.
 */
#pragma once

#include <errno.h>
#include <sys/uio.h>

#include "pager/base/message.h"
#include "pager/page.h"

/* Room is mostly reserved and released in aligned pieces of this size. */
#define DEVICE_GRAIN (256 * KIB)

struct device;

struct device_ops {
    /* All or an error; reading past the end is -EIO. */
    int (*read)(struct device *device, void *buffer, size_t size, uint64_t offset);
    int (*write)(struct device *device, const struct iovec *parts, int count, uint64_t offset);
    /* The same, from page-aligned memory, for what is synced next and then not read. Or NULL. */
    int (*write_through)(struct device *device, const struct iovec *parts, int count,
                         uint64_t offset);
    /* As read(), into page-aligned memory, from the medium and not from a cache. Or NULL. */
    int (*read_through)(struct device *device, void *buffer, size_t size, uint64_t offset);
    int (*sync)(struct device *device);
    /*
     * Grows the medium as needed so that writes to the range will find room, or fails with
     * -ENOSPC. Keeps contents, provided that nobody writes to the range meanwhile.
     */
    int (*reserve)(struct device *device, uint64_t offset, uint64_t size);
    /* The range is not needed, and may read as zeros from now on. */
    void (*release)(struct device *device, uint64_t offset, uint64_t size);
    /* The present size, and how much more reserve() could get. */
    int (*measure)(struct device *device, uint64_t *size, uint64_t *room);
    /* The first offset from this one on that may have room without being given any. Or NULL. */
    uint64_t (*skip_holes)(struct device *device, uint64_t offset);
    /* What it takes of the host; 0 if releasing single pages would gain nothing. Or NULL. */
    uint64_t (*footprint)(struct device *device);
    /* Says what the user must do so that reserve() can get `size` more. Or NULL. */
    void (*ask_for_room)(struct device *device, uint64_t size, struct problem *problem);
    void (*close)(struct device *device);
};

struct device {
    const struct device_ops *ops;
    bool fixed_size; /* a block device */
};

enum device_flags {
    DEVICE_WRITE = 1,   /* for one writer; without it, for any number of readers */
    DEVICE_CREATE = 2,  /* make an empty file; -EEXIST if the path holds anything already */
    DEVICE_REPLACE = 4, /* with DEVICE_CREATE: discard what it holds */
};

/* Opens and locks a regular file or a block device. -EBUSY names the holder in `problem`. */
int device_open(const char *path, unsigned flags, struct device **device, struct problem *problem);

/*
 * Copies a regular file that is in use to a new one at `path`, durably, and goes on with that,
 * locked as for a writer. Changes wait meanwhile. After a failure it goes on with the old.
 */
int device_move(struct device *device, const char *path, struct problem *problem);

/* Without this a power cut could take a new image's name, and all that was synced into it. */
int device_sync_name(const char *path);

/* What the host has free for the owner of an open file or directory, within that user's quota. */
int device_host_free(int fd, uint64_t *bytes);

static inline bool device_is_out_of_room(int err)
{
    return err == -ENOSPC || err == -EDQUOT || err == -EFBIG;
}

static inline int device_read(struct device *device, uint64_t addr, uint64_t pages, void *buffer)
{
    return device->ops->read(device, buffer, pages * PAGE_BYTES, addr * PAGE_BYTES);
}

static inline int device_read_through(struct device *device, uint64_t addr, uint64_t pages,
                                      void *buffer)
{
    return (device->ops->read_through ? device->ops->read_through : device->ops->read)(
        device, buffer, pages * PAGE_BYTES, addr * PAGE_BYTES);
}

static inline int device_write(struct device *device, uint64_t addr, uint64_t pages,
                               const void *buffer)
{
    struct iovec part = {(void *)buffer, pages * PAGE_BYTES};
    return device->ops->write(device, &part, 1, addr * PAGE_BYTES);
}

static inline int device_write_through(struct device *device, uint64_t addr, uint64_t pages,
                                       const void *buffer)
{
    struct iovec part = {(void *)buffer, pages * PAGE_BYTES};
    return (device->ops->write_through ? device->ops->write_through
                                       : device->ops->write)(device, &part, 1, addr * PAGE_BYTES);
}

static inline int device_sync(struct device *device)
{
    return device->ops->sync(device);
}

static inline void device_close(struct device *device)
{
    device->ops->close(device);
}
