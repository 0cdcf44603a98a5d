/* Which inodes an undo is about. */
#include "fs/ops/undo.h"
#include "fs/records/entry.h"
#include "fs/records/place.h"
#include "fs/views/path.h"

static int read_side(const struct overlay *sees, uint64_t ino, struct inode *inode)
{
    int has = version_has(sees, ino, inode);
    if (has <= 0)
        *inode = (struct inode){.ino = ino};
    return MIN(has, 0);
}

int undo_read_sides(const struct undo *undo, uint64_t ino, struct undo_sides *sides)
{
    struct overlay from = undo_from(undo);
    struct overlay to = undo_to(undo);
    struct overlay now = fs_committed(undo->view->fs);
    int err = read_side(&from, ino, &sides->from);
    if (!err)
        err = read_side(&to, ino, &sides->to);
    return err ? err : read_side(&now, ino, &sides->now);
}

static struct undo_step *find_step(const struct undo *undo, uint64_t ino)
{
    return undo->steps.count ? bsearch(&ino, undo->steps.at, undo->steps.count,
                                       sizeof(*undo->steps.at), array_compare_numbers)
                             : NULL;
}

struct undo_step *undo_chosen(const struct undo *undo, uint64_t ino)
{
    struct undo_step *step = find_step(undo, ino);
    return step && step->is_chosen ? step : NULL;
}

/* 1 if one of the inode's names lies within one of the paths, 0 if not. */
static int is_within_paths(const struct undo *undo, struct overlay sees, uint64_t ino)
{
    static const struct onlooker all_seeing = {.sees_all = true};
    struct entry link;
    int result;
    for (uint64_t position = 0; !(result = link_seek(&sees, ino, &position, &link));) {
        char *path = path_as_seen(undo->view->fs, &sees, &all_seeing, link.dir, link.name, NULL);
        for (size_t i = 0; path && !result && i < undo->paths.count; i++)
            result = path_is_within(path, undo->paths.at[i]);
        free(path);
        if (result || !path)
            return path ? 1 : -EIO;
    }
    return result == -ENOENT ? 0 : result;
}

static int is_asked_for(const struct undo *undo, uint64_t ino)
{
    int result = !undo->paths.count;
    for (size_t i = 0; !result && i < undo->paths.count; i++)
        result = !strcmp(undo->paths.at[i], ".");
    if (!result)
        result = is_within_paths(undo, undo_from(undo), ino);
    if (!result)
        result = is_within_paths(undo, undo_to(undo), ino);
    return result ? result : is_within_paths(undo, fs_committed(undo->view->fs), ino);
}

static int add_step(struct undo *undo, uint64_t ino)
{
    struct undo_sides sides;
    int result = undo_read_sides(undo, ino, &sides);
    if (!result && sides.from.nlink && sides.to.nlink)
        result = version_compare(undo->view->fs->seed, &undo->from.tree, &sides.from,
                                 &undo->to.tree, &sides.to);
    if (result < 0)
        return result;
    struct undo_step step = {ino, (unsigned)result, .comes = !sides.from.nlink && sides.to.nlink,
                             .goes = sides.from.nlink && !sides.to.nlink};
    if (!step.aspects && !step.comes && !step.goes)
        return 0;
    result = is_asked_for(undo, ino);
    step.is_chosen = result > 0;
    return result < 0 ? result : array_push(&undo->steps, step);
}

typedef ARRAY(uint64_t) ino_list;

static int choose(struct undo_step *step, ino_list *unexamined)
{
    if (!step || step->is_chosen)
        return 0;
    step->is_chosen = true;
    return array_push(unexamined, step->ino);
}

/* A name needs its directory back, and whatever took its place to leave. */
static int choose_for_names(struct undo *undo, uint64_t ino, ino_list *unexamined)
{
    struct overlay from = undo_from(undo);
    struct overlay to = undo_to(undo);
    struct entry link;
    int err;
    for (uint64_t position = 0;
         !(err = version_next_own_link(&to, &from, ino, &position, &link));) {
        struct undo_step *dir = find_step(undo, link.dir);
        struct place place;
        if (dir && dir->comes)
            err = choose(dir, unexamined);
        else if (!(err = place_find_in(&from, undo->view->fs->seed, link.dir, link.name, &place)) &&
                 place.exists)
            err = choose(find_step(undo, place.inode.ino), unexamined);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int choose_what_is_needed(struct undo *undo)
{
    ino_list unexamined = {0};
    int err = 0;
    for (size_t i = 0; !err && i < undo->steps.count; i++)
        if (undo->steps.at[i].is_chosen)
            err = array_push(&unexamined, undo->steps.at[i].ino);
    if (!err && !unexamined.count)
        err = -ENODATA;
    while (!err && unexamined.count)
        err = choose_for_names(undo, unexamined.at[--unexamined.count], &unexamined);
    array_free(&unexamined);
    return err;
}

int undo_plan_next(struct undo *undo)
{
    int err = tree_seek_difference_until(&undo->from.tree, &undo->to.tree, &undo->next,
                                         item_last(INO_LIMIT - 2, ITEM_MAP));
    if (!err) {
        uint64_t ino = key_ino(undo->next);
        undo->next = item_key(ino + 1, 0, 0);
        return add_step(undo, ino);
    }
    if (err != -ENOENT || !undo->paths.count)
        return err;
    err = choose_what_is_needed(undo);
    return err ? err : -ENOENT;
}
