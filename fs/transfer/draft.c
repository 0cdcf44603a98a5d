#include "fs/transfer/draft.h"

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

struct draft {
    struct device device;
    struct device *medium;   /* what is written */
    struct device *replaced; /* the file that has the name now, held for its lock; or NULL */
    bool replace, overwrites;
    struct stat old, own; /* of what has the name now, and of the draft's file; or zeros */
    int fd;               /* of the draft's file, or -1 */
    bool is_named;        /* that file is called `spare` */
    char path[PATH_MAX], dir[PATH_MAX], spare[PATH_MAX + 32], by_fd[32];
    bool is_written;
    uint64_t log_pages; /* 0 until the first root says where the second lies */
    uint8_t roots[2][PAGE_BYTES];
};

static struct draft *draft_of(struct device *device)
{
    return container_of(device, struct draft, device);
}

/* Roots are read and written one page at a time. */
static uint8_t *held_root(struct draft *draft, uint64_t offset, size_t size)
{
    for (unsigned slot = 0; size == PAGE_BYTES && slot < (draft->log_pages ? 2 : 1); slot++)
        if (offset == root_addr(draft->log_pages, slot) * PAGE_BYTES)
            return draft->roots[slot];
    return NULL;
}

static int draft_read(struct device *device, void *buffer, size_t size, uint64_t offset)
{
    struct draft *draft = draft_of(device);
    const uint8_t *root = held_root(draft, offset, size);
    if (!root)
        return draft->medium->ops->read(draft->medium, buffer, size, offset);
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

static int draft_write(struct device *device, const struct iovec *parts, int count, uint64_t offset)
{
    struct draft *draft = draft_of(device);
    int err = device->fixed_size && !draft->is_written ? erase_old_roots(draft->medium) : 0;
    if (err)
        return err;
    draft->is_written = true;
    uint8_t *held = count == 1 ? held_root(draft, offset, parts->iov_len) : NULL;
    if (!held)
        return draft->medium->ops->write(draft->medium, parts, count, offset);
    memcpy(held, parts->iov_base, PAGE_BYTES);
    struct root root;
    err = root_decode(held, &root);
    if (!err)
        draft->log_pages = root.log_pages;
    return err;
}

/* Nothing has to survive until the draft is published. */
static int draft_sync(struct device *device)
{
    (void)device;
    return 0;
}

static int draft_reserve(struct device *device, uint64_t offset, uint64_t size)
{
    struct device *medium = draft_of(device)->medium;
    return medium->ops->reserve(medium, offset, size);
}

static void draft_release(struct device *device, uint64_t offset, uint64_t size)
{
    struct device *medium = draft_of(device)->medium;
    medium->ops->release(medium, offset, size);
}

static int draft_measure(struct device *device, uint64_t *size, uint64_t *room)
{
    struct device *medium = draft_of(device)->medium;
    return medium->ops->measure(medium, size, room);
}

static const struct device_ops draft_ops = {
    .read = draft_read,
    .write = draft_write,
    .sync = draft_sync,
    .reserve = draft_reserve,
    .release = draft_release,
    .measure = draft_measure,
};

static int open_block_device(struct draft *draft, const char *path, struct problem *problem)
{
    int err = device_open(path, DEVICE_CREATE, &draft->medium, problem);
    draft->overwrites = err == -EEXIST && draft->replace;
    return draft->overwrites ? device_open(path, DEVICE_WRITE, &draft->medium, problem) : err;
}

/* Where the host allows, the file has no name, and so vanishes with a process that is killed. */
static int make_file(struct draft *draft)
{
    snprintf(draft->spare, sizeof(draft->spare), "%s/.pactfs-partial-%" PRIx64, draft->dir,
             clock_now());
    draft->fd = open(draft->dir, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    snprintf(draft->by_fd, sizeof(draft->by_fd), "/proc/self/fd/%d", draft->fd);
    if (draft->fd >= 0 && access(draft->by_fd, F_OK)) {
        close(draft->fd);
        draft->fd = -1;
    }
    if (draft->fd < 0) {
        draft->fd = open(draft->spare, O_CREAT | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
        draft->is_named = draft->fd >= 0;
    }
    return draft->fd < 0 || fstat(draft->fd, &draft->own) ? -errno : 0;
}

static int open_file(struct draft *draft, const char *path, bool exists, struct problem *problem)
{
    if (exists) {
        /* With these flags it refuses a file that holds data, and empties none. */
        int err = device_open(path, draft->replace ? DEVICE_WRITE : DEVICE_CREATE, &draft->replaced,
                              problem);
        if (err)
            return err;
    }
    char copy[PATH_MAX];
    if (!exists)
        snprintf(draft->path, sizeof(draft->path), "%s", path);
    else if (!realpath(path, draft->path))
        return problem_set(problem, -errno, "%s", strerror(errno));
    memcpy(copy, draft->path, sizeof(copy));
    snprintf(draft->dir, sizeof(draft->dir), "%s", dirname(copy));
    int err = make_file(draft);
    if (err)
        return problem_set(problem, err, "cannot be made in its directory: %s", strerror(-err));
    return device_open(draft->is_named ? draft->spare : draft->by_fd, DEVICE_WRITE, &draft->medium,
                       problem);
}

static int open_medium(struct draft *draft, const char *path, struct problem *problem)
{
    if (!stat(path, &draft->old))
        return S_ISBLK(draft->old.st_mode) ? open_block_device(draft, path, problem)
                                           : open_file(draft, path, true, problem);
    if (errno != ENOENT || !path[0] || path[strlen(path) - 1] == '/')
        return problem_set(problem, -errno, "%s", strerror(errno));
    struct stat link;
    if (!lstat(path, &link))
        return problem_set(problem, -ENOENT, "is a symbolic link to nothing; name its target");
    return open_file(draft, path, false, problem);
}

int draft_open(const char *path, bool replace, struct draft **draft, struct problem *problem)
{
    struct draft *made = calloc(1, sizeof(*made));
    if (!made)
        return problem_set(problem, -ENOMEM, "out of memory");
    made->fd = -1;
    made->replace = replace;
    int err = open_medium(made, path, problem);
    if (err) {
        draft_close(made);
        return err;
    }
    made->device = (struct device){&draft_ops, made->medium->fixed_size};
    *draft = made;
    return 0;
}

struct device *draft_device(struct draft *draft)
{
    return &draft->device;
}

bool draft_overwrites(const struct draft *draft)
{
    return draft->overwrites;
}

static bool is_same_file(const struct stat *a, const struct stat *b)
{
    return S_ISREG(a->st_mode) && a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

bool draft_is(const struct draft *draft, const struct stat *st)
{
    return is_same_file(&draft->own, st) || is_same_file(&draft->old, st);
}

static int write_roots(struct draft *draft)
{
    int err = device_sync(draft->medium);
    for (unsigned slot = 0; !err && slot < 2; slot++)
        err = device_write(draft->medium, root_addr(draft->log_pages, slot), 1, draft->roots[slot]);
    return err ? err : device_sync(draft->medium);
}

/* The mode's bits for the group go only to the group that had them. */
static int inherit_access(const struct draft *draft)
{
    const struct stat *old = &draft->old;
    bool has_group =
        !fchown(draft->fd, old->st_uid, old->st_gid) || !fchown(draft->fd, (uid_t)-1, old->st_gid);
    mode_t mode = old->st_mode & (has_group ? ACCESSPERMS : S_IRWXU);
    return fchmod(draft->fd, mode) && errno != EPERM ? -errno : 0;
}

/* A name that was free is not taken from whoever has used it meanwhile. */
static int take_name(struct draft *draft)
{
    if (!draft->is_named) {
        const char *name = draft->replaced ? draft->spare : draft->path;
        if (linkat(AT_FDCWD, draft->by_fd, AT_FDCWD, name, AT_SYMLINK_FOLLOW))
            return -errno;
        draft->is_named = name == draft->spare;
        if (!draft->is_named)
            return 0;
    }
    struct stat st;
    if (!draft->replaced && !lstat(draft->path, &st))
        return -EEXIST;
    if (rename(draft->spare, draft->path))
        return -errno;
    draft->is_named = false;
    return 0;
}

int draft_publish(struct draft *draft, struct problem *problem)
{
    int err = draft->replaced ? inherit_access(draft) : 0;
    if (!err)
        err = write_roots(draft);
    if (!err && draft->fd >= 0)
        err = take_name(draft);
    if (!err && draft->fd >= 0)
        err = fsync(draft->fd) ? -errno : device_sync_name(draft->path);
    return err ? problem_set(problem, err, "cannot be written: %s", strerror(-err)) : 0;
}

void draft_close(struct draft *draft)
{
    if (draft->is_named)
        unlink(draft->spare);
    if (draft->medium)
        device_close(draft->medium);
    if (draft->replaced)
        device_close(draft->replaced);
    if (draft->fd >= 0)
        close(draft->fd);
    free(draft);
}
