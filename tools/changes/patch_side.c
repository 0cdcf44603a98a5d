#include "tools/changes/patch_side.h"

#include <fcntl.h>
#include <limits.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>

static int cannot_compare(const struct side *side)
{
    cli_error("%s: cannot be compared: %s", side->path, strerror(errno));
    return -1;
}

/* An O_PATH descriptor. */
static int locate(const struct side *side)
{
    char *names = cli_format("%s", side->path);
    char *rest = names;
    int at = fcntl(side->root, F_DUPFD_CLOEXEC, 0);
    for (const char *name; at >= 0 && (name = strsep(&rest, "/"));) {
        int dir = at;
        at = openat(dir, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
        close(dir);
    }
    free(names);
    return at;
}

struct fd_path {
    char text[32];
};

static struct fd_path path_of_fd(int fd)
{
    struct fd_path path;
    snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", fd);
    return path;
}

int side_find(struct side *side, int root, const char *path)
{
    *side = (struct side){.root = root, .path = path, .fd = -1};
    int at = locate(side);
    if (at < 0)
        return errno == ENOENT || errno == ENOTDIR ? 0 : cannot_compare(side);
    int failed = fstat(at, &side->st) ? cannot_compare(side) : 0;
    close(at);
    return failed;
}

static int open_target(int link)
{
    char target[PATH_MAX];
    ssize_t size = readlinkat(link, "", target, sizeof(target));
    int fd = size < 0 ? -1 : memfd_create("target", MFD_CLOEXEC);
    if (fd >= 0 && write(fd, target, (size_t)size) != size) {
        close(fd);
        return -1;
    }
    return fd;
}

static int open_located(const struct side *side)
{
    int at = locate(side);
    if (at < 0)
        return -1;
    int fd = S_ISLNK(side->st.st_mode)
                 ? open_target(at)
                 : open(path_of_fd(at).text, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    close(at);
    return fd;
}

int side_open(struct side *side)
{
    side->fd = side_is_blob(side) ? open_located(side) : memfd_create("nothing", MFD_CLOEXEC);
    return side->fd < 0 ? cannot_compare(side) : 0;
}

void side_close(struct side *side)
{
    if (side->fd >= 0)
        close(side->fd);
    side->fd = -1;
}

ssize_t side_read(const struct side *side, off_t offset, uint8_t chunk[SIDE_CHUNK_BYTES])
{
    ssize_t done = 0;
    for (ssize_t size = 1; size && done < SIDE_CHUNK_BYTES; done += size) {
        size = pread(side->fd, chunk + done, (size_t)(SIDE_CHUNK_BYTES - done), offset + done);
        if (size < 0)
            return cannot_compare(side);
    }
    return done;
}

int side_detach(struct side *side)
{
    int copy = memfd_create("copy", MFD_CLOEXEC);
    if (copy < 0)
        return cannot_compare(side);
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size;
    for (off_t at = 0; (size = side_read(side, at, chunk)) > 0; at += size) {
        if (pwrite(copy, chunk, (size_t)size, at) != size) {
            size = cannot_compare(side);
            break;
        }
    }
    side_close(side);
    side->fd = copy;
    return (int)size;
}

int side_has_nul(const struct side *side)
{
    uint8_t chunk[SIDE_CHUNK_BYTES];
    ssize_t size;
    for (off_t at = 0; (size = side_read(side, at, chunk)) > 0; at += size)
        if (memchr(chunk, 0, (size_t)size))
            return 1;
    return (int)size;
}

static off_t next_data(const struct side *side, off_t from)
{
    off_t at = lseek(side->fd, from, SEEK_DATA);
    if (at >= 0)
        return at;
    return errno == ENXIO ? side->st.st_size : from;
}

static bool is_zeros(const uint8_t *bytes, size_t size)
{
    return !bytes[0] && !memcmp(bytes, bytes + 1, size - 1);
}

int side_contents_differ(const struct side *a, const struct side *b)
{
    if (a->st.st_size != b->st.st_size)
        return 1;
    uint8_t of_a[SIDE_CHUNK_BYTES];
    uint8_t of_b[SIDE_CHUNK_BYTES];
    for (off_t at = 0; at < a->st.st_size;) {
        ssize_t size = side_read(a, at, of_a);
        ssize_t other_size = size < 0 ? size : side_read(b, at, of_b);
        if (other_size <= 0 || size != other_size || memcmp(of_a, of_b, (size_t)size) != 0)
            return other_size < 0 ? -1 : 1;
        at += size;
        if (is_zeros(of_a, (size_t)size)) { /* pass over what is a hole in both */
            off_t in_a = next_data(a, at);
            off_t in_b = next_data(b, at);
            at = in_a < in_b ? in_a : in_b;
        }
    }
    return 0;
}

/* Writes out the names and values. Their order depends only on the names. */
static int dump_xattrs(const struct side *side, FILE *out)
{
    int at = locate(side);
    char *names = cli_must(malloc(XATTR_LIST_MAX + XATTR_SIZE_MAX));
    char *value = names + XATTR_LIST_MAX;
    ssize_t size = at < 0 ? -1 : listxattr(path_of_fd(at).text, names, XATTR_LIST_MAX);
    int failed = size < 0 ? cannot_compare(side) : 0;
    for (char *name = names; !failed && name < names + size; name += strlen(name) + 1) {
        ssize_t length = getxattr(path_of_fd(at).text, name, value, XATTR_SIZE_MAX);
        failed = length < 0 ? cannot_compare(side) : 0;
        fprintf(out, "%s %zd ", name, length);
        fwrite(value, 1, length < 0 ? 0 : (size_t)length, out);
    }
    free(names);
    if (at >= 0)
        close(at);
    return failed;
}

int side_xattrs_differ(const struct side *a, const struct side *b)
{
    const struct side *sides[] = {a, b};
    char *dumps[2];
    size_t sizes[2];
    int failed = 0;
    for (size_t i = 0; i < 2; i++) {
        FILE *out = cli_must(open_memstream(&dumps[i], &sizes[i]));
        failed |= sides[i]->st.st_mode ? dump_xattrs(sides[i], out) : 0;
        if (fclose(out))
            cli_out_of_memory();
    }
    bool differ = sizes[0] != sizes[1] || memcmp(dumps[0], dumps[1], sizes[0]) != 0;
    free(dumps[0]);
    free(dumps[1]);
    return failed ? -1 : differ;
}

int side_list(const struct side *side, host_names *names)
{
    *names = (host_names){0};
    int fd = open_located(side);
    if (fd < 0)
        return cannot_compare(side);
    errno = -host_list(fd, names);
    int failed = errno ? cannot_compare(side) : 0;
    close(fd);
    return failed;
}
