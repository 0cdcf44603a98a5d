#include "fs/fuse/kernel/wire.h"

#include <fcntl.h>
#include <linux/fuse.h>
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

_Static_assert(WIRE_WRITE_HEADER_BYTES ==
                   sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in),
               "a write's data follows these two");

#define LARGE_REPLY_BYTES (64 * KIB)
#define PIPE_BYTES (2 * WIRE_READ_BYTES_MAX) /* leaves room for odd offsets */

/* Used without the mutex. */
struct wire {
    int pipe[2];
    atomic_flag pipe_taken;
};

struct wire *wire_create(void)
{
    struct wire *wire = calloc(1, sizeof(*wire));
    if (wire && pipe2(wire->pipe, O_CLOEXEC | O_NONBLOCK)) {
        free(wire);
        return NULL;
    }
    return wire;
}

void wire_remove(struct server *server)
{
    close(server->wire->pipe[0]);
    close(server->wire->pipe[1]);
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

/* The device pins the daemon's memory a page at a time, and a pipe many at a time. */
void wire_reply_data(struct server *server, fuse_req_t req, const void *data, size_t size)
{
    struct wire *wire = server->wire;
    if (size < LARGE_REPLY_BYTES || atomic_flag_test_and_set(&wire->pipe_taken)) {
        fuse_reply_buf(req, data, size);
        return;
    }
    struct fuse_bufvec piped = FUSE_BUFVEC_INIT(size);
    piped.buf[0].flags = FUSE_BUF_IS_FD;
    piped.buf[0].fd = wire->pipe[0];
    bool is_piped = vmsplice(wire->pipe[1], &(struct iovec){(void *)data, size}, 1,
                             SPLICE_F_NONBLOCK) == (ssize_t)size;
    if (!is_piped)
        fuse_reply_buf(req, data, size);
    if (!is_piped || fuse_reply_data(req, &piped, 0))
        for (char rest[PAGE_BYTES]; read(wire->pipe[0], rest, sizeof(rest)) > 0;)
            continue;
    atomic_flag_clear(&wire->pipe_taken);
}

struct init_reply {
    struct fuse_out_header header;
    struct fuse_init_out body;
};

/* For this one request, the descriptor that libfuse takes for the device is a pipe. */
static int overhear(struct server *server, const struct fuse_buf *request, struct init_reply *reply)
{
    int fd = fuse_session_fd(server->session);
    int device = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    if (device < 0)
        return -errno;
    if (dup3(server->wire->pipe[1], fd, O_CLOEXEC) >= 0)
        fuse_session_process_buf(server->session, request);
    int err = dup3(device, fd, O_CLOEXEC) < 0 ? -errno : 0;
    close(device);
    if (!err && read(server->wire->pipe[0], reply, sizeof(*reply)) != sizeof(*reply))
        err = -EPROTO;
    return err;
}

int wire_install(struct server *server)
{
    union {
        struct {
            struct fuse_in_header header;
            struct fuse_init_in body;
        };
        uint8_t bytes[FUSE_MIN_READ_BUFFER];
    } init = {.bytes = {0}};
    int fd = fuse_session_fd(server->session);
    ssize_t size = TEMP_FAILURE_RETRY(read(fd, &init, sizeof(init)));
    if (size < 0)
        return -errno;
    struct init_reply reply = {0};
    int err = overhear(server, &(struct fuse_buf){.size = (size_t)size, .mem = &init}, &reply);
    if (err)
        return err;
    fcntl(server->wire->pipe[1], F_SETPIPE_SZ, (int)PIPE_BYTES);
    uint64_t offers = init.body.flags | (uint64_t)init.body.flags2 << 32;
    server->kernel->maps_uncached_files = offers & INIT_DIRECT_IO_ALLOW_MMAP;
    reply.body.flags |= (uint32_t)(offers & WANTED);
    reply.body.flags2 |= (uint32_t)((offers & WANTED) >> 32);
    /*
     * The daemon runs none of libfuse's loops, so all that this does is to keep libfuse from
     * complaining of each notice that comes after its inode or its mount has gone.
     */
    fuse_session_exit(server->session);
    return write(fd, &reply, sizeof(reply)) < 0 ? -errno : 0;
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
