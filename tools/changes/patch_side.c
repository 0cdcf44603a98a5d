#include "tools/changes/patch_side.h"

#include <fcntl.h>
#include <limits.h>
#include <linux/openat2.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "pager/base/bytes.h"

static int cannot_compare(const struct side *side)
{
    cli_error("%s: cannot be compared: %s", side->path, strerror(errno));
    return -1;
}

void side_tree_forget(struct side_tree *tree)
{
    if (tree->dir)
        close(tree->dir_fd);
    free(tree->dir);
    tree->dir = NULL;
}

/* `path` ends in a slash at `end`, and may be longer than one system call takes. */
static int descend(int from, const char *path, const char *end)
{
    struct open_how how = {O_PATH | O_DIRECTORY | O_CLOEXEC, .resolve = RESOLVE_NO_SYMLINKS};
    int at = fcntl(from, F_DUPFD_CLOEXEC, 0);
    while (at >= 0 && path < end) {
        const char *slash = memrchr(path, '/', MIN((size_t)(end - path), PATH_MAX));
        char *part = cli_format("%.*s", (int)(slash - path), path);
        int dir = at;
        at = (int)syscall(SYS_openat2, dir, part, &how, sizeof(how));
        close(dir);
        free(part);
        path = slash + 1;
    }
    return at;
}

/* An O_PATH descriptor. */
static int locate(const struct side *side)
{
    struct side_tree *tree = side->tree;
    const char *path = side->path;
    const char *slash = strrchr(path, '/');
    const char *name = slash ? slash + 1 : path;
    if (tree->dir && strncmp(tree->dir, path, strlen(tree->dir)) != 0)
        side_tree_forget(tree);
    const char *rest = path + (tree->dir ? strlen(tree->dir) : 0);
    if (rest < name) {
        int dir = descend(tree->dir ? tree->dir_fd : tree->root, rest, name);
        if (dir < 0)
            return -1;
        side_tree_forget(tree);
        tree->dir = cli_format("%.*s", (int)(name - path), path);
        tree->dir_fd = dir;
    }
    return openat(tree->dir ? tree->dir_fd : tree->root, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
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

int side_find(struct side *side, struct side_tree *tree, const char *path)
{
    *side = (struct side){.tree = tree, .path = path, .fd = -1};
    int at = locate(side);
    if (at < 0)
        return errno == ENOENT || errno == ENOTDIR || errno == ELOOP ? 0 : cannot_compare(side);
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

char *side_load(const struct side *side, size_t *size)
{
    size_t most = (size_t)side->st.st_size;
    uint8_t *bytes = cli_must(malloc(most + SIDE_CHUNK_BYTES));
    ssize_t done = 0;
    for (*size = 0; *size <= most && (done = side_read(side, (off_t)*size, bytes + *size)) > 0;)
        *size += (size_t)done;
    if (done >= 0)
        return (char *)bytes;
    free(bytes);
    return NULL;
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
