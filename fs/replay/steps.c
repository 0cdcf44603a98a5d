#include "fs/replay/steps.h"

#include <stdio.h>

#include "fs/records/entry.h"
#include "fs/records/inode.h"

static int by_inode_and_name(const void *a, const void *b)
{
    const struct replay_step *left = a;
    const struct replay_step *right = b;
    int order = array_compare_numbers(&left->ino, &right->ino);
    order = order ? order : array_compare_numbers(&left->lost, &right->lost);
    return order ? order : array_compare_numbers(&left->gained, &right->gained);
}

static int compare_and_breathe(const void *a, const void *b, void *store)
{
    breath_offer(store);
    return by_inode_and_name(a, b);
}

void replay_sort(struct replay *replay)
{
    if (replay->steps.count)
        qsort_r(replay->steps.at, replay->steps.count, sizeof(*replay->steps.at),
                compare_and_breathe, replay->view->fs->store);
}

/* The first step of the inode that does not come before these names. */
static struct replay_step *seek(const struct replay *replay, uint64_t ino, uint64_t lost,
                                uint64_t gained)
{
    const struct replay_step wanted = {ino, lost, .gained = gained};
    size_t low = 0;
    for (size_t high = replay->steps.count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (by_inode_and_name(&replay->steps.at[middle], &wanted) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low < replay->steps.count && replay->steps.at[low].ino == ino ? &replay->steps.at[low]
                                                                         : NULL;
}

struct replay_step *replay_first_step(const struct replay *replay, uint64_t ino)
{
    return seek(replay, ino, 0, 0);
}

struct replay_step *replay_next_step(const struct replay *replay, struct replay_step *step)
{
    return step + 1 < replay->steps.at + replay->steps.count && step[1].ino == step->ino ? step + 1
                                                                                         : NULL;
}

struct replay_step *replay_step_taking(const struct replay *replay, const struct entry *link)
{
    uint64_t lost = replay_link_of(replay, link);
    struct replay_step *step = seek(replay, link->ino, lost, 0);
    return step && step->lost == lost ? step : NULL;
}

struct replay_step *replay_step_giving(const struct replay *replay, const struct entry *link)
{
    uint64_t gained = replay_link_of(replay, link);
    replay_each_step (step, replay, link->ino)
        if (step->gained == gained)
            return step;
    return NULL;
}

struct replay_step *replay_step_altering(const struct replay *replay, uint64_t ino)
{
    return seek(replay, ino, NO_LINK, NO_LINK);
}

/* A link's key is a hash of its value, so any version that has the key will do. */
static int read_link(const struct replay *replay, uint64_t ino, uint64_t minor, bool is_gained,
                     struct entry *link)
{
    struct overlay now = replay_now(replay);
    const struct overlay *versions[] = {is_gained ? &replay->to : &now, &replay->from};
    struct item item;
    int err = -ENOENT;
    for (size_t i = 0; err == -ENOENT && i < COUNT_OF(versions); i++)
        err = overlay_get(versions[i], item_key(ino, ITEM_LINK, minor), &item);
    if (err)
        return err == -ENOENT ? -EIO : err;
    return link_decode(&item, link);
}

int replay_lost_name(const struct replay *replay, const struct replay_step *step,
                     struct entry *link)
{
    return read_link(replay, step->ino, step->lost, false, link);
}

int replay_gained_name(const struct replay *replay, const struct replay_step *step,
                       struct entry *link)
{
    int err = read_link(replay, step->source, step->gained, true, link);
    link->dir = step->dir;
    link->ino = step->ino;
    return err;
}

int replay_has_link(const struct replay *replay, const struct overlay *sees,
                    const struct entry *link)
{
    struct item item;
    int err =
        overlay_get(sees, item_key(link->ino, ITEM_LINK, replay_link_of(replay, link)), &item);
    return err == -ENOENT ? 0 : (err ? err : 1);
}

static int look(const struct replay *replay, const struct overlay *sees, uint64_t dir,
                const char *name, struct place *place)
{
    int err = dir ? place_find_in(sees, replay->view->fs->seed, dir, name, place) : -ESTALE;
    place->exists = !err && place->exists;
    return err == -ESTALE || err == -ENOTDIR ? 0 : err;
}

int replay_look(const struct replay *replay, const struct overlay *sees, const struct entry *link,
                struct place *place)
{
    return look(replay, sees, link->dir, link->name, place);
}

int replay_look_by_path(const struct replay *replay, const struct overlay *sees,
                        const struct overlay *version, const struct entry *link,
                        struct last_lookup *last, struct place *place)
{
    if (last && last->dir == link->dir)
        return look(replay, sees, last->found, link->name, place);
    struct inode dir;
    int has_dir = version_has(version, link->dir, &dir);
    char *path = has_dir > 0 ? path_in_full(replay->view->fs, version, link->dir, NULL) : NULL;
    struct reach reach;
    int err = path ? path_follow(replay->view->fs, sees, path, &reach) : (has_dir ? -EIO : 0);
    uint64_t found = path && !err && !*reach.rest ? reach.inode.ino : 0;
    free(path);
    if (!err && last)
        *last = (struct last_lookup){link->dir, found};
    return err ? err : look(replay, sees, found, link->name, place);
}

int replay_find_twin(const struct replay *replay, uint64_t dir, uint64_t *twin)
{
    ARRAY(struct entry) replaced = {0};
    struct ascent ascent = ascent_from(dir);
    struct inode inode;
    struct entry link;
    int result;
    while (!(result = version_has(&replay->to, ascent.ino, &inode)) &&
           !(result = ascend(&replay->from, &ascent, &link)) &&
           !(result = array_push(&replaced, link)))
        continue;
    *twin = result > 0 ? ascent.ino : 0;
    while (result >= 0 && *twin && replaced.count) {
        struct place place;
        result = look(replay, &replay->to, *twin, replaced.at[--replaced.count].name, &place);
        bool is_new = !result && place.exists && S_ISDIR(place.inode.mode) &&
                      !(result = version_has(&replay->from, place.inode.ino, &inode));
        *twin = is_new ? place.inode.ino : 0;
    }
    array_free(&replaced);
    return result == -ENOENT ? 0 : MIN(result, 0);
}

int replay_each_companion(const struct entry *link,
                          int (*visit)(void *context, const struct entry *link), void *context)
{
    static const char *const suffixes[] = {"-wal", "-shm", "-journal", ""};
    size_t length = strlen(link->name);
    size_t own = 0;
    while (length <= strlen(suffixes[own]) ||
           strcmp(link->name + length - strlen(suffixes[own]), suffixes[own]) != 0)
        own++;
    struct entry other = {link->dir};
    int stem = (int)(length - strlen(suffixes[own]));
    int err = 0;
    for (size_t i = 0; !err && i < COUNT_OF(suffixes); i++) {
        int size =
            snprintf(other.name, sizeof(other.name), "%.*s%s", stem, link->name, suffixes[i]);
        if (i != own && size <= NAME_MAX && name_is_valid(other.name))
            err = visit(context, &other);
    }
    return err;
}

int replay_read(const struct overlay *sees, uint64_t ino, struct inode *inode)
{
    int has = version_has(sees, ino, inode);
    if (has <= 0)
        *inode = (struct inode){.ino = ino};
    return MIN(has, 0);
}

/* The time that a partial commit has given a file is no later work: see times.c. */
int replay_compare_later(const struct replay *replay, const struct inode *from,
                         const struct inode *now)
{
    struct overlay present = replay_now(replay);
    int later = version_compare(replay->view->fs->seed, &replay->from, from, &present, now);
    return later > 0 && time_equal(now->mtime, from->ctime) ? later & ~ASPECT_MTIME : later;
}

int replay_lists(struct replay *replay, uint64_t ino)
{
    const struct overlay versions[] = {replay->from, replay->to, replay_now(replay)};
    int result = 0;
    for (size_t i = 0; !result && i < COUNT_OF(versions); i++)
        result = selection_lists_inode(&replay->selection, replay->view->fs, &versions[i], ino);
    return result;
}

/* An undo says what the file is called now, and a commit what its transaction called the file. */
static char *path_for(const struct replay *replay, const struct onlooker *who, uint64_t ino,
                      const char *name)
{
    struct overlay now = replay_now(replay);
    const struct overlay *versions[] = {replay->is_undo ? &now : &replay->from, &replay->from, &now,
                                        &replay->to};
    char *path = NULL;
    for (size_t i = 0; !path && i < COUNT_OF(versions); i++)
        path = path_as_seen(replay->view->fs, versions[i], who, ino, name, NULL);
    return path;
}

/* The paths are all of one kind, that of the first. */
void replay_refuse(struct replay *replay, int refusal, uint64_t ino, const char *name)
{
    struct txn *txn = replay->view->txn;
    struct onlooker owner = onlooker_of(txn);
    if (replay->refusal && replay->refusal != refusal)
        return;
    replay->refusal = refusal;
    if (txn->doom.full.paths.count < TXN_CONFLICTS_MAX)
        txn_blame_path(txn, replay->rival,
                       path_for(replay, &(struct onlooker){.sees_all = true}, ino, name),
                       path_for(replay, &owner, ino, name));
}
