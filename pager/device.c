/* The device that is a regular file or a block device. */
#include "pager/device.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "pager/base/list.h"
#include "pager/device_lock.h"
#include "pager/device_room.h"

struct file_device {
    struct device device;
    int fd;
    int direct_fd;         /* the same file with O_DIRECT, or -1 */
    int claim_fd;          /* see device_lock() */
    struct host_file host; /* unless it is a block device */
    bool sync_failed;
    pthread_rwlock_t moving; /* device_move() holds it alone; what changes the file shares it */
};

static int fd_of(struct device *device)
{
    return container_of(device, struct file_device, device)->fd;
}

static struct file_device *begin_change(struct device *device)
{
    struct file_device *file = container_of(device, struct file_device, device);
    pthread_rwlock_rdlock(&file->moving);
    return file;
}

static int end_change(struct file_device *file, int result)
{
    pthread_rwlock_unlock(&file->moving);
    return result;
}

static const struct host_file *host_of(struct device *device)
{
    return &container_of(device, struct file_device, device)->host;
}

static int read_all(int fd, void *buffer, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t n = pread(fd, (char *)buffer + done, size - done, (off_t)(offset + done));
        if (n < 0 && errno == EINTR)
            continue;
        if (n <= 0)
            return n ? -errno : -EIO;
        done += (size_t)n;
    }
    return 0;
}

static int file_read(struct device *device, void *buffer, size_t size, uint64_t offset)
{
    return read_all(fd_of(device), buffer, size, offset);
}

/* Where the host refuses O_DIRECT, or the alignment, it is asked to drop what it has cached. */
static int file_read_through(struct device *device, void *buffer, size_t size, uint64_t offset)
{
    int fd = container_of(device, struct file_device, device)->direct_fd;
    int err = fd < 0 ? -EINVAL : read_all(fd, buffer, size, offset);
    if (err != -EINVAL)
        return err;
    posix_fadvise(fd_of(device), (off_t)offset, (off_t)size, POSIX_FADV_DONTNEED);
    return file_read(device, buffer, size, offset);
}

static int write_all(int fd, const struct iovec *parts, int count, uint64_t offset)
{
    size_t done = 0; /* of the first part */
    while (count > 0) {
        ssize_t n =
            done ? pwrite(fd, (char *)parts->iov_base + done, parts->iov_len - done, (off_t)offset)
                 : pwritev(fd, parts, MIN(count, IOV_MAX), (off_t)offset);
        if (n < 0 && errno == EINTR)
            continue;
        if (n <= 0)
            return n ? -errno : -EIO;
        offset += (uint64_t)n;
        for (done += (size_t)n; count > 0 && done >= parts->iov_len; count--)
            done -= parts++->iov_len;
    }
    return 0;
}

static int file_write(struct device *device, const struct iovec *parts, int count, uint64_t offset)
{
    struct file_device *file = begin_change(device);
    return end_change(file, write_all(file->fd, parts, count, offset));
}

/* EINVAL is how a host refuses the alignment. */
static int file_write_through(struct device *device, const struct iovec *parts, int count,
                              uint64_t offset)
{
    struct file_device *file = begin_change(device);
    int err = file->direct_fd < 0 ? -EINVAL : write_all(file->direct_fd, parts, count, offset);
    return end_change(file, err == -EINVAL ? write_all(file->fd, parts, count, offset) : err);
}

static int file_sync(struct device *device)
{
    struct file_device *file = begin_change(device);
    int err = fdatasync(file->fd) ? -errno : 0;
    if (err)
        file->sync_failed = true;
    return end_change(file, err);
}

static int file_measure(struct device *device, uint64_t *size, uint64_t *room)
{
    off_t end = lseek(fd_of(device), 0, SEEK_END);
    if (end < 0)
        return -errno;
    *size = *room = (uint64_t)end;
    return device->fixed_size ? 0 : host_file_room(host_of(device), room);
}

static int file_reserve(struct device *device, uint64_t offset, uint64_t size)
{
    struct file_device *file = begin_change(device);
    return end_change(file, device->fixed_size ? 0 : host_file_reserve(&file->host, offset, size));
}

static void file_release(struct device *device, uint64_t offset, uint64_t size)
{
    struct file_device *file = begin_change(device);
    if (!device->fixed_size)
        host_file_release(&file->host, offset, size);
    end_change(file, 0);
}

static uint64_t file_skip_holes(struct device *device, uint64_t offset)
{
    return device->fixed_size ? offset : host_file_skip_holes(host_of(device), offset);
}

static uint64_t file_footprint(struct device *device)
{
    struct stat st;
    if (device->fixed_size || host_of(device)->frees_whole_extents || fstat(fd_of(device), &st))
        return 0;
    return (uint64_t)st.st_blocks * S_BLKSIZE;
}

static void file_ask_for_room(struct device *device, uint64_t size, struct problem *problem)
{
    if (device->fixed_size)
        problem_set(problem, -ENOSPC, "what lies under the device is full; make room there");
    else
        host_file_ask_for_room(host_of(device), size, problem);
}

static void file_close(struct device *device)
{
    struct file_device *file = container_of(device, struct file_device, device);
    /* Linux marks pages clean when writing them fails. The next recovery must not see those. */
    if (file->sync_failed)
        posix_fadvise(file->fd, 0, 0, POSIX_FADV_DONTNEED);
    if (file->direct_fd >= 0)
        close(file->direct_fd);
    if (file->claim_fd >= 0)
        close(file->claim_fd);
    if (file->fd >= 0)
        close(file->fd);
    pthread_rwlock_destroy(&file->moving);
    free(file);
}

static const struct device_ops file_ops = {
    .read = file_read,
    .write = file_write,
    .write_through = file_write_through,
    .read_through = file_read_through,
    .sync = file_sync,
    .reserve = file_reserve,
    .release = file_release,
    .measure = file_measure,
    .skip_holes = file_skip_holes,
    .footprint = file_footprint,
    .ask_for_room = file_ask_for_room,
    .close = file_close,
};

static int is_blank(struct file_device *file, const struct stat *st, bool *blank)
{
    *blank = st->st_size == 0;
    if (!file->device.fixed_size)
        return 0;
    /* The signatures of partition tables and filesystems lie in the first mebibyte. */
    uint8_t page[PAGE_BYTES];
    for (uint64_t addr = 0; *blank && addr < MIB / PAGE_BYTES; addr++) {
        int err = device_read(&file->device, addr, 1, page);
        if (err)
            return err;
        *blank = !page[0] && !memcmp(page, page + 1, PAGE_BYTES - 1);
    }
    return 0;
}

int device_sync_name(const char *path)
{
    char resolved[PATH_MAX];
    if (!realpath(path, resolved))
        return -errno;
    int fd = open(dirname(resolved), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    /* In a directory that cannot be read, syncing all of the host is the only way. */
    bool is_unreadable = fd < 0 && errno == EACCES;
    if (is_unreadable)
        fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int err = (is_unreadable ? syncfs(fd) : fsync(fd)) && errno != EINVAL ? -errno : 0;
    close(fd);
    return err;
}

static int make_empty(struct file_device *file, const char *path, bool replace,
                      struct problem *problem)
{
    struct stat st;
    bool blank = false;
    int err = fstat(file->fd, &st) ? -errno : is_blank(file, &st, &blank);
    if (!err && !blank && !replace)
        return problem_set(problem, -EEXIST, "already holds data; use --force to overwrite it");
    if (!err && !file->device.fixed_size)
        err = ftruncate(file->fd, 0) ? -errno : device_sync_name(path);
    return err ? problem_set(problem, err, "%s", strerror(-err)) : 0;
}

static int open_locked(struct file_device *file, const char *path, unsigned flags,
                       struct problem *problem)
{
    bool write = flags & (DEVICE_WRITE | DEVICE_CREATE);
    /* O_NONBLOCK, so that naming a FIFO by mistake does not hang. */
    int how = O_CLOEXEC | O_NONBLOCK | O_NOCTTY | (write ? O_RDWR : O_RDONLY);
    file->fd = open(path, how | (flags & DEVICE_CREATE ? O_CREAT : 0), 0600);
    struct stat st;
    if (file->fd < 0 || fstat(file->fd, &st))
        return problem_set(problem, -errno, "%s", strerror(errno));
    if (!S_ISREG(st.st_mode) && !S_ISBLK(st.st_mode))
        return problem_set(problem, S_ISDIR(st.st_mode) ? -EISDIR : -EINVAL,
                           "an image must be a regular file or a block device");
    file->device.fixed_size = S_ISBLK(st.st_mode);
    int err = device_lock(file->fd, path, write, &file->claim_fd, problem);
    /* Whoever held the lock may have put a new image there, and left this one without a name. */
    struct stat named;
    if (!err && (stat(path, &named) || named.st_dev != st.st_dev || named.st_ino != st.st_ino))
        err = problem_set(problem, -EBUSY, "was replaced while it was being opened; try again");
    if (!err && (flags & DEVICE_CREATE))
        err = make_empty(file, path, flags & DEVICE_REPLACE, problem);
    if (!err && !file->device.fixed_size)
        host_file_init(&file->host, file->fd, write);
    return err;
}

int device_open(const char *path, unsigned flags, struct device **device, struct problem *problem)
{
    struct file_device *file = calloc(1, sizeof(*file));
    if (!file)
        return problem_set(problem, -ENOMEM, "out of memory");
    file->device.ops = &file_ops;
    file->direct_fd = file->claim_fd = -1;
    pthread_rwlock_init(&file->moving, NULL);
    int err = open_locked(file, path, flags, problem);
    if (err) {
        file_close(&file->device);
        return err;
    }
    char same[32];
    snprintf(same, sizeof(same), "/proc/self/fd/%d", file->fd);
    file->direct_fd = open(same, (flags ? O_RDWR : O_RDONLY) | O_DIRECT | O_CLOEXEC);
    *device = &file->device;
    return 0;
}

/* What has room in the one gets room in the other. */
static int copy_file(struct device *from, struct device *to)
{
    struct stat st;
    uint8_t *bytes = malloc(DEVICE_GRAIN);
    if (!bytes || fstat(fd_of(from), &st)) {
        free(bytes);
        return -errno;
    }
    int err = ftruncate(fd_of(to), st.st_size) ? -errno : 0;
    for (uint64_t at = 0; !err && at < (uint64_t)st.st_size; at += DEVICE_GRAIN) {
        size_t size = MIN((uint64_t)st.st_size - at, DEVICE_GRAIN);
        err = file_read(from, bytes, size, at);
        bool has_data = !err && (bytes[0] || memcmp(bytes, bytes + 1, size - 1) != 0);
        if (has_data || (!err && file_skip_holes(from, at) < at + size))
            err = file_reserve(to, at, size);
        if (has_data && !err)
            err = file_write(to, &(struct iovec){bytes, size}, 1, at);
    }
    free(bytes);
    if (!err && !fchown(fd_of(to), st.st_uid, st.st_gid))
        fchmod(fd_of(to), st.st_mode & ACCESSPERMS);
    return err ? err : file_sync(to);
}

/* The descriptors keep their numbers, so readers need no lock: both files hold the same. */
static int take_over(struct file_device *file, const struct file_device *copy)
{
    int direct = copy->direct_fd < 0 ? copy->fd : copy->direct_fd;
    if (dup3(copy->fd, file->fd, O_CLOEXEC) < 0 ||
        (file->direct_fd >= 0 && dup3(direct, file->direct_fd, O_CLOEXEC) < 0))
        return -errno;
    return 0;
}

int device_move(struct device *device, const char *path, struct problem *problem)
{
    assert(device->ops == &file_ops && !device->fixed_size);
    struct file_device *file = container_of(device, struct file_device, device);
    char draft[PATH_MAX + 32];
    snprintf(draft, sizeof(draft), "%s.partial-XXXXXX", path);
    int fd = mkostemp(draft, O_CLOEXEC);
    if (fd < 0)
        return problem_set(problem, -errno, "%s", strerror(errno));
    char same[32];
    snprintf(same, sizeof(same), "/proc/self/fd/%d", fd);
    struct device *copy = NULL;
    int err = device_open(same, DEVICE_WRITE, &copy, problem);
    close(fd);
    if (!copy) {
        unlink(draft);
        return err;
    }
    pthread_rwlock_wrlock(&file->moving);
    err = copy_file(device, copy);
    if (!err && renameat2(AT_FDCWD, draft, AT_FDCWD, path, RENAME_NOREPLACE))
        err = -errno;
    if (err)
        unlink(draft);
    else if (!(err = device_sync_name(path)))
        err = take_over(file, container_of(copy, struct file_device, device));
    pthread_rwlock_unlock(&file->moving);
    device_close(copy);
    return err ? problem_set(problem, err, "%s", strerror(-err)) : 0;
}
