#include "fs/transfer/new_image.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "pager/base/clock.h"
#include "pager/base/list.h"
#include "pager/root.h"

struct new_image {
    struct device device;
    struct device *medium;   /* what is written */
    struct device *replaced; /* the file that has the name now, held for its lock; or NULL */
    bool replace, overwrites;
    struct stat old, own; /* of what has the name now, and of the new image's file; or zeros */
    int fd;               /* of the new image's file, or -1 */
    bool is_named;        /* that file is called `spare` */
    char path[PATH_MAX], dir[PATH_MAX], spare[PATH_MAX + 32], by_fd[32];
    bool is_written;
    uint64_t log_pages; /* 0 until the first root says where the second lies */
    uint8_t roots[2][PAGE_BYTES];
};

static struct new_image *new_image_of(struct device *device)
{
    return container_of(device, struct new_image, device);
}

/* Roots are read and written one page at a time. */
static uint8_t *held_root(struct new_image *image, uint64_t offset, size_t size)
{
    for (unsigned slot = 0; size == PAGE_BYTES && slot < (image->log_pages ? 2 : 1); slot++)
        if (offset == root_addr(image->log_pages, slot) * PAGE_BYTES)
            return image->roots[slot];
    return NULL;
}

static int held_read(struct device *device, void *buffer, size_t size, uint64_t offset)
{
    struct new_image *image = new_image_of(device);
    const uint8_t *root = held_root(image, offset, size);
    if (!root)
        return image->medium->ops->read(image->medium, buffer, size, offset);
    memcpy(buffer, root, size);
    return 0;
}

/* An image that was here before must not be found with half of its pages overwritten. */
static int erase_old_roots(struct device *medium)
{
    static const uint8_t zeros[PAGE_BYTES];
    uint64_t size = 0;
    uint64_t room;
    int err = medium->ops->measure(medium, &size, &room);
    if (!err)
        err = device_write(medium, 0, 1, zeros);
    for (uint64_t log_pages = LOG_PAGES_MIN; !err && log_pages <= LOG_PAGES_MAX; log_pages *= 2)
        if (root_addr(log_pages, 1) < size / PAGE_BYTES)
            err = device_write(medium, root_addr(log_pages, 1), 1, zeros);
    return err ? err : device_sync(medium);
}

static int held_write(struct device *device, const struct iovec *parts, int count, uint64_t offset)
{
    struct new_image *image = new_image_of(device);
    int err = device->fixed_size && !image->is_written ? erase_old_roots(image->medium) : 0;
    if (err)
        return err;
    image->is_written = true;
    uint8_t *held = count == 1 ? held_root(image, offset, parts->iov_len) : NULL;
    if (!held)
        return image->medium->ops->write(image->medium, parts, count, offset);
    memcpy(held, parts->iov_base, PAGE_BYTES);
    struct root root;
    err = root_decode(held, &root);
    if (!err)
        image->log_pages = root.log_pages;
    return err;
}

/* Nothing has to survive until the new image is finished. */
static int held_sync(struct device *device)
{
    (void)device;
    return 0;
}

static int held_reserve(struct device *device, uint64_t offset, uint64_t size)
{
    struct device *medium = new_image_of(device)->medium;
    return medium->ops->reserve(medium, offset, size);
}

static void held_release(struct device *device, uint64_t offset, uint64_t size)
{
    struct device *medium = new_image_of(device)->medium;
    medium->ops->release(medium, offset, size);
}

static int held_measure(struct device *device, uint64_t *size, uint64_t *room)
{
    struct device *medium = new_image_of(device)->medium;
    return medium->ops->measure(medium, size, room);
}

static const struct device_ops held_ops = {
    .read = held_read,
    .write = held_write,
    .sync = held_sync,
    .reserve = held_reserve,
    .release = held_release,
    .measure = held_measure,
};

static int open_block_device(struct new_image *image, const char *path, struct problem *problem)
{
    int err = device_open(path, DEVICE_CREATE, &image->medium, problem);
    image->overwrites = err == -EEXIST && image->replace;
    return image->overwrites ? device_open(path, DEVICE_WRITE, &image->medium, problem) : err;
}

/* Where the host allows, the file has no name, and so vanishes with a process that is killed. */
static int make_file(struct new_image *image)
{
    snprintf(image->spare, sizeof(image->spare), "%s/.pactfs-partial-%" PRIx64, image->dir,
             clock_now());
    image->fd = open(image->dir, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    snprintf(image->by_fd, sizeof(image->by_fd), "/proc/self/fd/%d", image->fd);
    if (image->fd >= 0 && access(image->by_fd, F_OK)) {
        close(image->fd);
        image->fd = -1;
    }
    if (image->fd < 0) {
        image->fd = open(image->spare, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
        image->is_named = image->fd >= 0;
    }
    return image->fd < 0 || fstat(image->fd, &image->own) ? -errno : 0;
}

static int open_file(struct new_image *image, const char *path, bool exists,
                     struct problem *problem)
{
    if (exists) {
        /* With these flags it refuses a file that holds data, and empties none. */
        int err = device_open(path, image->replace ? DEVICE_WRITE : DEVICE_CREATE, &image->replaced,
                              problem);
        if (err)
            return err;
    }
    char copy[PATH_MAX];
    if (!exists)
        snprintf(image->path, sizeof(image->path), "%s", path);
    else if (!realpath(path, image->path))
        return problem_set(problem, -errno, "%s", strerror(errno));
    memcpy(copy, image->path, sizeof(copy));
    snprintf(image->dir, sizeof(image->dir), "%s", dirname(copy));
    int err = make_file(image);
    if (err)
        return problem_set(problem, err, "cannot be made in its directory: %s", strerror(-err));
    return device_open(image->is_named ? image->spare : image->by_fd, DEVICE_WRITE, &image->medium,
                       problem);
}

static int open_medium(struct new_image *image, const char *path, struct problem *problem)
{
    if (!stat(path, &image->old))
        return S_ISBLK(image->old.st_mode) ? open_block_device(image, path, problem)
                                           : open_file(image, path, true, problem);
    if (errno != ENOENT || !path[0] || path[strlen(path) - 1] == '/')
        return problem_set(problem, -errno, "%s", strerror(errno));
    struct stat link;
    if (!lstat(path, &link))
        return problem_set(problem, -ENOENT, "is a symbolic link to nothing; name its target");
    return open_file(image, path, false, problem);
}

int new_image_open(const char *path, bool replace, struct new_image **opened,
                   struct problem *problem)
{
    struct new_image *image = calloc(1, sizeof(*image));
    if (!image)
        return problem_set(problem, -ENOMEM, "out of memory");
    image->fd = -1;
    image->replace = replace;
    int err = open_medium(image, path, problem);
    if (err) {
        new_image_close(image);
        return err;
    }
    image->device = (struct device){&held_ops, image->medium->fixed_size};
    *opened = image;
    return 0;
}

struct device *new_image_device(struct new_image *image)
{
    return &image->device;
}

bool new_image_overwrites(const struct new_image *image)
{
    return image->overwrites;
}

static bool is_same_file(const struct stat *a, const struct stat *b)
{
    return S_ISREG(a->st_mode) && a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

bool new_image_is(const struct new_image *image, const struct stat *st)
{
    return is_same_file(&image->own, st) || is_same_file(&image->old, st);
}

static int write_roots(struct new_image *image)
{
    int err = device_sync(image->medium);
    for (unsigned slot = 0; !err && slot < 2; slot++)
        err = device_write(image->medium, root_addr(image->log_pages, slot), 1, image->roots[slot]);
    return err ? err : device_sync(image->medium);
}

/* The mode's bits for the group go only to the group that had them. */
static int inherit_access(const struct new_image *image)
{
    const struct stat *old = &image->old;
    bool has_group =
        !fchown(image->fd, old->st_uid, old->st_gid) || !fchown(image->fd, (uid_t)-1, old->st_gid);
    mode_t mode = old->st_mode & (has_group ? ACCESSPERMS : S_IRWXU);
    return fchmod(image->fd, mode) && errno != EPERM ? -errno : 0;
}

/* A name that was free is not taken from whoever has used it meanwhile. */
static int take_name(struct new_image *image)
{
    if (!image->is_named) {
        const char *name = image->replaced ? image->spare : image->path;
        if (linkat(AT_FDCWD, image->by_fd, AT_FDCWD, name, AT_SYMLINK_FOLLOW))
            return -errno;
        image->is_named = name == image->spare;
        if (!image->is_named)
            return 0;
    }
    struct stat st;
    if (!image->replaced && !lstat(image->path, &st))
        return -EEXIST;
    if (rename(image->spare, image->path))
        return -errno;
    image->is_named = false;
    return 0;
}

int new_image_finish(struct new_image *image, struct problem *problem)
{
    int err = image->replaced ? inherit_access(image) : 0;
    if (!err)
        err = write_roots(image);
    if (!err && image->fd >= 0)
        err = take_name(image);
    if (!err && image->fd >= 0)
        err = fsync(image->fd) ? -errno : device_sync_name(image->path);
    return err ? problem_set(problem, err, "cannot be written: %s", strerror(-err)) : 0;
}

void new_image_close(struct new_image *image)
{
    if (image->is_named)
        unlink(image->spare);
    if (image->medium)
        device_close(image->medium);
    if (image->replaced)
        device_close(image->replaced);
    if (image->fd >= 0)
        close(image->fd);
    free(image);
}
