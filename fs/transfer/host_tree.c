#include "fs/transfer/host_tree.h"

#include <fcntl.h>
#include <unistd.h>

struct level {
    struct host_directory dir;
    size_t next;
};

struct tour {
    const struct host_visitor *visitor;
    struct host_walk walk;
    const char *name; /* in hand */
    ARRAY(struct level) stack;
};

static int push_level(struct tour *tour)
{
    struct level level = {.dir.fd = tour->walk.fd};
    tour->name = NULL;
    int err =
        fstat(level.dir.fd, &level.dir.st) ? -errno : host_list(level.dir.fd, &level.dir.names);
    if (!err && (err = array_push(&tour->stack, level)))
        host_names_free(&level.dir.names);
    return err;
}

static int visit(struct tour *tour)
{
    struct stat st;
    if (fstatat(tour->walk.fd, tour->name ? tour->name : ".", &st, AT_SYMLINK_NOFOLLOW))
        return -errno;
    int err = tour->visitor->visit(tour->visitor->context, &tour->walk, tour->name, &st);
    if (err || !S_ISDIR(st.st_mode))
        return MIN(err, 0);
    err = tour->name ? host_enter(&tour->walk, tour->name) : 0;
    return err ? err : push_level(tour);
}

static int leave(struct tour *tour)
{
    const struct host_visitor *visitor = tour->visitor;
    struct level *level = &tour->stack.at[--tour->stack.count];
    level->dir.fd = tour->walk.fd;
    int err = tour->stack.count ? host_leave(&tour->walk, &level->dir.fd) : 0;
    if (!err && tour->stack.count)
        tour->name = level[-1].dir.names.at[level[-1].next - 1];
    if (!err && visitor->leave)
        err = visitor->leave(visitor->context, &tour->walk, tour->name, &level->dir);
    if (level->dir.fd != tour->walk.fd)
        close(level->dir.fd);
    host_names_free(&level->dir.names);
    return err;
}

int host_tree_visit(int dir, const struct host_visitor *visitor, char **culprit)
{
    struct tour tour = {visitor};
    int err = host_walk_begin(&tour.walk, dir);
    bool has_begun = !err;
    if (!err)
        err = visit(&tour);
    while (!err && tour.stack.count) {
        struct level *level = &tour.stack.at[tour.stack.count - 1];
        tour.name =
            level->next < level->dir.names.count ? level->dir.names.at[level->next++] : NULL;
        err = tour.name ? visit(&tour) : leave(&tour);
    }
    *culprit = err && has_begun ? strdup(host_path(&tour.walk, tour.name)) : NULL;
    while (tour.stack.count)
        host_names_free(&tour.stack.at[--tour.stack.count].dir.names);
    array_free(&tour.stack);
    host_walk_end(&tour.walk);
    return err;
}

static int remove_file(void *context, struct host_walk *walk, const char *name,
                       const struct stat *st)
{
    (void)context;
    if (!S_ISDIR(st->st_mode))
        return unlinkat(walk->fd, name, 0) ? -errno : 0;
    if (st->st_dev != walk->levels.at[0].dev)
        return -EXDEV;
    return name ? host_set_mode(&(struct host_file){-1, walk->fd, name}, S_IRWXU) : 0;
}

static int remove_directory(void *context, struct host_walk *walk, const char *name,
                            const struct host_directory *left)
{
    (void)context;
    (void)left;
    return name && unlinkat(walk->fd, name, AT_REMOVEDIR) ? -errno : 0;
}

int host_tree_remove(int parent, const char *name)
{
    host_set_mode(&(struct host_file){-1, parent, name}, S_IRWXU);
    int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return errno == ENOENT ? 0 : -errno;
    char *culprit;
    int err = host_tree_visit(fd, &(struct host_visitor){remove_file, remove_directory}, &culprit);
    free(culprit);
    close(fd);
    return !err && unlinkat(parent, name, AT_REMOVEDIR) ? -errno : err;
}
