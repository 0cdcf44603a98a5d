/* The steps of a replay, forwards and backwards. */
#include "fs/records/inode.h"
#include "fs/replay/replay.h"

/*
 * A part that was done earlier may have put a name into the twin of its directory. The step then
 * takes the name from there.
 */
static int resume(struct replay *replay, const struct inode_change *change,
                  struct replay_step *step)
{
    struct overlay now = replay_now(replay);
    const struct entry *names[] = {change->lost, change->gained};
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        struct place place;
        int err = names[i] ? replay_has_link(replay, &now, names[i]) : 0;
        if (!err && names[i])
            err = replay_look_by_path(replay, &now, i ? &replay->to : &replay->from, names[i], NULL,
                                      &place);
        if (err)
            return MIN(err, 0);
        if (names[i] && place.exists && place.inode.ino == step->ino)
            step->lost = replay_link_of(replay, &place.entry);
    }
    return 0;
}

/* `git status` replaces the index without changing what is staged, so that is no later work. */
static int follow_refreshes(struct replay *replay, const struct inode_change *change,
                            struct replay_step *step)
{
    struct overlay now = replay_now(replay);
    struct place place;
    if (!change->lost || change->gained || strcmp(change->lost->name, GIT_INDEX) != 0)
        return 0;
    int err = replay_look(replay, &now, change->lost, &place);
    step->is_refreshed = !err && place.exists && place.inode.ino != step->ino &&
                         inode_lineage(&place.inode) == inode_lineage(change->inode);
    if (step->is_refreshed)
        step->ino = step->source = place.inode.ino;
    return err;
}

static bool is_spared(const struct replay *replay, uint64_t ino)
{
    return replay->spared.count && bsearch(&ino, replay->spared.at, replay->spared.count,
                                           sizeof(ino), array_compare_numbers);
}

static int add_step(void *context, const struct inode_change *change)
{
    struct replay *replay = context;
    int asked = replay->selection.paths.count ? replay_is_asked_for(replay, change) : 1;
    struct replay_step step = {
        .ino = change->inode->ino,
        .lost = change->lost ? replay_link_of(replay, change->lost) : NO_LINK,
        .source = change->inode->ino,
        .gained = change->gained ? replay_link_of(replay, change->gained) : NO_LINK,
        .dir = change->gained ? change->gained->dir : 0,
        .aspects = (uint8_t)change->aspects,
        .is_dir = S_ISDIR(change->inode->mode),
        .is_chosen = asked > 0 && !is_spared(replay, change->inode->ino),
    };
    int err = MIN(asked, 0);
    if (!err && replay->is_resumed && !replay->is_forced)
        err = resume(replay, change, &step);
    if (!err && replay->is_undo && !replay->is_forced)
        err = follow_refreshes(replay, change, &step);
    return err ? err : array_push(&replay->steps, step);
}

static int note_times(struct replay *replay, uint64_t ino)
{
    struct inode from;
    struct inode to;
    int err = replay_read(&replay->from, ino, &from);
    if (err || (err = replay_read(&replay->to, ino, &to)) || !to.nlink)
        return err;
    bool is_due = replay->keeps_times ? !is_spared(replay, ino)
                                      : S_ISDIR(from.mode) && !time_equal(from.mtime, to.mtime);
    return is_due ? array_push(&replay->timed, ino) : 0;
}

int replay_plan_next(struct replay *replay)
{
    replay->planned++;
    int err = version_seek_changed(&replay->from, &replay->to, &replay->planned);
    if (err == -ENOENT && replay->is_undo)
        replay_sort(replay);
    if (!err)
        err = version_each_change(replay->view->fs->seed, &replay->from, &replay->to,
                                  replay->planned, add_step, replay);
    return err || replay->is_undo ? err : note_times(replay, replay->planned);
}

/* A chosen name that goes into the twin of its directory has still to be moved there. */
static int invert(const struct replay *replay, struct replay_step *step)
{
    struct entry link = {step->dir};
    if (step->is_chosen) {
        int err = step_gains(step) ? replay_gained_name(replay, step, &link) : 0;
        step->is_chosen = !err && step_gains(step) && replay_link_of(replay, &link) != step->gained;
        step->lost = step->gained;
        return err;
    }
    int err = step_loses(step) ? replay_lost_name(replay, step, &link) : 0;
    *step = (struct replay_step){step->ino, step->gained,  step->ino,    step->lost,
                                 link.dir,  step->aspects, step->is_dir, .is_chosen = true};
    return err;
}

int replay_invert(struct replay *replay)
{
    int err = 0;
    for (size_t i = 0; !err && i < replay->steps.count; i++)
        err = invert(replay, &replay->steps.at[i]);
    replay_sort(replay);
    replay->selection.excepts = !replay->selection.excepts;
    return err;
}
