#include "pager/device_room.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/quota.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "pager/device.h"

#define MARGIN_MAX (32 * MIB)
/* What a host may want for its own accounts before it allocates anything. */
#define HOST_OVERHEAD (2 * MIB)

struct stretch {
    enum {
        STRETCH_OWN,
        STRETCH_SHARED,
        STRETCH_HOLE,
        STRETCH_UNKNOWN
    } kind;
    uint64_t end;
};

void host_file_init(struct host_file *file, int fd, bool write)
{
    *file = (struct host_file){.fd = fd};
    struct statfs host;
    if (!write || fstatfs(fd, &host) || (uint32_t)host.f_type != BTRFS_SUPER_MAGIC)
        return;
    int flags = 0;
    if (!ioctl(fd, FS_IOC_GETFLAGS, &flags) && lseek(fd, 0, SEEK_END) == 0) {
        int wanted = flags | FS_NOCOW_FL;
        flags = ioctl(fd, FS_IOC_SETFLAGS, &wanted) ? flags : wanted;
    }
    file->frees_whole_extents = true;
    file->always_copies = !(flags & FS_NOCOW_FL);
}

static uint64_t size_limit(void)
{
    struct rlimit limit;
    return getrlimit(RLIMIT_FSIZE, &limit) ? UINT64_MAX : limit.rlim_cur;
}

static uint64_t file_size(const struct host_file *file)
{
    off_t size = lseek(file->fd, 0, SEEK_END);
    return size < 0 ? 0 : (uint64_t)size;
}

/*
 * What a host that always copies must have free for overwriting an image of this size. Growing
 * leaves twice as much, so that an image which has stopped growing can be mounted and emptied.
 */
static uint64_t margin(const struct host_file *file, uint64_t size)
{
    return file->always_copies ? MIN(size, MARGIN_MAX) : 0;
}

/* A soft limit becomes a hard one in time. */
static uint64_t quota_left(int fd, int kind, unsigned id)
{
    struct dqblk quota = {0};
    if (syscall(SYS_quotactl_fd, fd, QCMD((unsigned)Q_GETQUOTA, kind), id, &quota))
        return UINT64_MAX;
    uint64_t limit = (quota.dqb_bsoftlimit ? quota.dqb_bsoftlimit : quota.dqb_bhardlimit) * KIB;
    return limit ? limit - MIN(limit, quota.dqb_curspace) : UINT64_MAX;
}

/* statfs() knows only of a project's quota. Root is exempt from the others on most hosts. */
int device_host_free(int fd, uint64_t *bytes)
{
    struct statfs host;
    struct stat st;
    if (fstatfs(fd, &host) || fstat(fd, &st))
        return -errno;
    *bytes = (uint64_t)host.f_bavail * (uint64_t)host.f_frsize;
    if (geteuid() != 0) {
        uint64_t users = quota_left(fd, USRQUOTA, st.st_uid);
        uint64_t groups = quota_left(fd, GRPQUOTA, st.st_gid);
        *bytes = MIN(*bytes, MIN(users, groups));
    }
    return 0;
}

int host_file_room(const struct host_file *file, uint64_t *room)
{
    int err = device_host_free(file->fd, room);
    if (!err)
        *room -= MIN(*room, 2 * margin(file, file_size(file)));
    return err;
}

static bool leaves_margins(const struct host_file *file, uint64_t taken, unsigned count)
{
    uint64_t bytes = 0;
    return !file->always_copies || device_host_free(file->fd, &bytes) ||
           bytes >= taken + count * margin(file, file_size(file));
}

/* What lies at `start`, and how far towards `end` it goes on. */
static struct stretch survey(int fd, uint64_t start, uint64_t end)
{
    union {
        struct fiemap map;
        uint8_t bytes[sizeof(struct fiemap) + sizeof(struct fiemap_extent)];
    } query = {.bytes = {0}};
    query.map = (struct fiemap){.fm_start = start, .fm_length = end - start, .fm_extent_count = 1};
    if (ioctl(fd, FS_IOC_FIEMAP, &query))
        return (struct stretch){STRETCH_UNKNOWN, end};
    const struct fiemap_extent *extent = query.map.fm_extents;
    if (!query.map.fm_mapped_extents)
        return (struct stretch){STRETCH_HOLE, end};
    if (extent->fe_logical > start)
        return (struct stretch){STRETCH_HOLE, MIN(end, extent->fe_logical)};
    uint64_t last = extent->fe_logical + extent->fe_length;
    if (last <= start)
        return (struct stretch){STRETCH_UNKNOWN, end};
    bool shared = extent->fe_flags & FIEMAP_EXTENT_SHARED;
    return (struct stretch){shared ? STRETCH_SHARED : STRETCH_OWN, MIN(end, last)};
}

/* Writes what is there, with zeros beyond the end, which makes the host find a place for it. */
static int rewrite(int fd, uint64_t start, uint64_t end)
{
    uint8_t *bytes = malloc(DEVICE_GRAIN);
    int err = bytes ? 0 : -ENOMEM;
    while (!err && start < end) {
        size_t size = MIN(end - start, DEVICE_GRAIN);
        ssize_t n = pread(fd, bytes, size, (off_t)start);
        if (n == 0)
            memset(bytes, 0, size);
        if (n >= 0)
            n = pwrite(fd, bytes, n ? (size_t)n : size, (off_t)start);
        if (n > 0)
            start += (uint64_t)n;
        else if (n == 0 || errno != EINTR)
            err = n ? -errno : -EIO;
    }
    free(bytes);
    return err;
}

/* A host that has no fallocate may still have holes: ext3 punches them, and any copy makes them. */
static int rewrite_holes(int fd, uint64_t start, uint64_t end)
{
    int err = 0;
    while (!err && start < end) {
        off_t hole = lseek(fd, (off_t)start, SEEK_HOLE);
        if (hole < 0)
            hole = MAX((off_t)start, lseek(fd, 0, SEEK_END));
        off_t data = lseek(fd, hole, SEEK_DATA);
        start = data > hole ? MIN((uint64_t)data, end) : end;
        err = rewrite(fd, (uint64_t)hole, start);
    }
    return err;
}

static int allocate(const struct host_file *file, uint64_t start, uint64_t end)
{
    /* btrfs counts what it has given out only when it commits, so a close call is made after that.
     */
    if (!leaves_margins(file, end - start, 4) && leaves_margins(file, end - start, 2))
        syncfs(file->fd);
    if (!leaves_margins(file, end - start, 2))
        return -ENOSPC;
    while (start < end) {
        uint64_t size = end - start;
        if (file->frees_whole_extents)
            size = MIN(size, DEVICE_GRAIN - start % DEVICE_GRAIN);
        if (!fallocate(file->fd, 0, (off_t)start, (off_t)size))
            start += size;
        else if (errno != EINTR)
            return errno == EOPNOTSUPP ? rewrite_holes(file->fd, start, end) : -errno;
    }
    return 0;
}

/* Asks only for what is missing: a full XFS refuses to allocate even what a file has already. */
static int make_own(const struct host_file *file, uint64_t start, uint64_t end)
{
    int err = 0;
    while (!err && start < end) {
        struct stretch stretch = survey(file->fd, start, end);
        if (stretch.kind == STRETCH_HOLE || stretch.kind == STRETCH_UNKNOWN)
            err = allocate(file, start, stretch.end);
        else if (stretch.kind == STRETCH_SHARED && !file->always_copies)
            err = rewrite(file->fd, start, stretch.end);
        start = stretch.end;
    }
    if (err)
        return err;
    /* An allocation that failed halfway may have left blocks beyond the end. */
    off_t size = lseek(file->fd, 0, SEEK_END);
    return size < 0 || ((uint64_t)size < end && ftruncate(file->fd, (off_t)end)) ? -errno : 0;
}

int host_file_reserve(const struct host_file *file, uint64_t offset, uint64_t size)
{
    /* The limit forbids writing beyond it even where the file is longer already. */
    if (offset + size > size_limit() || !leaves_margins(file, size, 1))
        return -ENOSPC;
    int err = make_own(file, offset, offset + size);
    return device_is_out_of_room(err) ? -ENOSPC : err;
}

void host_file_release(const struct host_file *file, uint64_t offset, uint64_t size)
{
    fallocate(file->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)offset, (off_t)size);
}

uint64_t host_file_skip_holes(const struct host_file *file, uint64_t offset)
{
    uint64_t size = file_size(file);
    while (offset < size) {
        struct stretch stretch = survey(file->fd, offset, size);
        if (stretch.kind == STRETCH_OWN || stretch.kind == STRETCH_UNKNOWN)
            break;
        offset = stretch.end;
    }
    return offset;
}

void host_file_ask_for_room(const struct host_file *file, uint64_t size, struct problem *problem)
{
    uint64_t end = file_size(file) + size;
    uint64_t room = size + size / 16 + 2 * margin(file, end) + HOST_OVERHEAD;
    if (end > size_limit())
        problem_set(problem, -ENOSPC,
                    "the limit on file size (ulimit -f) is too low; raise it to %" PRIu64 " MiB",
                    divide_up(end, MIB));
    else
        problem_set(problem, -ENOSPC,
                    "the host is full; make room until %" PRIu64 " MiB are available there",
                    divide_up(room, MIB));
}
