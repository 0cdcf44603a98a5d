#include "fs/transfer/compare.h"

#include <fcntl.h>
#include <unistd.h>

#include "fs/records/acl.h"
#include "fs/records/content.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/records/xattr.h"
#include "fs/transfer/host_tree.h"

#define CHUNK_BYTES (MAP_PAGES * PAGE_BYTES)

struct comparer {
    const struct overlay *sees;
    uint64_t seed;
    bool is_exact;
    const struct watcher *watcher;
    ARRAY(uint64_t) dirs; /* those that the walk is in, outermost first */
    const char *what;     /* differs */
    char xattr_names[XATTR_LIST_MAX];
    uint8_t ours[CHUNK_BYTES], theirs[CHUNK_BYTES];
};

static int require(struct comparer *c, bool is_same, const char *what)
{
    c->what = is_same ? NULL : what;
    return is_same ? 0 : -EBADE;
}

/* The first page from this one on where either may have data; beyond the size if neither. */
static int seek_data(const struct comparer *c, const struct inode *inode, int fd, uint64_t *page)
{
    off_t offset = lseek(fd, (off_t)(*page * PAGE_BYTES), SEEK_DATA);
    uint64_t theirs = offset >= 0 ? (uint64_t)offset / PAGE_BYTES : *page;
    uint64_t end = divide_up(inode->size, PAGE_BYTES);
    theirs = offset < 0 && errno == ENXIO ? end : theirs;
    int err = content_seek(c->sees, inode->ino, true, page);
    *page = MIN(theirs, err ? end : *page);
    return err == -ENXIO ? 0 : err;
}

static int compare_chunk(struct comparer *c, const struct inode *inode, int fd, uint64_t page)
{
    uint64_t offset = page * PAGE_BYTES;
    size_t size = MIN(inode->size - offset, CHUNK_BYTES);
    int err = content_read(c->sees, inode->ino, page, divide_up(size, PAGE_BYTES), c->ours, false);
    ssize_t got = err ? 0 : TEMP_FAILURE_RETRY(pread(fd, c->theirs, size, (off_t)offset));
    if (err || got < 0)
        return err ? err : -errno;
    watcher_progress(c->watcher, size);
    return require(c, (size_t)got == size && !memcmp(c->ours, c->theirs, size), "contents");
}

static int compare_data(struct comparer *c, const struct inode *inode, struct host_file *file)
{
    int err = host_open(file);
    if (err)
        return err;
    for (uint64_t page = 0;
         !err && !(err = seek_data(c, inode, file->fd, &page)) && page * PAGE_BYTES < inode->size;
         page += MAP_PAGES)
        err = compare_chunk(c, inode, file->fd, page);
    close(file->fd);
    return err;
}

static int compare_target(struct comparer *c, const struct inode *inode,
                          const struct host_file *file)
{
    ssize_t size = readlinkat(file->dir, file->name, (char *)c->theirs, PATH_MAX);
    int err = size < 0 ? -errno : content_read(c->sees, inode->ino, 0, 1, c->ours, false);
    return err ? err
               : require(c, (size_t)size == inode->size && !memcmp(c->ours, c->theirs, inode->size),
                         "target");
}

/* A host may label what it is given. An export narrows the rights of a group that it changes. */
static int compare_xattrs(struct comparer *c, const struct inode *inode,
                          const struct host_file *file, bool is_regrouped)
{
    char name[XATTR_NAME_MAX + 1];
    size_t listed = 0;
    int err = 0;
    for (uint64_t position = 0;
         !err && !(err = xattr_next(c->sees, inode->ino, &position, name));) {
        if (host_xattr_is_private(name) || (is_regrouped && !strcmp(name, ACL_ACCESS_XATTR)))
            continue;
        ssize_t ours = xattr_read(c->sees, c->seed, inode, name, c->ours, XATTR_SIZE_MAX);
        ssize_t theirs = host_get_xattr(file, name, c->theirs);
        if (ours < 0 || (theirs < 0 && theirs != -ENODATA))
            return (int)MIN(ours, theirs);
        err = require(c, ours == theirs && !memcmp(c->ours, c->theirs, (size_t)ours),
                      "extended attributes");
        listed += strlen(name) + 1;
    }
    if (err != -ENOENT || !c->is_exact)
        return err == -ENOENT ? 0 : err;
    ssize_t size = host_list_xattrs(file, c->xattr_names);
    return size < 0 ? (int)size : require(c, (size_t)size == listed, "extended attributes");
}

static int compare_attributes(struct comparer *c, const struct inode *inode, const struct stat *st)
{
    bool is_owned_alike = inode->uid == st->st_uid && inode->gid == st->st_gid;
    mode_t modes = is_owned_alike ? ALLPERMS : ALLPERMS & ~(mode_t)(S_ISUID | S_ISGID);
    if (inode->gid != st->st_gid)
        modes &= ~(mode_t)S_IRWXG;
    bool is_device = S_ISCHR(st->st_mode) || S_ISBLK(st->st_mode);
    if ((inode->mode ^ st->st_mode) & S_IFMT || (is_device && inode->rdev != st->st_rdev))
        return require(c, false, "kind");
    if (S_ISREG(st->st_mode) && inode->size != (uint64_t)st->st_size)
        return require(c, false, "size");
    if (!S_ISLNK(st->st_mode) && ((inode->mode ^ st->st_mode) & modes))
        return require(c, false, "mode");
    if (c->is_exact && !(is_owned_alike && time_equal(inode->mtime, st->st_mtim)))
        return require(c, false, is_owned_alike ? "time" : "owner");
    return require(c,
                   S_ISDIR(st->st_mode) || inode->nlink == st->st_nlink ||
                       (c->is_exact && inode->nlink < st->st_nlink),
                   "number of names");
}

static int find_twin(struct comparer *c, const char *name, struct inode *inode)
{
    if (!name)
        return inode_read(c->sees, ROOT_INO, inode);
    struct place place;
    int err = place_find_in(c->sees, c->seed, c->dirs.at[c->dirs.count - 1], name, &place);
    if (!err && !(err = require(c, place.exists, "presence")))
        *inode = place.inode;
    return err;
}

static int visit(void *context, struct host_walk *walk, const char *name, const struct stat *st)
{
    struct comparer *c = context;
    struct host_file file = {name ? -1 : walk->fd, walk->fd, name};
    struct inode inode;
    watcher_progress(c->watcher, 0);
    int err = find_twin(c, name, &inode);
    if (err || (err = compare_attributes(c, &inode, st)))
        return err;
    int needed = S_ISDIR(st->st_mode) ? R_OK | X_OK : R_OK;
    if (!c->is_exact && name && !S_ISLNK(st->st_mode) && faccessat(walk->fd, name, needed, 0))
        return errno == EACCES ? HOST_SKIP : -errno;
    if ((err = compare_xattrs(c, &inode, &file, inode.gid != st->st_gid)))
        return err;
    if (!name || S_ISDIR(st->st_mode))
        return array_push(&c->dirs, inode.ino);
    if (S_ISLNK(st->st_mode))
        return compare_target(c, &inode, &file);
    return inode.size ? compare_data(c, &inode, &file) : 0;
}

/* Each of the host's has been found, so it is enough that there are as many. */
static int leave(void *context, struct host_walk *walk, const char *name,
                 const struct host_directory *left)
{
    (void)walk;
    (void)name;
    struct comparer *c = context;
    uint64_t dir = c->dirs.at[--c->dirs.count];
    struct entry entry = {0};
    size_t entries = left->names.count;
    int err;
    while (!(err = entry_seek(c->sees, dir, entry.position + 1, UINT64_MAX, &entry)))
        entries--;
    return err == -ENOENT ? require(c, entries == 0, "entries") : err;
}

int compare_with_host(const struct overlay *sees, int dir, enum original original,
                      const struct watcher *watcher, char **culprit, struct problem *problem)
{
    *culprit = NULL;
    struct comparer *c = calloc(1, sizeof(*c));
    if (!c)
        return problem_set(problem, -ENOMEM, "out of memory");
    c->sees = sees;
    c->is_exact = original == ORIGINAL_IS_HOST;
    c->watcher = watcher;
    struct item item;
    int err = overlay_get(sees, SETTINGS_KEY, &item);
    if (!err && !(err = settings_decode(&item, &c->seed)))
        err = host_tree_visit(dir, &(struct host_visitor){visit, leave, c}, culprit);
    if (c->what)
        problem_set(problem, err, "differs from its copy, in its %s", c->what);
    else if (err)
        problem_set(problem, err, "cannot be compared with its copy: %s", strerror(-err));
    array_free(&c->dirs);
    free(c);
    return err;
}
