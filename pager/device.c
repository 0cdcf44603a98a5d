/* The device that is a regular file or a block device. */
#include "pager/device.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "pager/base/clock.h"
#include "pager/base/list.h"

/* umount(8) returns before the daemon has let go of the image. */
#define LOCK_PATIENCE (2 * SECOND)
#define LOCK_RETRY_MICROSECONDS 5000

struct file_device {
    struct device device;
    int fd;
    int direct_fd; /* the same file with O_DIRECT, or -1 */
    bool sync_failed;
};

static int fd_of(struct device *device)
{
    return container_of(device, struct file_device, device)->fd;
}

static int file_read(struct device *device, void *buffer, size_t size, uint64_t offset)
{
    for (size_t done = 0; done < size;) {
        ssize_t n =
            pread(fd_of(device), (char *)buffer + done, size - done, (off_t)(offset + done));
        if (n < 0 && errno == EINTR)
            continue;
        if (n <= 0)
            return n ? -errno : -EIO;
        done += (size_t)n;
    }
    return 0;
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
    return write_all(fd_of(device), parts, count, offset);
}

/* EINVAL is how a host refuses the alignment. */
static int file_write_through(struct device *device, const struct iovec *parts, int count,
                              uint64_t offset)
{
    int fd = container_of(device, struct file_device, device)->direct_fd;
    int err = fd < 0 ? -EINVAL : write_all(fd, parts, count, offset);
    return err == -EINVAL ? file_write(device, parts, count, offset) : err;
}

static int file_sync(struct device *device)
{
    if (!fdatasync(fd_of(device)))
        return 0;
    container_of(device, struct file_device, device)->sync_failed = true;
    return -errno;
}

static int file_measure(struct device *device, uint64_t *size, uint64_t *room)
{
    struct statvfs host = {0};
    off_t end = lseek(fd_of(device), 0, SEEK_END);
    if (end < 0 || (!device->fixed_size && fstatvfs(fd_of(device), &host)))
        return -errno;
    *size = (uint64_t)end;
    *room = device->fixed_size ? *size : (uint64_t)host.f_bavail * host.f_frsize;
    return 0;
}

/* For a host without fallocate: nothing is ever released there, so only growth needs writing. */
static int extend_with_zeros(struct device *device, uint64_t end)
{
    static const uint8_t zeros[PAGE_BYTES];
    off_t size = lseek(fd_of(device), 0, SEEK_END);
    int err = size < 0 ? -errno : 0;
    for (uint64_t addr = (uint64_t)size / PAGE_BYTES; !err && addr < end / PAGE_BYTES; addr++)
        err = device_write(device, addr, 1, zeros);
    return err;
}

static int file_reserve(struct device *device, uint64_t offset, uint64_t size)
{
    if (device->fixed_size)
        return 0;
    while (fallocate(fd_of(device), 0, (off_t)offset, (off_t)size)) {
        if (errno == EOPNOTSUPP)
            return extend_with_zeros(device, offset + size);
        if (errno != EINTR)
            return errno == EDQUOT || errno == EFBIG ? -ENOSPC : -errno;
    }
    return 0;
}

static void file_release(struct device *device, uint64_t offset, uint64_t size)
{
    if (!device->fixed_size)
        fallocate(fd_of(device), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset,
                  (off_t)size);
}

static void file_close(struct device *device)
{
    struct file_device *file = container_of(device, struct file_device, device);
    /* Linux marks pages clean when writing them fails. The next recovery must not see those. */
    if (file->sync_failed)
        posix_fadvise(file->fd, 0, 0, POSIX_FADV_DONTNEED);
    if (file->direct_fd >= 0)
        close(file->direct_fd);
    close(file->fd);
    free(file);
}

static const struct device_ops file_ops = {
    .read = file_read,
    .write = file_write,
    .write_through = file_write_through,
    .sync = file_sync,
    .reserve = file_reserve,
    .release = file_release,
    .measure = file_measure,
    .close = file_close,
};

/*
 * The kernel does not say who holds an open-file-description lock, so the lock says it: every
 * holder locks from byte 0, for as many bytes as its process id.
 */
static int name_holder(int fd, struct problem *problem)
{
    struct flock lock = {.l_type = F_WRLCK, .l_len = 1};
    if (fcntl(fd, F_OFD_GETLK, &lock) || lock.l_type == F_UNLCK || lock.l_len == 0)
        return problem_set(problem, -EBUSY, "in use by another program; stop that first");
    char path[64];
    char name[32] = "";
    snprintf(path, sizeof(path), "/proc/%lld/comm", (long long)lock.l_len);
    FILE *comm = fopen(path, "re");
    if (comm) {
        if (!fgets(name, sizeof(name), comm))
            name[0] = '\0';
        name[strcspn(name, "\n")] = '\0';
        fclose(comm);
    }
    return problem_set(problem, -EBUSY,
                       "in use by process %lld (%s); unmount it, or wait for that process to end",
                       (long long)lock.l_len, name[0] ? name : "unknown");
}

static int lock_image(int fd, bool write, struct problem *problem)
{
    uint64_t deadline = clock_now() + LOCK_PATIENCE;
    struct flock lock = {.l_type = write ? F_WRLCK : F_RDLCK, .l_len = getpid()};
    while (fcntl(fd, F_OFD_SETLK, &lock)) {
        if (errno != EAGAIN && errno != EACCES)
            return problem_set(problem, -errno, "cannot be locked: %s", strerror(errno));
        if (clock_now() > deadline)
            return name_holder(fd, problem);
        usleep(LOCK_RETRY_MICROSECONDS);
    }
    return 0;
}

/* Reopens a block device with O_EXCL, which keeps the kernel's own filesystems off it too. */
static int claim_block_device(struct file_device *file, const char *path, struct problem *problem)
{
    close(file->fd);
    file->fd = open(path, O_RDWR | O_EXCL | O_CLOEXEC);
    if (file->fd < 0 && errno == EBUSY)
        return problem_set(problem, -EBUSY, "the device is in use; unmount it first");
    if (file->fd < 0)
        return problem_set(problem, -errno, "%s", strerror(errno));
    return lock_image(file->fd, true, problem);
}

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
    if (fd < 0)
        return errno == EACCES ? 0 : -errno;
    int err = fsync(fd) && errno != EINVAL ? -errno : 0;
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
    int err = lock_image(file->fd, write, problem);
    /* Whoever held the lock may have put a new image there, and left this one without a name. */
    struct stat named;
    if (!err && (stat(path, &named) || named.st_dev != st.st_dev || named.st_ino != st.st_ino))
        err = problem_set(problem, -EBUSY, "was replaced while it was being opened; try again");
    if (!err && write && file->device.fixed_size)
        err = claim_block_device(file, path, problem);
    if (!err && (flags & DEVICE_CREATE))
        err = make_empty(file, path, flags & DEVICE_REPLACE, problem);
    return err;
}

int device_open(const char *path, unsigned flags, struct device **device, struct problem *problem)
{
    struct file_device *file = calloc(1, sizeof(*file));
    if (!file)
        return problem_set(problem, -ENOMEM, "out of memory");
    file->device.ops = &file_ops;
    int err = open_locked(file, path, flags, problem);
    if (err) {
        if (file->fd >= 0)
            close(file->fd);
        free(file);
        return err;
    }
    char same[32];
    snprintf(same, sizeof(same), "/proc/self/fd/%d", file->fd);
    file->direct_fd = flags ? open(same, O_WRONLY | O_DIRECT | O_CLOEXEC) : -1;
    *device = &file->device;
    return 0;
}
