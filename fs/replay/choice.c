/*
 * Which steps a selection asks for, and whether those alone leave each of their paths as the diff
 * showed it.
 */
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/replay/replay.h"
#include "fs/views/view.h"

/* Asking. */

static int lists(struct replay *replay, const struct overlay *sees, const struct entry *link)
{
    return link ? selection_lists_link(&replay->selection, replay->view->fs, sees, link) : 0;
}

static int lists_anywhere(struct replay *replay, const struct inode_change *change)
{
    const struct overlay versions[] = {replay->from, replay->to, replay_now(replay)};
    int result = change->aspects ? replay_lists(replay, change->inode->ino) : 0;
    for (size_t i = 0; !result && i < COUNT_OF(versions); i++)
        if (!(result = lists(replay, &versions[i], change->lost)))
            result = lists(replay, &versions[i], change->gained);
    return result;
}

/* Moving or removing a directory changes every path below it. */
static int carries_excepted(struct replay *replay, const struct inode_change *change)
{
    if (!S_ISDIR(change->inode->mode) || !change->lost)
        return 0;
    const struct overlay *versions[] = {&replay->from, &replay->to};
    int result = 0;
    for (size_t i = 0; !result && i < (change->gained ? 2 : 1); i++) {
        char *path = path_in_full(replay->view->fs, versions[i], change->inode->ino, NULL);
        result = path ? selection_reaches_below(&replay->selection, path) : -EIO;
        free(path);
    }
    return result;
}

static bool is_chosen_rename(const struct replay_step *step)
{
    return step->is_chosen && step_loses(step) && step_gains(step);
}

/* By the paths that the diff shows. A rename stands under both, and takes its file's edits along.
 */
static int lists_as_shown(struct replay *replay, const struct inode_change *change)
{
    uint64_t ino = change->inode->ino;
    bool is_answered = replay->selection.is_answers;
    if (change->aspects) {
        replay_each_step (step, replay, ino)
            if (is_chosen_rename(step))
                return 1;
        return selection_lists_inode(&replay->selection, replay->view->fs, &replay->to, ino);
    }
    int result = lists(replay, &replay->to, change->gained);
    if (!result && !(is_answered && change->gained))
        result = lists(replay, &replay->from, change->lost);
    if (!result && !is_answered && !change->gained) /* in a directory that moves to a listed path */
        result = lists(replay, &replay->to, change->lost);
    return result;
}

int replay_is_asked_for(struct replay *replay, const struct inode_change *change)
{
    if (!replay->selection.excepts)
        return replay->is_undo ? lists_anywhere(replay, change) : lists_as_shown(replay, change);
    int result = lists_anywhere(replay, change);
    result = result ? result : carries_excepted(replay, change);
    return result < 0 ? result : !result;
}

/* Adjusting. */

struct choice {
    struct replay *replay;
    struct overlay base; /* what the chosen steps are judged against */
    ARRAY(struct replay_step *) unexamined;
    bool chooses; /* whether this round adds steps to the choice, or takes them out */
    bool lacks_some, has_left_more;
};

static int need(struct choice *c, const struct overlay *sees, uint64_t ino, const char *name)
{
    struct view *view = c->replay->view;
    struct onlooker owner = onlooker_of(view->txn);
    c->lacks_some = true;
    if (c->replay->takes_what_it_can)
        return 0;
    return view_note_obstacle(view, path_as_seen(view->fs, sees, &owner, ino, name, NULL), 0);
}

/* By the path that the diff has for the step. */
static int need_step(struct choice *c, const struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct entry link;
    if (!step || step->is_chosen)
        return 0;
    if (step->aspects)
        return need(c, &c->base, step->ino, NULL);
    int err = step_gains(step) ? replay_gained_name(replay, step, &link)
                               : replay_lost_name(replay, step, &link);
    return err ? err : need(c, step_gains(step) ? &replay->to : &c->base, link.dir, link.name);
}

static int adjust(struct choice *c, struct replay_step *step)
{
    if (!step || step->is_chosen == c->chooses)
        return 0;
    step->is_chosen = c->chooses;
    return array_push(&c->unexamined, step);
}

static int adjust_at(struct choice *c, const struct overlay *sees, const struct entry *link)
{
    struct replay *replay = c->replay;
    struct place place;
    int err = replay_look(replay, sees, link, &place);
    if (err || !place.exists || !S_ISREG(place.inode.mode))
        return err;
    struct replay_step *steps[] = {replay_step_taking(replay, &place.entry),
                                   replay_step_giving(replay, &place.entry),
                                   replay_step_altering(replay, place.inode.ino)};
    for (size_t i = 0; !err && i < COUNT_OF(steps); i++)
        err = replay->selection.is_answers ? need_step(c, steps[i]) : adjust(c, steps[i]);
    return err;
}

static int adjust_companion(void *context, const struct entry *link)
{
    struct choice *c = context;
    int err = adjust_at(c, &c->replay->from, link);
    return err ? err : adjust_at(c, &c->replay->to, link);
}

/* The files of one database are chosen together, or left together. */
static int adjust_companions(struct choice *c, const struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct entry link;
    int err = 0;
    if (step->is_dir)
        return 0;
    if (step_loses(step) && !(err = replay_lost_name(replay, step, &link)))
        err = replay_each_companion(&link, adjust_companion, c);
    if (!err && step_gains(step) && !(err = replay_gained_name(replay, step, &link)))
        err = replay_each_companion(&link, adjust_companion, c);
    for (uint64_t position = 0;
         !err && step->aspects && !(err = link_seek(&replay->to, step->ino, &position, &link));)
        err = replay_each_companion(&link, adjust_companion, c);
    return err == -ENOENT ? 0 : err;
}

/* NULL unless the directory has a step that only takes its name, or only gives it one. */
static struct replay_step *step_of_dir(const struct replay *replay, uint64_t dir, bool gains)
{
    struct replay_step *step = replay_first_step(replay, dir);
    return step && step_gains(step) == gains && step_loses(step) != gains ? step : NULL;
}

/* A directory stays for the sake of what stays in it, and then no twin replaces it. */
static int spare_directory(struct choice *c, struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct entry link;
    uint64_t twin = 0;
    if (!step_loses(step))
        return 0;
    int err = replay_lost_name(replay, step, &link);
    if (err || (err = adjust(c, step_of_dir(replay, link.dir, false))))
        return err;
    if (step->is_dir && !step_gains(step))
        err = replay_find_twin(replay, step->ino, &twin);
    return err || !twin ? err : adjust(c, step_of_dir(replay, twin, true));
}

/* A name goes into the directory that stays where its own would come; or else brings its own. */
static int find_directory(struct choice *c, struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct replay_step *making = step_gains(step) ? step_of_dir(replay, step->dir, true) : NULL;
    struct inode dir;
    int err = making && !making->is_chosen ? version_has(&c->base, step->dir, &dir) : 1;
    if (err)
        return MIN(err, 0);
    struct entry link;
    struct place place;
    if ((err = replay_gained_name(replay, making, &link)) ||
        (err = replay_look_by_path(replay, &c->base, &replay->to, &link, NULL, &place)))
        return err;
    const struct replay_step *removal =
        place.exists ? step_of_dir(replay, place.inode.ino, false) : NULL;
    if (!removal || !removal->is_dir || removal->is_chosen)
        return adjust(c, making);
    step->dir = removal->ino;
    return 0;
}

/* Examines each step that is, or with `chooses` false is not, chosen; also those that become so. */
static int adjust_all(struct choice *c, bool chooses,
                      int (*examine)(struct choice *c, struct replay_step *step))
{
    struct replay *replay = c->replay;
    int err = 0;
    c->chooses = chooses;
    for (size_t i = 0; !err && i < replay->steps.count; i++)
        if (replay->steps.at[i].is_chosen == chooses)
            err = array_push(&c->unexamined, &replay->steps.at[i]);
    while (!err && c->unexamined.count)
        err = examine(c, c->unexamined.at[--c->unexamined.count]);
    return err;
}

/* Verifying. */

/* The name that a directory will have after the chosen steps; -ENOENT if none. */
static int name_afterwards(const struct choice *c, uint64_t dir, struct entry *link)
{
    const struct replay_step *step = replay_first_step(c->replay, dir);
    uint64_t position = 0;
    if (!step_is_chosen(step) || step->aspects)
        return link_seek(&c->base, dir, &position, link);
    return step_gains(step) ? replay_gained_name(c->replay, step, link) : -ENOENT;
}

/*
 * The name must come to have the path that it has in `to`, where its directory is `shown`. An undo
 * may instead be asked for by the path that the name has now, and then that is what it lacks.
 */
static int verify_path(struct choice *c, const struct entry *name, uint64_t shown)
{
    struct ascent ascent = ascent_from(shown);
    struct entry wanted;
    struct entry link = {name->dir};
    struct inode dir;
    int is_present = c->replay->is_undo ? version_has(&c->base, name->dir, &dir) : 0;
    int err = is_present > 0 ? lists(c->replay, &c->base, name) : is_present;
    while (!err && !(err = ascend(&c->replay->to, &ascent, &wanted))) {
        err = name_afterwards(c, link.dir, &link);
        if (err == -ENOENT || (!err && (strcmp(link.name, wanted.name) != 0 ||
                                        (link.dir == ROOT_INO) != (wanted.dir == ROOT_INO))))
            return is_present ? need(c, &c->base, name->dir, name->name)
                              : need(c, &c->replay->to, wanted.dir, wanted.name);
    }
    return err == -ENOENT ? 0 : MIN(err, 0);
}

static int verify_gain(struct choice *c, const struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct entry link;
    struct entry shown;
    struct item item;
    struct place place;
    int err = overlay_get(&replay->to, item_key(step->ino, ITEM_LINK, step->gained), &item);
    if (err || (err = link_decode(&item, &shown)) ||
        (err = replay_gained_name(replay, step, &link)) ||
        (err = verify_path(c, &link, shown.dir)) ||
        (err = replay_look(replay, &c->base, &link, &place)))
        return err;
    if (place.exists)
        err = need_step(c, replay_step_taking(replay, &place.entry));
    return err ? err : need_step(c, replay_step_altering(replay, step->ino));
}

static int verify_emptied(struct choice *c, uint64_t dir)
{
    struct entry entry;
    int err;
    for (uint64_t position = 0; !(err = entry_seek(&c->base, dir, position, UINT64_MAX, &entry)) &&
                                !(err = need_step(c, replay_step_taking(c->replay, &entry)));)
        position = entry.position + 1;
    return err == -ENOENT ? 0 : err;
}

/* A path that the change leaves in use must not be left empty. */
static int verify_loss(struct choice *c, const struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct entry link;
    struct place place;
    int err = replay_lost_name(replay, step, &link);
    if (err || (err = replay_has_link(replay, &c->base, &link)) <= 0)
        return err;
    if ((err = replay_find_twin(replay, link.dir, &link.dir)) ||
        (err = replay_look(replay, &replay->to, &link, &place)))
        return err;
    if (place.exists)
        err = need_step(c, replay_step_giving(replay, &place.entry));
    return err || !step->is_dir || step_gains(step) ? err : verify_emptied(c, step->ino);
}

/* Altering a file changes it under each of the names that it keeps. */
static int verify_name_kept(struct choice *c, const struct entry *link)
{
    struct replay *replay = c->replay;
    const struct replay_step *taking = replay_step_taking(replay, link);
    int listed = replay->is_undo ? lists(replay, &c->base, link) : 0;
    if (listed || step_is_chosen(taking))
        return MIN(listed, 0);
    int is_shown = replay_has_link(replay, &replay->to, link);
    if (is_shown <= 0)
        return is_shown ? is_shown : need(c, &c->base, link->dir, link->name);
    struct inode inode;
    int err = inode_read(&replay->to, link->ino, &inode);
    if (err || (listed = lists(replay, &replay->to, link)) < 0)
        return err ? err : listed;
    return inode_has_links(&inode) && listed == replay->selection.excepts
               ? need(c, &replay->to, link->dir, link->name)
               : verify_path(c, link, link->dir);
}

static int verify(struct choice *c, struct replay_step *step)
{
    struct entry link;
    int err = step_loses(step) ? verify_loss(c, step) : 0;
    if (!err && step_gains(step))
        err = verify_gain(c, step);
    for (uint64_t position = 0;
         !err && step->aspects && !(err = link_seek(&c->base, step->ino, &position, &link));)
        err = verify_name_kept(c, &link);
    if (c->lacks_some && c->replay->takes_what_it_can) {
        step->is_chosen = c->lacks_some = false;
        c->has_left_more = true;
    }
    return err == -ENOENT ? 0 : err;
}

/* A path that is asked for may get its file only by the move of a directory above it. */
static int verify_left(struct choice *c, struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct inode dir;
    int result = step->is_dir && step_loses(step) && step_gains(step)
                     ? version_has(&c->base, step->ino, &dir)
                     : 0;
    if (result <= 0)
        return result;
    char *old = path_in_full(replay->view->fs, &c->base, step->ino, NULL);
    char *new = path_in_full(replay->view->fs, &replay->to, step->ino, NULL);
    bool is_needed =
        old && new &&strcmp(old, new) != 0 && selection_reaches_below(&replay->selection, new);
    result = old && new ? 0 : -EIO;
    free(new);
    free(old);
    return is_needed ? need_step(c, step) : result;
}

static int leave_with(struct choice *c, struct replay_step *step)
{
    int err = adjust_companions(c, step);
    return err ? err : spare_directory(c, step);
}

static int choose_with(struct choice *c, struct replay_step *step)
{
    int err = adjust_companions(c, step);
    return err ? err : find_directory(c, step);
}

int replay_choose(struct replay *replay)
{
    struct choice c = {replay, replay->is_undo ? replay_now(replay) : replay->from};
    if (!replay->selection.paths.count)
        return 0;
    view_clear_obstacle(replay->view);
    int err = replay->selection.excepts ? adjust_all(&c, false, leave_with) : 0;
    if (!err)
        err = adjust_all(&c, true, choose_with);
    for (c.has_left_more = true; !err && c.has_left_more;) {
        c.has_left_more = false;
        err = adjust_all(&c, true, verify);
        if (!err && c.has_left_more)
            err = adjust_all(&c, false, leave_with);
    }
    if (!err && !replay->selection.excepts && !replay->takes_what_it_can)
        err = adjust_all(&c, false, verify_left);
    array_free(&c.unexamined);
    bool any = false;
    for (size_t i = 0; i < replay->steps.count; i++) {
        any |= replay->steps.at[i].is_chosen;
        replay->leaves_some |= !replay->steps.at[i].is_chosen;
    }
    if (err || c.lacks_some)
        return err ? err : -ENOTEMPTY;
    return any || replay->selection.excepts || replay->is_trusted ? 0 : -ENODATA;
}
