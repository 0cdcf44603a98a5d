#include "fs/fuse/kernel/wire.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <stdatomic.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/fuse/kernel/probe.h"

/* Newer than the kernel headers that this must build with. */
#define INIT_DIRECT_IO_ALLOW_MMAP (UINT64_C(1) << 36)
#define NOTIFY_INC_EPOCH 8
#define EXPIRE_ONLY 1

/*
 * With KILLPRIV_V2 the kernel stops asking for security.capability before every write, and says
 * instead when privileges must go. ALLOW_MMAP lets read-committed views, which cache nothing, map.
 * libfuse 3.14 does not pass PARALLEL_DIROPS on, without which a directory has one lookup at a
 * time.
 */
#define WANTED (FUSE_HANDLE_KILLPRIV_V2 | INIT_DIRECT_IO_ALLOW_MMAP | FUSE_PARALLEL_DIROPS)

#define SMALL_MESSAGE_BYTES 512
#define LARGE_MESSAGE_BYTES (64 * KIB)
#define PIPE_BYTES (2 * WIRE_READ_BYTES_MAX) /* leaves room for the header, and for odd offsets */

_Static_assert(WIRE_WRITE_HEADER_BYTES ==
                   sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in),
               "a write's data follows these two");

/* Used without the mutex. */
struct wire {
    uint64_t kernel_offers; /* the flags of its INIT, until that is answered */
    int pipe[2];
    atomic_flag pipe_taken;
};

struct wire *wire_create(void)
{
    struct wire *wire = calloc(1, sizeof(*wire));
    if (wire)
        wire->pipe[0] = wire->pipe[1] = -1;
    return wire;
}

static uint32_t opcode_of(const uint8_t *request)
{
    return ((const struct fuse_in_header *)(const void *)request)->opcode;
}

static const void *body_of(const uint8_t *request)
{
    return request + sizeof(struct fuse_in_header);
}

uint32_t wire_translate(uint8_t *request)
{
    struct fuse_in_header *header = (void *)request;
    uint32_t opcode = header->opcode;
    if (opcode == WIRE_TMPFILE || opcode == WIRE_STATX)
        header->opcode = opcode == WIRE_TMPFILE ? FUSE_CREATE : FUSE_GETATTR;
    return opcode;
}

static struct statx_timestamp stamp_of(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = (uint32_t)time.tv_nsec};
}

/* The protocol's statx is laid out as that of the system call. */
void wire_reply_statx(fuse_req_t req, const struct stat *st, uint64_t birth, double seconds)
{
    struct {
        uint64_t seconds;
        uint64_t unused[3];
        struct statx st;
    } out = {(uint64_t)seconds};
    out.st = (struct statx){
        .stx_mask = STATX_BASIC_STATS | (birth ? STATX_BTIME : 0),
        .stx_blksize = (uint32_t)st->st_blksize,
        .stx_nlink = (uint32_t)st->st_nlink,
        .stx_uid = st->st_uid,
        .stx_gid = st->st_gid,
        .stx_mode = (uint16_t)st->st_mode,
        .stx_ino = st->st_ino,
        .stx_size = (uint64_t)st->st_size,
        .stx_blocks = (uint64_t)st->st_blocks,
        .stx_atime = stamp_of(st->st_atim),
        .stx_btime = {.tv_sec = (int64_t)(birth / SECOND), .tv_nsec = birth % SECOND},
        .stx_ctime = stamp_of(st->st_ctim),
        .stx_mtime = stamp_of(st->st_mtim),
        .stx_rdev_major = major(st->st_rdev),
        .stx_rdev_minor = minor(st->st_rdev),
    };
    fuse_reply_buf(req, (const char *)&out, sizeof(out));
}

void wire_note_request(struct server *server, const uint8_t *request, size_t size)
{
    if (opcode_of(request) != FUSE_INIT)
        return;
    struct fuse_init_in init = {0};
    memcpy(&init, body_of(request), MIN(size - sizeof(struct fuse_in_header), sizeof(init)));
    server->wire->kernel_offers =
        init.flags | (init.flags & FUSE_INIT_EXT ? (uint64_t)init.flags2 << 32 : 0);
    server->kernel->maps_uncached_files = server->wire->kernel_offers & INIT_DIRECT_IO_ALLOW_MMAP;
}

/* Without a pipe, large messages go the ordinary way. */
static void open_pipe(struct wire *wire)
{
    if (pipe2(wire->pipe, O_CLOEXEC | O_NONBLOCK))
        wire->pipe[0] = wire->pipe[1] = -1;
    fcntl(wire->pipe[1], F_SETPIPE_SZ, (int)PIPE_BYTES);
}

static void close_pipe(struct wire *wire)
{
    for (int i = 0; i < 2 && wire->pipe[i] >= 0; i++)
        close(wire->pipe[i]);
}

static bool send_by_pipe(struct wire *wire, int fd, const struct iovec *parts, int count,
                         size_t size)
{
    if (atomic_flag_test_and_set(&wire->pipe_taken))
        return false;
    bool sent = vmsplice(wire->pipe[1], parts, (size_t)count, SPLICE_F_NONBLOCK) == (ssize_t)size &&
                splice(wire->pipe[0], NULL, fd, NULL, size, 0) == (ssize_t)size;
    if (!sent) { /* part of it may be left in there */
        close_pipe(wire);
        open_pipe(wire);
    }
    atomic_flag_clear(&wire->pipe_taken);
    return sent;
}

/* The device pins each part, and each page of a part, by itself. A pipe pins many at a time. */
static ssize_t send_parts(struct wire *wire, int fd, const struct iovec *parts, int count)
{
    size_t size = ((const struct fuse_out_header *)parts[0].iov_base)->len;
    if (size <= SMALL_MESSAGE_BYTES) {
        _Alignas(SMALL_MESSAGE_BYTES) uint8_t whole[SMALL_MESSAGE_BYTES];
        uint8_t *at = whole;
        for (int i = 0; i < count; i++)
            at = parts[i].iov_len ? mempcpy(at, parts[i].iov_base, parts[i].iov_len) : at;
        return write(fd, whole, size);
    }
    bool suits_pipe = size >= LARGE_MESSAGE_BYTES && size < WIRE_READ_BYTES_MAX + PAGE_BYTES;
    if (suits_pipe && send_by_pipe(wire, fd, parts, count, size))
        return (ssize_t)size;
    return writev(fd, parts, count);
}

/* Newer kernels refuse a notice with EINVAL once the connection has ended. */
static bool has_gone(int fd, int error)
{
    struct pollfd device = {fd};
    if (error == EINVAL)
        return poll(&device, 1, 0) > 0 && (device.revents & POLLERR);
    return error == ENODEV || error == EBADF || error == ENOTDIR;
}

/* The first reply of all is that to INIT, and no other thread is at work by then. */
static ssize_t send_message(int fd, struct iovec *parts, int count, void *context)
{
    struct wire *wire = ((struct server *)context)->wire;
    if (wire->kernel_offers) {
        if (count == 2 && parts[1].iov_len == sizeof(struct fuse_init_out)) {
            struct fuse_init_out *init = parts[1].iov_base;
            init->flags |= (uint32_t)(wire->kernel_offers & WANTED);
            init->flags2 |= (uint32_t)((wire->kernel_offers & WANTED) >> 32);
        }
        wire->kernel_offers = 0;
    }
    ssize_t size = send_parts(wire, fd, parts, count);
    /* The mount or the inode has gone meanwhile. libfuse complains of all errors but ENOENT. */
    if (size < 0 && has_gone(fd, errno))
        errno = ENOENT;
    return size;
}

/* libfuse insists on having this, though the workers read for themselves. */
static ssize_t receive_message(int fd, void *buffer, size_t size, void *context)
{
    (void)context;
    return read(fd, buffer, size);
}

int wire_install(struct server *server)
{
    struct fuse_custom_io io = {.writev = send_message, .read = receive_message};
    open_pipe(server->wire);
    return fuse_session_custom_io(server->session, &io, fuse_session_fd(server->session));
}

void wire_remove(struct server *server)
{
    close_pipe(server->wire);
}

bool wire_clears_setid(const uint8_t *request)
{
    if (opcode_of(request) == FUSE_WRITE)
        return ((const struct fuse_write_in *)body_of(request))->write_flags &
               FUSE_WRITE_KILL_SUIDGID;
    return ((const struct fuse_open_in *)body_of(request))->open_flags & FUSE_OPEN_KILL_SUIDGID;
}

bool wire_expire_all_names(struct server *server)
{
    struct fuse_out_header notice = {.len = sizeof(notice), .error = NOTIFY_INC_EPOCH};
    return write(fuse_session_fd(server->session), &notice, sizeof(notice)) > 0;
}

/* Before Linux 6.2 the flag is padding, and the name is invalidated. */
void wire_expire_name(struct server *server, uint64_t dir, const char *name)
{
    size_t size = strlen(name) + 1;
    struct {
        struct fuse_out_header header;
        uint64_t dir;
        uint32_t length, flags;
    } notice = {{sizeof(notice) + size, FUSE_NOTIFY_INVAL_ENTRY}, dir, size - 1, EXPIRE_ONLY};
    struct iovec parts[] = {{&notice, sizeof(notice)}, {(char *)name, size}};
    (void)!writev(fuse_session_fd(server->session), parts, COUNT_OF(parts));
}
