/* Whether the steps of an inode would destroy later work, or reach a path that was not meant. */
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/xattr.h"
#include "fs/replay/replay.h"
#include "fs/views/access.h"
#include "fs/views/session.h"

struct checking {
    struct op *op;
    struct replay *replay;
    struct overlay present;
    const struct tree *unborn;  /* NULL within another transaction, where no session matters */
    struct inode from, to, now; /* with no links where the inode has no name */
    unsigned later;             /* the aspects that have changed since `from` */
    unsigned left;              /* those that are still to be set */
    bool is_named_as_planned;   /* it has a name now that one of the two versions gives it */
    uint64_t names;             /* that it will have */
};

static int clash(const struct checking *c, uint64_t ino, const char *name)
{
    replay_refuse(c->replay, -EDEADLK, ino, name);
    return 0;
}

static bool is_being_written(const struct checking *c, uint64_t ino)
{
    const struct session *session = c->unborn ? session_find(c->replay->view->fs, ino) : NULL;
    return session && (txn_has_changes(session->txn) || c->replay->takes_what_it_can);
}

/* What has the name now, counting the files that are being created; or -ENOENT. */
static int find_occupant(const struct checking *c, const struct entry *link, struct entry *entry)
{
    uint64_t first = entry_hash(c->replay->view->fs->seed, link->name);
    int err;
    for (uint64_t position = first;
         !(err = entry_seek_with(&c->present, c->unborn, link->dir, position,
                                 first + ENTRY_SLOTS - 1, entry)) &&
         strcmp(entry->name, link->name) != 0;)
        position = entry->position + 1;
    return err;
}

static bool is_leaving(const struct checking *c, const struct entry *entry)
{
    return step_is_chosen(replay_step_taking(c->replay, entry));
}

static int check_emptied(const struct checking *c)
{
    struct entry entry;
    int err;
    for (uint64_t position = 0;
         !(err = entry_seek_with(&c->present, c->unborn, c->now.ino, position, UINT64_MAX, &entry));
         position = entry.position + 1)
        if (!is_leaving(c, &entry))
            clash(c, entry.dir, entry.name);
    return err == -ENOENT ? 0 : err;
}

static int check_vacant(const struct checking *c, const struct entry *link)
{
    const struct replay_step *dir_step = replay_first_step(c->replay, link->dir);
    struct entry entry;
    struct inode dir;
    int err = version_has(&c->present, link->dir, &dir);
    if (err <= 0)
        return err || (step_is_chosen(dir_step) && step_gains(dir_step))
                   ? err
                   : clash(c, link->dir, link->name);
    err = find_occupant(c, link, &entry);
    if (!err && !is_leaving(c, &entry))
        return clash(c, link->dir, link->name);
    return err == -ENOENT ? 0 : err;
}

/* The link is of `from`. Whatever has its path now must be its inode, or for an undo, nothing. */
static int check_in_place(const struct checking *c, const struct entry *link)
{
    struct replay *replay = c->replay;
    struct place place;
    int err =
        replay_look_by_path(replay, &c->present, &replay->from, link, &replay->of_from, &place);
    if (err || (place.exists ? place.inode.ino == link->ino : replay->is_undo))
        return err;
    if (replay->is_resumed && place.exists && replay_first_step(replay, place.inode.ino))
        return 0; /* a part that was done earlier has put that there */
    return clash(c, link->dir, link->name);
}

/* The same for the first name of an inode, if `from` has that inode. */
static int check_place_of(const struct checking *c, uint64_t ino)
{
    struct entry link;
    uint64_t position = 0;
    int err = link_seek(&c->replay->from, ino, &position, &link);
    if (!err)
        err = check_in_place(c, &link);
    return err == -ENOENT ? 0 : err;
}

/* A database that is put back under a newer log, or the other way round, is corrupt. */
static int check_companion(void *context, const struct entry *link)
{
    const struct checking *c = context;
    struct replay *replay = c->replay;
    struct entry entry;
    struct inode from;
    struct inode now;
    int err = find_occupant(c, link, &entry);
    if (err || !S_ISREG(entry.type))
        return err == -ENOENT ? 0 : err;
    replay_each_step (step, replay, entry.ino)
        if (step->is_chosen || replay->is_resumed)
            return 0; /* it has a check of its own */
    const struct overlay *then = replay->unforced.base ? &replay->unforced : &replay->from;
    if ((err = replay_read(then, entry.ino, &from)) ||
        (err = replay_read(&c->present, entry.ino, &now)))
        return err;
    int later = from.nlink && now.nlink
                    ? version_compare(replay->view->fs->seed, then, &from, &c->present, &now)
                    : ASPECT_NAMES;
    const char *suffix = strrchr(link->name, '-');
    bool is_rebuilt = suffix && !strcmp(suffix, "-shm"); /* by the first who opens the database */
    if (later > 0 &&
        (is_rebuilt || (!from.nlink && now.nlink && time_nanoseconds(now.ctime) < replay->since)))
        later = 0;
    if (later < 0)
        return later;
    if ((later & (ASPECT_NAMES | ASPECT_DATA)) || is_being_written(c, entry.ino))
        return clash(c, link->dir, link->name);
    return replay->refusal ? 0 : access_tree(op_txn(c->op), &now, ACCESS_WRITE);
}

/* A directory that goes, or that is not there, has nothing in it that could be missed. */
static int check_companions(struct checking *c, const struct entry *link)
{
    const struct replay_step *dir_step = replay_first_step(c->replay, link->dir);
    bool is_file = S_ISREG(c->now.nlink ? c->now.mode : c->to.mode);
    if (!is_file || (step_is_chosen(dir_step) && step_loses(dir_step) && !step_gains(dir_step)))
        return 0;
    return replay_each_companion(link, check_companion, c);
}

/* Privileges must not come to cover bytes, or an owner, that they were never meant for. */
static unsigned aspects_relied_on(const struct checking *c, unsigned aspects)
{
    aspects &= ~(unsigned)ASPECT_MTIME;
    bool is_file = S_ISREG(c->to.mode);
    bool has_capability = xattr_read(&c->replay->to, c->replay->view->fs->seed, &c->to,
                                     CAPABILITY_XATTR, NULL, 0) != -ENODATA;
    if (is_file && (((aspects & ASPECT_MODE) && (c->to.mode & (S_ISUID | S_ISGID))) ||
                    ((aspects & ASPECT_XATTRS) && has_capability)))
        aspects |= ASPECT_DATA | ASPECT_OWNER;
    if (is_file && (aspects & (ASPECT_OWNER | ASPECT_DATA)) && (c->now.mode & (S_ISUID | S_ISGID)))
        aspects |= ASPECT_MODE;
    return aspects;
}

static unsigned aspects_left(const struct checking *c, const struct replay_step *step)
{
    return step->aspects & c->left & ~(c->later & ASPECT_MTIME);
}

static int check_aspects(struct checking *c, const struct replay_step *step)
{
    unsigned aspects = aspects_left(c, step);
    unsigned relied_on = aspects_relied_on(c, aspects) | (c->replay->is_undo ? 0 : ASPECT_NAMES);
    if (c->later & c->left & relied_on)
        return clash(c, step->ino, NULL);
    struct entry link;
    int err;
    for (uint64_t position = 0; !(err = link_seek(&c->replay->from, step->ino, &position, &link)) &&
                                !(err = check_in_place(c, &link));)
        continue;
    if (err != -ENOENT || !(aspects & ASPECT_DATA))
        return err == -ENOENT ? 0 : err;
    for (uint64_t position = 0; !(err = link_seek(&c->present, step->ino, &position, &link)) &&
                                !(err = check_companions(c, &link));)
        continue;
    return err == -ENOENT ? 0 : err;
}

/* A step's names, and whether the inode has each now. One that it lacks has no `dir`. */
struct names {
    struct entry lost, gained;
    bool has_lost, has_gained;
};

static int read_names(const struct checking *c, const struct replay_step *step, struct names *names)
{
    const struct replay *replay = c->replay;
    names->lost.dir = names->gained.dir = 0;
    int lost = step_loses(step) ? replay_lost_name(replay, step, &names->lost) : 0;
    if (!lost && step_loses(step))
        lost = replay_has_link(replay, &c->present, &names->lost);
    int gained = step_gains(step) ? replay_gained_name(replay, step, &names->gained) : 0;
    if (!gained && step_gains(step))
        gained = replay_has_link(replay, &c->present, &names->gained);
    names->has_lost = lost > 0;
    names->has_gained = gained > 0;
    return MIN(MIN(lost, gained), 0);
}

static bool is_done(const struct checking *c, const struct replay_step *step,
                    const struct names *names)
{
    if (step->aspects)
        return !aspects_left(c, step);
    if (names->has_gained && replay_link_of(c->replay, &names->gained) == step->lost)
        return true;
    if (!c->replay->is_resumed)
        return false;
    bool has_come_and_moved = !c->from.nlink && c->now.nlink && !c->is_named_as_planned;
    return has_come_and_moved || (!names->has_lost && names->has_gained == step_gains(step));
}

static int check_names(struct checking *c, const struct replay_step *step,
                       const struct names *names)
{
    int err = 0;
    if (names->has_lost != step_loses(step) || names->has_gained)
        return clash(c, step->ino, NULL);
    c->names += (uint64_t)(step_gains(step) - step_loses(step));
    if (step_loses(step) && !(err = check_place_of(c, names->lost.dir)))
        err = step->is_dir && !step_gains(step) ? check_emptied(c)
                                                : check_companions(c, &names->lost);
    if (!err && step_gains(step) && !(err = check_place_of(c, names->gained.dir)) &&
        !(err = check_vacant(c, &names->gained)))
        err = check_companions(c, &names->gained);
    if (!err && !step_loses(step) && c->from.nlink && !c->replay->is_undo) /* a hard link */
        err = check_place_of(c, step->ino);
    return err;
}

static int claim_name(const struct checking *c, const struct entry *link)
{
    struct inode dir;
    int has_dir = link->dir ? version_has(&c->present, link->dir, &dir) : 0;
    return has_dir <= 0 ? has_dir : access_name(op_txn(c->op), link->dir, link->name, ACCESS_WRITE);
}

/* An inode that is not there lies under no directory, but its writers and the reaper mind this. */
static int claim(const struct checking *c, const struct replay_step *step,
                 const struct names *names)
{
    int err = claim_name(c, &names->lost);
    if (err || (err = claim_name(c, &names->gained)))
        return err;
    struct txn *txn = op_txn(c->op);
    if (step->is_dir && step->aspects)
        return access_attributes(txn, &c->now, ACCESS_WRITE);
    /* Files that are open for writing move with their directory, as they do in a plain rename. */
    txn->locker.passes_lasting =
        c->replay->is_undo && step->is_dir && step_loses(step) && step_gains(step);
    err = access_tree(txn, &c->now, ACCESS_WRITE);
    txn->locker.passes_lasting = false;
    return err;
}

static int check_step(struct checking *c, struct replay_step *step)
{
    struct replay *replay = c->replay;
    struct replay_step pending = *step;
    struct names names;
    int err = read_names(c, step, &names);
    if (err || is_done(c, step, &names))
        return err;
    pending.aspects = (uint8_t)aspects_left(c, step);
    err = step->aspects ? check_aspects(c, step) : check_names(c, step, &names);
    if (!err && replay->refusal != -EDEADLK && c->op->caller.uid != 0 &&
        (err = replay_check_rights(c->op, replay, &pending, &c->now)) == -EACCES) {
        bool is_link = step_gains(step) && !step_loses(step);
        replay_refuse(replay, err, is_link ? names.gained.dir : step->ino,
                      is_link ? names.gained.name : NULL);
        err = 0;
    }
    return err || replay->refusal ? err : claim(c, step, &names);
}

static int leave_out_what_is_done(struct checking *c, struct replay_step *step)
{
    struct names names;
    int err = c->replay->is_resumed || step->aspects ? read_names(c, step, &names) : -ENOENT;
    if (!err && is_done(c, step, &names))
        step->is_chosen = false;
    else
        step->aspects = (uint8_t)aspects_left(c, step);
    return err == -ENOENT ? 0 : err;
}

static int measure(struct checking *c, const struct replay_step *step)
{
    struct replay *replay = c->replay;
    int err = replay_read(&replay->from, step->ino, &c->from);
    if (err || (err = replay_read(&replay->to, step->source, &c->to)) ||
        (err = replay_read(&c->present, step->ino, &c->now)))
        return err;
    if (step->is_refreshed)
        c->from = c->now;
    int later = c->from.nlink && c->now.nlink && !step->is_refreshed
                    ? replay_compare_later(replay, &c->from, &c->now)
                    : 0;
    int left =
        replay->is_resumed && c->to.nlink && c->now.nlink
            ? version_compare(replay->view->fs->seed, &replay->to, &c->to, &c->present, &c->now)
            : UINT8_MAX;
    c->later = (unsigned)later;
    c->left = (unsigned)left;
    c->names = step->is_dir ? c->now.nlink > 0 : c->now.nlink;
    c->is_named_as_planned = step->ino == ROOT_INO || (c->from.nlink && c->to.nlink);
    replay_each_step (each, replay, step->ino) {
        struct names names;
        if (!replay->is_resumed || c->is_named_as_planned || (err = read_names(c, each, &names)))
            break;
        c->is_named_as_planned = names.has_lost || names.has_gained;
    }
    return MIN(MIN(later, left), err);
}

/* What does not depend on the step. */
static bool is_spoiled(const struct checking *c)
{
    struct replay *replay = c->replay;
    bool had = c->from.nlink > 0;
    bool has = c->now.nlink > 0;
    if (is_being_written(c, c->now.ino))
        return true;
    if (had && has && !c->to.nlink && (c->later & ~(unsigned)(ASPECT_MTIME | ASPECT_NAMES)))
        return true;
    if (replay->is_resumed)
        return had && (has ? !c->is_named_as_planned : c->to.nlink > 0);
    return had != has ||
           ((c->later & ASPECT_NAMES) && !replay_first_step(replay, c->now.ino)->aspects);
}

/* Checks all the steps of the inode at the first, and changes none until it has all their claims.
 */
int replay_check(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct checking c = {op, replay, replay_now(replay),
                         op->view->outer ? NULL : &op->view->fs->unborn};
    struct replay_step *last = step;
    int err = measure(&c, step);
    bool is_in_conflict = !err && is_spoiled(&c);
    for (struct replay_step *each = step; !err && each; each = replay_next_step(replay, each)) {
        last = each;
        err = each->is_chosen && !is_in_conflict ? check_step(&c, each) : 0;
    }
    if (!err && (is_in_conflict || (replay->is_resumed && c.now.nlink && c.to.nlink && !c.names &&
                                    step->ino != ROOT_INO)))
        clash(&c, step->ino, NULL);
    for (struct replay_step *each = step; !err && each; each = replay_next_step(replay, each))
        err = each->is_chosen && !replay->refusal ? leave_out_what_is_done(&c, each) : 0;
    if (!err)
        replay->done = (size_t)(last - replay->steps.at);
    replay->of_from.dir = err ? 0 : replay->of_from.dir; /* the tree may change during a wait */
    return err;
}
