#include "fs/fuse/caches/moved_dirs.h"

#include <unistd.h>

#include "fs/fuse/caches/spare_name.h"
#include "fs/records/inode.h"
#include "fs/views/path.h"

#define MOVE_TRIES 50
#define MOVE_PAUSE_MICROSECONDS 1000
/* An errand that takes longer over one directory is waiting for a lock of the kernel's. */
#define PATIENCE (200 * MILLISECOND)

enum stage {
    LIFTING,
    LIFTED,
    LANDING,
    LANDED
};

struct moved_dirs {
    struct errand errand;
    dir_list dirs;
    enum stage stage;
    uint64_t due;
    unsigned owners; /* the errand and the publication */
};

static void release(struct moved_dirs *moved)
{
    if (--moved->owners)
        return;
    array_free(&moved->dirs);
    free(moved);
}

static bool look_up(const struct errand *errand, const char *path)
{
    int fd = errand_open(errand->root, path, O_PATH);
    return fd >= 0 && !errand_close(fd);
}

/* To the path, or with none to its spare name. */
static void move(struct moved_dirs *moved, uint64_t ino, const char *path)
{
    struct errand *errand = &moved->errand;
    struct store *store = errand->server->fs->store;
    store_unlock(store);
    for (int tries = 0; tries < MOVE_TRIES; tries++) {
        if ((path ? look_up(errand, path)
                  : spare_name_move_in(errand, (struct spare_name){0, ino})) ||
            errno != ESTALE)
            break;
        usleep(MOVE_PAUSE_MICROSECONDS);
    }
    store_lock(store);
    moved->due = clock_now() + PATIENCE;
}

static void advance(struct moved_dirs *moved, enum stage stage)
{
    moved->stage = MAX(moved->stage, stage);
    moved->due = clock_now() + PATIENCE;
    errands_wake(moved->errand.server);
}

static void run(struct errand *errand)
{
    struct moved_dirs *moved = container_of(errand, struct moved_dirs, errand);
    for (size_t i = 0; i < moved->dirs.count && moved->stage == LIFTING; i++)
        move(moved, moved->dirs.at[i], NULL);
    advance(moved, LIFTED);
    while (moved->stage < LANDING && !errand_must_end(errand))
        errands_sleep(errand->server, NEVER);
    for (size_t i = 0; i < moved->dirs.count && !errand_must_end(errand); i++) {
        char *path = path_committed(errand->server->fs, moved->dirs.at[i]);
        if (path)
            move(moved, moved->dirs.at[i], path);
        free(path);
    }
    advance(moved, LANDED);
    release(moved);
}

static void await(struct moved_dirs *moved, enum stage stage)
{
    while (moved->stage < stage && clock_now() < moved->due)
        errands_sleep(moved->errand.server, moved->due);
}

struct moved_dirs *moved_dirs_lift(struct server *server, const dir_list *dirs)
{
    struct moved_dirs *moved = dirs->count ? malloc(sizeof(*moved)) : NULL;
    if (!moved)
        return NULL;
    *moved =
        (struct moved_dirs){{run, spare_name_serve}, .due = clock_now() + PATIENCE, .owners = 1};
    struct overlay committed = fs_committed(server->fs);
    for (size_t i = 0; i < dirs->count; i++) {
        struct inode dir;
        if (!inode_read(&committed, dirs->at[i], &dir) && dir.nlink &&
            array_push(&moved->dirs, dir.ino))
            break;
    }
    if (!moved->dirs.count || errand_start(server, &moved->errand)) {
        release(moved);
        return NULL;
    }
    moved->owners++;
    await(moved, LIFTED);
    return moved;
}

void moved_dirs_land(struct moved_dirs *moved)
{
    if (!moved)
        return;
    advance(moved, LANDING);
    await(moved, LANDED);
    release(moved);
}
