/*
 * Forcing a replay: planning its chosen steps anew, from the present tree, by their paths.
 *
 * A file that still has just the paths that it had keeps its steps. For any other, whatever has an
 * old path loses that one name, and each new path gets the file as `to` has it: as a copy, if the
 * file itself lives on elsewhere. A directory is whichever one has its path. Nothing else is taken
 * away, so the check still refuses to remove a directory with other things in it.
 */
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/replay/replay.h"

/* Which directory of the present tree, or which new one, stands for one of `to`. */
struct stand_in {
    struct table_link link;
    uint64_t ino;
};

struct forcing {
    struct replay *planned;
    struct replay forced; /* only for its steps */
    struct replay taking; /* likewise: a sorted copy of those that take names, once all are known */
    struct overlay present;
    struct table stand_ins;
    uid_t caller;
};

static int add(struct forcing *f, struct replay_step step)
{
    step.is_chosen = true;
    return array_push(&f->forced.steps, step);
}

static int clash(struct forcing *f, uint64_t ino)
{
    replay_refuse(f->planned, -EDEADLK, ino, NULL);
    return 0;
}

/* Unless it is to go already. A step may be added twice, and is then dropped at the end. */
static int displace(struct forcing *f, const struct place *place)
{
    if (!place->exists || replay_step_taking(&f->taking, &place->entry))
        return 0;
    return add(f, (struct replay_step){place->inode.ino, replay_link_of(f->planned, &place->entry),
                                       place->inode.ino, NO_LINK,
                                       .is_dir = S_ISDIR(place->inode.mode)});
}

static int look_at_old_path(struct forcing *f, const struct entry *link, struct place *place)
{
    struct replay *planned = f->planned;
    return replay_look_by_path(planned, &f->present, &planned->from, link, &planned->of_from,
                               place);
}

/* 1 if the file has the same paths as in `from`, which may be none; 0 if not. */
static int is_in_place(struct forcing *f, uint64_t ino)
{
    struct entry link;
    struct place place;
    int err = version_items_differ(&f->planned->from, &f->present, ino, ITEM_LINK, ITEM_LINK);
    if (err)
        return MIN(err, 0);
    for (uint64_t position = 0; !(err = link_seek(&f->planned->from, ino, &position, &link)) &&
                                !(err = look_at_old_path(f, &link, &place));)
        if (!place.exists || place.inode.ino != ino)
            return 0;
    return err == -ENOENT ? 1 : err;
}

static int read_old_link(const struct forcing *f, const struct replay_step *step,
                         struct entry *link)
{
    uint64_t position = step->lost;
    return link_seek(&f->planned->from, step->ino, &position, link);
}

/* Taking names. */

static int remember(struct forcing *f, uint64_t dir, uint64_t ino)
{
    struct stand_in *stand_in = malloc(sizeof(*stand_in));
    if (!stand_in)
        return -ENOMEM;
    stand_in->ino = ino;
    table_insert(&f->stand_ins, &stand_in->link, hash_number(dir));
    return 0;
}

static uint64_t recall(const struct forcing *f, uint64_t dir)
{
    struct table_link *link = table_find(&f->stand_ins, hash_number(dir));
    return link ? container_of(link, struct stand_in, link)->ino : dir == ROOT_INO;
}

static int take_from_dir(struct forcing *f, const struct replay_step *step,
                         const struct place *place)
{
    bool is_dir = place->exists && S_ISDIR(place->inode.mode);
    struct entry link;
    if (step_gains(step) && !replay_gained_name(f->planned, step, &link) &&
        replay_has_link(f->planned, &f->present, &link) > 0)
        return remember(f, step->ino, step->ino);
    if (step_gains(step)) {
        struct replay_step move = *step;
        move.ino = place->inode.ino;
        move.lost = replay_link_of(f->planned, &place->entry);
        int err = is_dir ? add(f, move) : clash(f, step->ino);
        return err || !is_dir ? err : remember(f, step->ino, move.ino);
    }
    uint64_t twin;
    int err = replay_find_twin(f->planned, step->ino, &twin);
    bool is_replaced = twin && step_is_chosen(replay_first_step(f->planned, twin));
    return err || (is_dir && is_replaced) ? err : displace(f, place);
}

static int take_name(struct forcing *f, const struct replay_step *step)
{
    struct entry link;
    struct place place = {0};
    int result = read_old_link(f, step, &link);
    if (result || (result = look_at_old_path(f, &link, &place)))
        return result;
    if (step->is_dir)
        return take_from_dir(f, step, &place);
    result = step_gains(step) ? is_in_place(f, step->ino) : 0;
    if (result < 0)
        return result;
    return result ? add(f, *step) : displace(f, &place);
}

/* Giving names. */

/* The number under which the source comes back. Only its owner could make it anew by hand. */
static int number_for(struct forcing *f, uint64_t source, uint64_t *ino)
{
    struct inode inode;
    int is_there = version_has(&f->present, source, &inode);
    int is_old = is_there < 0 ? is_there : version_has(&f->planned->from, source, &inode);
    int err = is_old < 0 ? is_old : inode_read(&f->planned->to, source, &inode);
    if (!err && (is_there || is_old) && f->caller != 0 && f->caller != inode.uid)
        replay_refuse(f->planned, -EACCES, source, NULL);
    *ino = is_there ? f->planned->view->fs->store->next_id++ : source;
    return err;
}

static struct replay_step giving(const struct forcing *f, uint64_t ino, const struct entry *link,
                                 uint64_t dir, bool is_dir)
{
    return (struct replay_step){ino, NO_LINK,         link->ino, replay_link_of(f->planned, link),
                                dir, .is_dir = is_dir};
}

static int look_in(struct forcing *f, uint64_t dir, const struct entry *link, struct place *place)
{
    struct entry there = *link;
    there.dir = dir;
    return replay_look(f->planned, &f->present, &there, place);
}

/* Its parent has a stand-in already. Only a directory whose own path was listed displaces a file.
 */
static int find_stand_in(struct forcing *f, const struct entry *link)
{
    uint64_t parent = recall(f, link->dir);
    uint64_t ino;
    struct place place;
    int err = look_in(f, parent, link, &place);
    if (err)
        return err;
    if (place.exists && S_ISDIR(place.inode.mode) && !replay_step_taking(&f->taking, &place.entry))
        return remember(f, link->ino, place.inode.ino);
    if (step_is_chosen(replay_step_giving(f->planned, link)))
        err = displace(f, &place);
    if (err || (err = number_for(f, link->ino, &ino)) ||
        (err = add(f, giving(f, ino, link, parent, true))))
        return err;
    return remember(f, link->ino, ino);
}

/* For a directory of `to`, and for those above it that have none yet. */
static int stand_in_for(struct forcing *f, uint64_t dir, uint64_t *ino)
{
    ARRAY(struct entry) way = {0};
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    int err = 0;
    while (!err && !recall(f, ascent.ino) && !(err = ascend(&f->planned->to, &ascent, &link)))
        err = array_push(&way, link);
    while (!err && way.count)
        err = find_stand_in(f, &way.at[--way.count]);
    array_free(&way);
    *ino = recall(f, dir);
    return err;
}

/* Finds the directory for a name of `to`, and clears the place. */
static int make_way(struct forcing *f, const struct entry *link, uint64_t *dir)
{
    struct place place;
    int err = stand_in_for(f, link->dir, dir);
    if (err || (err = look_in(f, *dir, link, &place)))
        return err;
    return displace(f, &place);
}

static int aim_rename(struct forcing *f, size_t index)
{
    struct replay_step step = f->forced.steps.at[index];
    uint64_t position = step.gained;
    struct entry link;
    int err = link_seek(&f->planned->to, step.source, &position, &link);
    if (!err && !(err = make_way(f, &link, &step.dir)))
        f->forced.steps.at[index] = step;
    return err;
}

static int alter(struct forcing *f, uint64_t ino, uint64_t source, unsigned aspects)
{
    struct replay *planned = f->planned;
    struct inode now;
    struct inode to;
    int result = replay_read(&f->present, ino, &now);
    if (result || !now.nlink || (result = inode_read(&planned->to, source, &to)))
        return result;
    if (ino == source)
        result = version_compare(planned->view->fs->seed, &f->present, &now, &planned->to, &to);
    else
        result = (now.mode != to.mode ? ASPECT_MODE : 0) |
                 (now.uid != to.uid || now.gid != to.gid ? ASPECT_OWNER : 0) |
                 ((now.flags | to.flags) & INODE_HAS_XATTRS ? ASPECT_XATTRS : 0);
    aspects &= (unsigned)result;
    if (result < 0 || !aspects)
        return MIN(result, 0);
    if (ino != source && (result & ASPECT_XATTRS)) /* its mode and its ACL would disagree */
        return clash(f, source);
    return add(f, (struct replay_step){ino, NO_LINK, source, NO_LINK, .aspects = (uint8_t)aspects,
                                       .is_dir = S_ISDIR(to.mode)});
}

static int give_to_dir(struct forcing *f, const struct replay_step *step)
{
    uint64_t ino;
    int err = step_loses(step) ? 0 : stand_in_for(f, step->ino, &ino);
    if (err || step_loses(step))
        return err;
    return alter(f, ino, step->ino, step->aspects ? step->aspects : ASPECT_MODE | ASPECT_OWNER);
}

/* Whether the file is to get this name of `to`. A copy gets all that were listed as modified. */
static bool is_due(const struct forcing *f, const struct entry *link, bool is_copy)
{
    const struct replay_step *step = replay_step_giving(f->planned, link);
    if (step)
        return step->is_chosen && (is_copy || !step_loses(step));
    return is_copy && step_is_chosen(replay_step_altering(f->planned, link->ino));
}

/* 1 if the file is as it should be already, under the same paths; 0 if not. */
static int has_arrived(struct forcing *f, uint64_t ino)
{
    struct replay *planned = f->planned;
    struct inode now;
    struct inode to;
    struct entry link;
    struct place place;
    int result = replay_read(&f->present, ino, &now);
    if (result || (result = replay_read(&planned->to, ino, &to)) || !now.nlink || !to.nlink)
        return result;
    result = version_compare(planned->view->fs->seed, &f->present, &now, &planned->to, &to);
    if (result & ~ASPECT_MTIME)
        return MIN(result, 0);
    for (uint64_t position = 0; !link_seek(&planned->to, ino, &position, &link);)
        if (replay_look_by_path(planned, &f->present, &planned->to, &link, NULL, &place) ||
            !place.exists || place.inode.ino != ino || replay_step_taking(&f->taking, &place.entry))
            return 0;
    return 1;
}

static int give_to_file(struct forcing *f, uint64_t source)
{
    int arrived = f->planned->is_undo ? has_arrived(f, source) : 0;
    if (arrived)
        return MIN(arrived, 0);
    const struct replay_step *altering = replay_step_altering(f->planned, source);
    int in_place = is_in_place(f, source);
    uint64_t ino = in_place ? source : 0;
    int err = MIN(in_place, 0);
    if (!err && in_place && step_is_chosen(altering))
        err = alter(f, source, source, altering->aspects);
    struct entry link;
    for (uint64_t position = 0, dir;
         !err && !(err = link_seek(&f->planned->to, source, &position, &link));)
        if (is_due(f, &link, !in_place) && !(err = make_way(f, &link, &dir)) &&
            (ino || !(err = number_for(f, source, &ino))))
            err = add(f, giving(f, ino, &link, dir, false));
    return err == -ENOENT ? 0 : err;
}

static int take_names(struct forcing *f)
{
    const struct replay *planned = f->planned;
    int err = 0;
    for (size_t i = 0; !err && i < planned->steps.count; i++)
        if (planned->steps.at[i].is_chosen && step_loses(&planned->steps.at[i]))
            err = take_name(f, &planned->steps.at[i]);
    for (size_t i = 0; !err && i < f->forced.steps.count; i++)
        err = array_push(&f->taking.steps, f->forced.steps.at[i]);
    replay_sort(&f->taking);
    return err;
}

static int give_names(struct forcing *f)
{
    const struct replay *planned = f->planned;
    uint64_t done = 0;
    int err = 0;
    for (size_t i = 0; !err && i < f->taking.steps.count; i++)
        err = step_gains(&f->forced.steps.at[i]) ? aim_rename(f, i) : 0;
    for (size_t i = 0; !err && i < planned->steps.count; i++) {
        const struct replay_step *step = &planned->steps.at[i];
        if (step->is_chosen && step->is_dir)
            err = give_to_dir(f, step);
        else if (step->is_chosen && step->ino != done)
            err = give_to_file(f, done = step->ino);
    }
    return err;
}

static void drop_repeats(struct replay *replay)
{
    size_t kept = 0;
    replay_sort(replay);
    for (size_t i = 0; i < replay->steps.count; i++) {
        const struct replay_step *step = &replay->steps.at[i];
        if (!kept || !step_loses(step) || replay->steps.at[kept - 1].ino != step->ino ||
            replay->steps.at[kept - 1].lost != step->lost)
            replay->steps.at[kept++] = *step;
    }
    replay->steps.count = kept;
}

int replay_force(struct replay *replay, uid_t caller)
{
    struct forcing f = {
        replay, {replay->view}, {replay->view}, replay_now(replay), .caller = caller};
    int err = take_names(&f);
    if (!err && !replay->refusal)
        err = give_names(&f);
    table_each (link, &f.stand_ins) {
        table_remove(&f.stand_ins, link);
        free(container_of(link, struct stand_in, link));
    }
    table_clear(&f.stand_ins);
    array_free(&f.taking.steps);
    array_free(&replay->steps);
    if (replay->refusal)
        f.forced.steps.count = 0;
    memcpy(&replay->steps, &f.forced.steps, sizeof(replay->steps));
    drop_repeats(replay);
    replay->unforced = replay->from;
    replay->from = f.present;
    replay->of_from.dir = 0;
    replay->is_resumed = false;
    replay->timed.count = 0;
    return err == -ENOENT ? -EIO : err;
}
