/* pactfs_apply(): a whole transaction in one write. */
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "tools/lib/mount_point.h"
#include "tools/lib/pactfs.h"

struct pactfs_applier {
    int fd;
    char *list; /* PACTFS_APPLY_BYTES_MAX */
    size_t used;
    char prefix[PATH_MAX + 1]; /* the directory from the mount's root, with a slash; or empty */
};

/* Only the plain root of a mount has the file. */
static int explain_absence(const char *point)
{
    struct pactfs_ioc_query query = {.version = PACTFS_IOCTL_VERSION, .what = PACTFS_QUERY_TOKEN};
    int fd = open(*point ? point : "/", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = fd < 0 || ioctl(fd, PACTFS_IOC_QUERY, &query) ? errno : 0;
    if (fd >= 0)
        close(fd);
    if (err == EINVAL)
        return -EXDEV;
    return err ? -ENOTTY : -EALREADY;
}

static int open_file(struct pactfs_applier *applier, const char *resolved)
{
    char point[PATH_MAX];
    char path[PATH_MAX + sizeof("/" PACTFS_APPLY_FILE)];
    snprintf(point, sizeof(point), "%s", resolved);
    int err = mount_point_cut(point);
    if (err)
        return err;
    const char *below = resolved + strlen(point);
    below += *below == '/';
    snprintf(applier->prefix, sizeof(applier->prefix), "%s%s", below, *below ? "/" : "");
    if (!strncmp(applier->prefix, PACTFS_CONTROL_DIR "/", strlen(PACTFS_CONTROL_DIR "/")))
        return -EALREADY;
    snprintf(path, sizeof(path), "%s/" PACTFS_APPLY_FILE, point);
    applier->fd = open(path, O_RDWR | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (applier->fd < 0)
        return errno == ENOENT || errno == ENOTDIR ? explain_absence(point) : -errno;
    /* Any other filesystem could have a file by that name, and would take every write. */
    struct stat st;
    return fstat(applier->fd, &st) || !(st.st_ino >> 63) ? explain_absence(point) : 0;
}

int pactfs_open_applier(const char *dir, struct pactfs_applier **applier)
{
    char resolved[PATH_MAX];
    *applier = NULL;
    if (!realpath(dir, resolved))
        return -errno;
    struct pactfs_applier *made = malloc(sizeof(*made));
    if (!made)
        return -ENOMEM;
    *made = (struct pactfs_applier){-1, malloc(PACTFS_APPLY_BYTES_MAX)};
    int err = made->list ? open_file(made, resolved) : -ENOMEM;
    if (err)
        pactfs_close_applier(made);
    else
        *applier = made;
    return err;
}

void pactfs_close_applier(struct pactfs_applier *applier)
{
    if (!applier)
        return;
    if (applier->fd >= 0)
        close(applier->fd);
    free(applier->list);
    free(applier);
}

static bool add(struct pactfs_applier *applier, const void *bytes, size_t size)
{
    if (size > PACTFS_APPLY_BYTES_MAX - applier->used)
        return false;
    if (size)
        memcpy(applier->list + applier->used, bytes, size);
    applier->used += size;
    return true;
}

static bool add_path(struct pactfs_applier *applier, const char *path)
{
    return add(applier, applier->prefix, strlen(applier->prefix)) &&
           add(applier, path, strlen(path) + 1);
}

static bool is_relative(const char *path)
{
    return path && *path && *path != '/';
}

static int add_step(struct pactfs_applier *applier, const struct pactfs_step *step)
{
    bool renames = step->action == PACTFS_APPLY_RENAME;
    struct pactfs_apply_step out = {step->action, step->mode, 0, 0};
    size_t start = applier->used;
    if (!is_relative(step->path) || (renames && !is_relative(step->to)))
        return -EINVAL;
    if (!add(applier, &out, sizeof(out)) || !add_path(applier, step->path))
        return -E2BIG;
    size_t data = applier->used;
    if (!(renames ? add_path(applier, step->to) : add(applier, step->data, step->size)))
        return -E2BIG;
    out.path_size = (uint32_t)(data - start - sizeof(out));
    out.data_size = (uint32_t)(applier->used - data);
    memcpy(applier->list + start, &out, sizeof(out));
    return 0;
}

int pactfs_apply(struct pactfs_applier *applier, const struct pactfs_step *steps, size_t count,
                 uint32_t flags, size_t *failed)
{
    struct pactfs_apply_head head = {PACTFS_IOCTL_VERSION, flags, (uint32_t)count, 0};
    uint32_t index = 0;
    int err = 0;
    applier->used = 0;
    add(applier, &head, sizeof(head));
    while (index < count && !(err = add_step(applier, &steps[index])))
        index++;
    if (!err && pwrite(applier->fd, applier->list, applier->used, 0) < 0) {
        err = -errno;
        if (failed && pread(applier->fd, &index, sizeof(index), 0) != sizeof(index))
            index = head.count;
    }
    if (err && failed)
        *failed = index;
    return err;
}
