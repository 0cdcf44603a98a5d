#include "fs/transfer/import.h"

#include <unistd.h>

#include "fs/fs.h"
#include "fs/ops/attr.h"
#include "fs/ops/file.h"
#include "fs/ops/names.h"
#include "fs/ops/xattr_ops.h"
#include "fs/records/xattr.h"
#include "fs/transfer/host_tree.h"
#include "pager/checkpoint.h"

/* A file of the host with several names, once the first of them has been copied. */
struct linked {
    struct table_link link;
    dev_t dev;
    uint64_t ino; /* in the image */
};

struct importer {
    const struct new_image *made;
    const struct watcher *watcher;
    struct problem *problem;
    struct fs *fs;
    struct op op;
    ARRAY(uint64_t) dirs; /* those that the walk is in, outermost first */
    struct table linked;  /* by the host's inode number */
    const char *fault;    /* what a failure says of the entry in hand; NULL if it is the image's */
    char xattr_names[XATTR_LIST_MAX];
    uint8_t buffer[IO_BYTES_MAX];
};

/* Takes the result of an operation on the image. Nobody else is there to checkpoint. */
static int stored(struct importer *im, int err)
{
    struct store *store = im->fs->store;
    if (!err && checkpoint_is_due(store))
        err = checkpoint_run(store, CHECKPOINT_FLIP);
    if (err || store->failure)
        im->fault = store->failure || err == -ENOSPC ? NULL : "cannot be stored";
    if (store->failure)
        return problem_set(im->problem, -EIO, "%s", store->failure_text);
    if (err == -ENOSPC)
        return problem_set(im->problem, err,
                           "has no room for the whole directory; give it a larger --max-size, or "
                           "make room on its disk");
    return err;
}

static int copy_range(struct importer *im, int fd, uint64_t ino, off_t offset, off_t end)
{
    while (offset < end) {
        ssize_t n = TEMP_FAILURE_RETRY(
            pread(fd, im->buffer, MIN((size_t)(end - offset), sizeof(im->buffer)), offset));
        if (n == 0)
            im->fault = "shrank as it was read";
        if (n <= 0)
            return n ? -errno : -ENODATA;
        struct write_request write = {(uint64_t)offset, (size_t)n, im->buffer};
        int err = stored(im, fs_write(&im->op, ino, &write));
        if (err)
            return err;
        offset += n;
        watcher_progress(im->watcher, (uint64_t)n);
    }
    return 0;
}

static int copy_data(struct importer *im, int fd, uint64_t ino, off_t size)
{
    off_t end = 0;
    while (end < size) {
        off_t start = lseek(fd, end, SEEK_DATA);
        if (start >= size || (start < 0 && errno == ENXIO))
            break;
        off_t hole = start < 0 ? -1 : lseek(fd, start, SEEK_HOLE);
        start = MAX(start, end);
        /* A host that cannot tell where its holes are has only data. */
        end = hole > start ? MIN(hole, size) : size;
        int err = copy_range(im, fd, ino, start, end);
        if (err)
            return err;
    }
    struct inode inode = {.size = (uint64_t)size};
    return end < size ? stored(im, fs_setattr(&im->op, ino, ATTR_SIZE, &inode)) : 0;
}

static int copy_xattrs(struct importer *im, const struct host_file *file, uint64_t ino)
{
    ssize_t length = host_list_xattrs(file, im->xattr_names);
    if (length < 0)
        return (int)length;
    for (const char *name = im->xattr_names; name < im->xattr_names + length;
         name += strlen(name) + 1) {
        ssize_t size = host_get_xattr(file, name, im->buffer);
        int err =
            size < 0 ? (int)size : stored(im, fs_setxattr(&im->op, ino, name, im->buffer, size, 0));
        if (err)
            return err;
    }
    return 0;
}

/* The owner comes first, since a change of owner drops capabilities and set-id bits. */
static int copy_attributes(struct importer *im, const struct host_file *file, uint64_t ino,
                           const struct stat *st)
{
    struct inode inode = {.uid = st->st_uid, .gid = st->st_gid};
    int err = stored(im, fs_setattr(&im->op, ino, ATTR_UID | ATTR_GID, &inode));
    if (!err)
        err = copy_xattrs(im, file, ino);
    unsigned fields = ATTR_ATIME | ATTR_MTIME | (S_ISLNK(st->st_mode) ? 0 : ATTR_MODE);
    inode = (struct inode){.mode = st->st_mode, .atime = st->st_atim, .mtime = st->st_mtim};
    return err ? err : stored(im, fs_setattr(&im->op, ino, fields, &inode));
}

static int create(struct importer *im, const struct host_file *file, const struct stat *st,
                  uint64_t *ino)
{
    char target[PATH_MAX] = "";
    if (S_ISLNK(st->st_mode) && readlinkat(file->dir, file->name, target, sizeof(target) - 1) < 0)
        return -errno;
    struct creation what = {
        .mode = st->st_mode & (S_IFMT | ACCESSPERMS),
        .rdev = st->st_rdev,
        .target = S_ISLNK(st->st_mode) ? target : NULL,
    };
    struct inode inode = {0};
    int err =
        stored(im, fs_create(&im->op, im->dirs.at[im->dirs.count - 1], file->name, &what, &inode));
    *ino = inode.ino;
    return err;
}

static int fill_file(struct importer *im, struct host_file *file, uint64_t ino,
                     const struct stat *st)
{
    if (!S_ISREG(st->st_mode))
        return copy_attributes(im, file, ino, st);
    /* What is open may no longer be what was looked at, and must get its own owner and mode. */
    struct stat opened;
    int err = host_open(file);
    if (err)
        return err;
    if (fstat(file->fd, &opened))
        err = -errno;
    else
        err = S_ISREG(opened.st_mode) ? copy_data(im, file->fd, ino, opened.st_size) : -ESTALE;
    if (!err)
        err = copy_attributes(im, file, ino, &opened);
    close(file->fd);
    return err;
}

static const struct linked *find_linked(const struct importer *im, const struct stat *st)
{
    for (struct table_link *link = table_find(&im->linked, hash_number(st->st_ino)); link;
         link = table_find_next(link))
        if (container_of(link, struct linked, link)->dev == st->st_dev)
            return container_of(link, struct linked, link);
    return NULL;
}

static int note_linked(struct importer *im, const struct stat *st, uint64_t ino)
{
    struct linked *linked = malloc(sizeof(*linked));
    if (!linked)
        return stored(im, -ENOMEM);
    *linked = (struct linked){.dev = st->st_dev, .ino = ino};
    table_insert(&im->linked, &linked->link, hash_number(st->st_ino));
    return 0;
}

static int visit(void *context, struct host_walk *walk, const char *name, const struct stat *st)
{
    struct importer *im = context;
    if (!name)
        return array_push(&im->dirs, ROOT_INO);
    if (new_image_is(im->made, st))
        return 0;
    watcher_progress(im->watcher, 0);
    bool has_links = !S_ISDIR(st->st_mode) && st->st_nlink > 1;
    const struct linked *linked = has_links ? find_linked(im, st) : NULL;
    uint64_t dir = im->dirs.at[im->dirs.count - 1];
    if (linked)
        return stored(im, fs_link(&im->op, linked->ino, dir, name, &(struct inode){0}));

    struct host_file file = {-1, walk->fd, name};
    uint64_t ino = 0;
    int err = create(im, &file, st, &ino);
    if (!err && has_links)
        err = note_linked(im, st, ino);
    if (err)
        return err;
    return S_ISDIR(st->st_mode) ? array_push(&im->dirs, ino) : fill_file(im, &file, ino, st);
}

/* A directory gets its attributes last, so that its default ACL and group pass to nothing. */
static int leave(void *context, struct host_walk *walk, const char *name,
                 const struct host_directory *left)
{
    (void)walk;
    (void)name;
    struct importer *im = context;
    uint64_t ino = im->dirs.at[--im->dirs.count];
    return copy_attributes(im, &(struct host_file){.fd = left->fd}, ino, &left->st);
}

static int copy_tree(struct importer *im, int dir, char **culprit)
{
    im->fault = "cannot be read";
    int err = host_tree_visit(dir, &(struct host_visitor){visit, leave, im}, culprit);
    if (err && im->fault) {
        problem_set(im->problem, err, "%s: %s", im->fault, strerror(-err));
    } else {
        free(*culprit);
        *culprit = NULL;
    }
    array_free(&im->dirs);
    table_each (link, &im->linked) {
        table_remove(&im->linked, link);
        free(container_of(link, struct linked, link));
    }
    table_clear(&im->linked);
    return err;
}

static int fill(struct importer *im, int dir, char **culprit)
{
    im->op = op_in(&im->fs->plain, (struct caller){.pid = getpid()});
    store_lock(im->fs->store);
    int err = copy_tree(im, dir, culprit);
    store_unlock(im->fs->store);
    if (err) {
        fs_abandon(im->fs);
        return err;
    }
    err = fs_close(im->fs);
    return err ? problem_set(im->problem, err, "cannot be written: %s", strerror(-err)) : 0;
}

int import_tree(struct new_image *made, uint64_t max_bytes, int dir, const struct watcher *watcher,
                char **culprit, struct problem *problem)
{
    *culprit = NULL;
    struct importer *im = calloc(1, sizeof(*im));
    if (!im)
        return problem_set(problem, -ENOMEM, "out of memory");
    im->made = made;
    im->watcher = watcher;
    im->problem = problem;
    int err = fs_format(new_image_device(made), max_bytes, 0, 0, problem);
    if (!err)
        err = fs_open(new_image_device(made), &(struct fs_options){0}, &im->fs, problem);
    if (!err)
        err = fill(im, dir, culprit);
    free(im);
    return err;
}
