/* Which inodes a replay is about. */
#include "fs/ops/replay.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/views/path.h"

static int read_side(const struct overlay *sees, uint64_t ino, struct inode *inode)
{
    int has = version_has(sees, ino, inode);
    if (has <= 0)
        *inode = (struct inode){.ino = ino};
    return MIN(has, 0);
}

int replay_read_sides(const struct replay *replay, uint64_t ino, struct replay_sides *sides)
{
    struct overlay now = replay_now(replay);
    int err = read_side(&replay->from, ino, &sides->from);
    if (!err)
        err = read_side(&replay->to, ino, &sides->to);
    return err ? err : read_side(&now, ino, &sides->now);
}

struct replay_step *replay_find(const struct replay *replay, uint64_t ino)
{
    return replay->steps.count ? bsearch(&ino, replay->steps.at, replay->steps.count,
                                         sizeof(*replay->steps.at), array_compare_numbers)
                               : NULL;
}

struct replay_step *replay_chosen(const struct replay *replay, uint64_t ino)
{
    struct replay_step *step = replay_find(replay, ino);
    return step && step->is_chosen ? step : NULL;
}

int replay_lists(struct replay *replay, uint64_t ino)
{
    const struct overlay versions[] = {replay->from, replay->to, replay_now(replay)};
    int result = 0;
    for (size_t i = 0; !result && i < COUNT_OF(versions); i++)
        result = selection_lists_inode(&replay->selection, replay->view->fs, &versions[i], ino);
    return result;
}

static int is_asked_for(struct replay *replay, uint64_t ino)
{
    int listed = replay_lists(replay, ino);
    if (listed < 0 || !replay->selection.paths.count)
        return listed < 0 ? listed : 1;
    return listed != replay->selection.excepts;
}

static int measure(const struct replay *replay, struct replay_step *step,
                   struct replay_sides *sides)
{
    int result = replay_read_sides(replay, step->ino, sides);
    if (!result && sides->from.nlink && sides->to.nlink)
        result = version_compare(replay->view->fs->seed, &replay->from, &sides->from, &replay->to,
                                 &sides->to);
    if (result < 0)
        return result;
    step->aspects = (unsigned)result;
    step->comes = !sides->from.nlink && sides->to.nlink;
    step->goes = sides->from.nlink && !sides->to.nlink;
    return 0;
}

static int add_step(struct replay *replay, uint64_t ino)
{
    struct replay_step step = {ino};
    struct replay_sides sides;
    int err = measure(replay, &step, &sides);
    bool is_step = step.aspects || replay_moves(&step);
    bool is_timed = !err && replay->keeps_times && S_ISDIR(sides.from.mode) && sides.to.nlink &&
                    !time_equal(sides.from.mtime, sides.to.mtime);
    int asked = !err && (is_step || is_timed) ? is_asked_for(replay, ino) : err;
    step.is_chosen = asked > 0;
    err = MIN(asked, 0);
    if (!err && is_timed && step.is_chosen)
        err = array_push(&replay->timed_dirs, ino);
    return err || !is_step ? err : array_push(&replay->steps, step);
}

struct closure {
    struct replay *replay;
    ARRAY(uint64_t) unexamined;
};

/* What has not changed has a step only once it is in the way, or is missing. */
static int overrule(struct replay *replay, uint64_t ino, struct replay_step **found)
{
    struct replay_step step = {ino};
    struct replay_sides sides;
    int err = measure(replay, &step, &sides);
    if (err || !replay_moves(&step) || (*found && replay_moves(*found)))
        return err;
    step.aspects = (step.aspects & ASPECT_NAMES) | (*found ? (*found)->aspects : 0);
    if (!*found) {
        if (array_push(&replay->steps, step))
            return -ENOMEM;
        *found = &replay->steps.at[replay->steps.count - 1];
        for (; *found > replay->steps.at && (*found)[-1].ino > ino; --*found)
            **found = (*found)[-1];
    }
    **found = step;
    return 0;
}

static int choose(struct closure *closure, uint64_t ino)
{
    struct replay_step *step = replay_find(closure->replay, ino);
    int err = closure->replay->overrules ? overrule(closure->replay, ino, &step) : 0;
    if (err || !step || step->is_chosen)
        return err;
    step->is_chosen = true;
    return array_push(&closure->unexamined, ino);
}

/* A name needs its directory back, and whatever took its place to leave. */
static int choose_for_names(struct closure *closure, uint64_t ino)
{
    const struct replay *replay = closure->replay;
    struct entry link;
    int err;
    for (uint64_t position = 0;
         !(err = version_next_own_link(&replay->to, &replay->from, ino, &position, &link));) {
        struct inode dir;
        struct place place;
        int has_dir = version_has(&replay->from, link.dir, &dir);
        if (has_dir <= 0)
            err = has_dir ? has_dir : choose(closure, link.dir);
        else if (!(err = place_find_in(&replay->from, replay->view->fs->seed, link.dir, link.name,
                                       &place)) &&
                 place.exists)
            err = choose(closure, place.inode.ino);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int choose_contents(struct closure *closure, uint64_t dir)
{
    struct entry entry;
    int err;
    for (uint64_t position = 0;
         !(err = entry_seek(&closure->replay->from, dir, position, UINT64_MAX, &entry)) &&
         !(err = choose(closure, entry.ino));)
        position = entry.position + 1;
    return err == -ENOENT ? 0 : err;
}

/* A directory stays for the sake of what is to stay in it. */
static int spare_directories(struct closure *closure, uint64_t ino)
{
    const struct replay *replay = closure->replay;
    struct entry link;
    int err;
    for (uint64_t position = 0; !(err = link_seek(&replay->from, ino, &position, &link));) {
        struct replay_step *dir = replay_chosen(replay, link.dir);
        if (!dir || !dir->goes)
            continue;
        dir->is_chosen = false;
        if (array_push(&closure->unexamined, link.dir))
            return -ENOMEM;
    }
    return err == -ENOENT ? 0 : err;
}

/* Goes up to where the directory will be after the steps that are chosen so far. */
static int ascend_afterwards(const struct replay *replay, uint64_t *dir)
{
    const struct replay_step *step = replay_chosen(replay, *dir);
    struct entry link;
    uint64_t position = 0;
    int err =
        link_seek(step && replay_moves(step) ? &replay->to : &replay->from, *dir, &position, &link);
    *dir = err ? 0 : link.dir;
    return err;
}

/* 1 if so. The way up may also end in a ring of others, which is found as in Brent's method. */
static int would_hold_itself(const struct replay *replay, uint64_t ino)
{
    uint64_t at = ino;
    uint64_t mark = ino;
    int err;
    for (uint64_t hops = 1; !(err = ascend_afterwards(replay, &at)) && at != ino && at != mark;
         hops++)
        mark = hops & (hops - 1) ? mark : at;
    return err && err != -ENOENT ? err : at == ino;
}

/* A directory that moves into one that is now below it needs that one to move out. */
static int choose_way_out(struct closure *closure, uint64_t ino)
{
    const struct replay *replay = closure->replay;
    int result = would_hold_itself(replay, ino);
    size_t before = closure->unexamined.count;
    for (uint64_t at = ino; result > 0 && !ascend_afterwards(replay, &at) && at != ino;) {
        const struct replay_step *step = replay_find(replay, at);
        int err = replay->overrules || (step && replay_moves(step)) ? choose(closure, at) : 0;
        if (err || closure->unexamined.count > before)
            return err ? err : array_push(&closure->unexamined, ino);
    }
    return MIN(result, 0);
}

static int choose_for(struct closure *closure, uint64_t ino)
{
    if (replay_find(closure->replay, ino)->goes)
        return choose_contents(closure, ino);
    struct inode inode;
    int err = choose_for_names(closure, ino);
    if (!err)
        err = read_side(&closure->replay->to, ino, &inode);
    return err || !S_ISDIR(inode.mode) ? err : choose_way_out(closure, ino);
}

/* Starts from the steps that move something and are, or are not, chosen. */
static int close_over(struct replay *replay, bool chosen,
                      int (*examine)(struct closure *closure, uint64_t ino))
{
    struct closure closure = {replay};
    int err = 0;
    for (size_t i = 0; !err && i < replay->steps.count; i++)
        if (replay->steps.at[i].is_chosen == chosen && replay_moves(&replay->steps.at[i]))
            err = array_push(&closure.unexamined, replay->steps.at[i].ino);
    while (!err && closure.unexamined.count)
        err = examine(&closure, closure.unexamined.at[--closure.unexamined.count]);
    array_free(&closure.unexamined);
    return err;
}

static int choose_what_is_needed(struct replay *replay)
{
    int err = replay->selection.excepts ? close_over(replay, false, spare_directories) : 0;
    if (!err)
        err = close_over(replay, true, choose_for);
    bool any = false;
    for (size_t i = 0; i < replay->steps.count; i++) {
        any |= replay->steps.at[i].is_chosen;
        replay->leaves_some |= !replay->steps.at[i].is_chosen;
    }
    return err || any || replay->selection.excepts ? err : -ENODATA;
}

int replay_plan_next(struct replay *replay)
{
    replay->planned++;
    int err = version_seek_changed(&replay->from, &replay->to, &replay->planned);
    if (!err)
        return add_step(replay, replay->planned);
    if (err != -ENOENT || !replay->selection.paths.count)
        return err;
    err = choose_what_is_needed(replay);
    return err ? err : -ENOENT;
}

int replay_overrule(struct replay *replay)
{
    size_t kept = 0;
    replay->from = replay_now(replay);
    replay->overrules = true;
    for (size_t i = 0; i < replay->steps.count; i++) {
        struct replay_step step = replay->steps.at[i];
        struct replay_sides sides;
        unsigned changed = step.comes ? ~0U : step.aspects;
        int err = step.is_chosen ? measure(replay, &step, &sides) : 0;
        if (err)
            return err;
        step.aspects &= changed;
        if (step.is_chosen && (step.aspects || replay_moves(&step)))
            replay->steps.at[kept++] = step;
    }
    replay->steps.count = kept;
    return close_over(replay, true, choose_for);
}
