/* Whether a step of a replay would destroy later work, and whether its caller may take it. */
#include <unistd.h>

#include "fs/ops/replay.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/records/xattr.h"
#include "fs/views/access.h"
#include "fs/views/path.h"
#include "fs/views/session.h"

#define SETID (S_ISUID | S_ISGID)
#define ALL_ASPECTS 0xff

struct checking {
    struct op *op;
    struct replay *replay;
    struct replay_step *step;
    struct replay_sides is;
    struct overlay from, to, now;
    const struct tree *unborn; /* NULL within another transaction, where no session matters */
};

/* As it is called now, if it has a name. */
static char *path_for(const struct replay *replay, const struct onlooker *who, uint64_t ino,
                      const char *name)
{
    struct fs *fs = replay->view->fs;
    const struct overlay versions[] = {replay_now(replay), replay->from, replay->to};
    char *path = NULL;
    for (size_t i = 0; !path && i < COUNT_OF(versions); i++)
        path = path_as_seen(fs, &versions[i], who, ino, name, NULL);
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

static int clash(const struct checking *c, uint64_t ino, const char *name)
{
    replay_refuse(c->replay, -EDEADLK, ino, name);
    return 0;
}

static int compare_with_now(const struct checking *c, const struct overlay *version,
                            const struct inode *inode)
{
    return version_compare(c->replay->view->fs->seed, version, inode, &c->now, &c->is.now);
}

/* Privileges must not come to cover bytes, or an owner, that they were never meant for. */
static unsigned aspects_relied_on(const struct checking *c)
{
    unsigned aspects = c->step->aspects & ~(unsigned)ASPECT_MTIME;
    bool is_file = S_ISREG(c->is.to.mode);
    bool has_capability = xattr_read(&c->to, c->replay->view->fs->seed, &c->is.to, CAPABILITY_XATTR,
                                     NULL, 0) != -ENODATA;
    if (is_file && (((aspects & ASPECT_MODE) && (c->is.to.mode & SETID)) ||
                    ((aspects & ASPECT_XATTRS) && has_capability)))
        aspects |= ASPECT_DATA | ASPECT_OWNER;
    if (is_file && (aspects & (ASPECT_OWNER | ASPECT_DATA)) && (c->is.now.mode & SETID))
        aspects |= ASPECT_MODE;
    return aspects;
}

/* Leaves out of the step what has been done already. */
static int check_inode(struct checking *c)
{
    struct replay_step *step = c->step;
    bool is_partial = c->replay->is_resumed;
    const struct session *session = c->unborn ? session_find(c->replay->view->fs, step->ino) : NULL;
    bool is_there = c->is.now.nlink > 0;
    if (is_partial && (step->comes || step->goes) && is_there == step->comes) {
        *step = (struct replay_step){step->ino, .is_chosen = true};
        return 0;
    }
    if (is_there == step->comes || (session && txn_has_changes(session->txn)))
        return clash(c, step->ino, NULL);
    if (step->comes)
        return 0;
    int later = compare_with_now(c, &c->replay->from, &c->is.from);
    int left =
        is_partial && !step->goes ? compare_with_now(c, &c->replay->to, &c->is.to) : ALL_ASPECTS;
    if (later < 0 || left < 0)
        return MIN(later, left);
    step->aspects &= (unsigned)left & ~((unsigned)later & ASPECT_MTIME);
    unsigned relied_on = step->goes ? ~(unsigned)ASPECT_MTIME : aspects_relied_on(c);
    return (unsigned)later & (unsigned)left & relied_on ? clash(c, step->ino, NULL) : 0;
}

static bool is_leaving(const struct checking *c, const struct entry *entry)
{
    const struct replay_step *step = replay_chosen(c->replay, entry->ino);
    struct key key = item_key(entry->ino, ITEM_LINK,
                              link_hash(c->replay->view->fs->seed, entry->dir, entry->name));
    struct item item;
    return step && !overlay_get(&c->from, key, &item) && overlay_get(&c->to, key, &item);
}

/* Those that are being created count too. */
static int check_emptied(const struct checking *c)
{
    struct entry entry;
    int err;
    for (uint64_t position = 0;
         !(err = entry_seek_with(&c->now, c->unborn, c->step->ino, position, UINT64_MAX, &entry));
         position = entry.position + 1)
        if (!is_leaving(c, &entry))
            clash(c, entry.dir, entry.name);
    return err == -ENOENT ? 0 : err;
}

static int check_vacant(const struct checking *c, const struct entry *link)
{
    const struct replay_step *dir_step = replay_chosen(c->replay, link->dir);
    struct fs *fs = c->replay->view->fs;
    struct inode dir;
    int has_dir = version_has(&c->now, link->dir, &dir);
    if (has_dir <= 0)
        return has_dir || (dir_step && dir_step->comes) ? has_dir : clash(c, link->dir, link->name);
    uint64_t first = entry_hash(fs->seed, link->name);
    struct entry entry;
    int err;
    for (uint64_t position = first; !(err = entry_seek_with(&c->now, c->unborn, link->dir, position,
                                                            first + ENTRY_SLOTS - 1, &entry));
         position = entry.position + 1)
        if (!strcmp(entry.name, link->name) && !is_leaving(c, &entry))
            return clash(c, link->dir, link->name);
    return err == -ENOENT ? 0 : err;
}

/* Visits the names that the inode has in `in`, and not in `other`. */
static int each_own_link(struct checking *c, const struct overlay *in, const struct overlay *other,
                         int (*visit)(const struct checking *c, const struct entry *link))
{
    struct entry link;
    int err = replay_moves(c->step) ? 0 : -ENOENT;
    for (uint64_t position = 0;
         !err && !(err = version_next_own_link(in, other, c->step->ino, &position, &link));)
        err = visit(c, &link);
    return err == -ENOENT ? 0 : err;
}

static bool owns(const struct checking *c, const struct inode *inode)
{
    return c->op->caller.uid == 0 || c->op->caller.uid == inode->uid;
}

/* A mode that the replay itself does away with is no obstacle to the owner. */
static int check_access(const struct checking *c, const struct inode *inode, unsigned wanted)
{
    const struct replay_step *step = replay_chosen(c->replay, inode->ino);
    if (owns(c, inode) && step && (step->goes || (step->aspects & ASPECT_MODE)))
        return 0;
    struct acl acl;
    int err = access_attributes(op_txn(c->op), inode, ACCESS_READ);
    if (!err)
        err = acl_load(&c->now, c->replay->view->fs->seed, inode, ACL_ACCESS_XATTR, &acl);
    return err || acl_permits(&acl, inode, &c->op->caller, wanted) ? err : -EACCES;
}

static int check_reach(const struct checking *c, uint64_t dir)
{
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    struct inode inode;
    int err = dir == c->replay->open_dir ? -ENOENT : 0;
    while (!err && !(err = inode_read(&c->now, ascent.ino, &inode)) &&
           !(err = check_access(c, &inode, X_OK)))
        err = ascend(&c->now, &ascent, &link);
    if (err == -ENOENT)
        c->replay->open_dir = dir;
    return err == -ENOENT ? 0 : err;
}

/* For a name that comes or goes. A directory that is not there yet is the replay's own. */
static int check_may_name(const struct checking *c, const struct entry *link)
{
    struct inode dir;
    int has_dir = version_has(&c->now, link->dir, &dir);
    if (has_dir <= 0)
        return has_dir;
    if ((dir.mode & S_ISVTX) && c->is.now.nlink && !owns(c, &dir) && !owns(c, &c->is.now))
        return -EACCES;
    int err = check_reach(c, link->dir);
    return err ? err : check_access(c, &dir, W_OK | X_OK);
}

static int check_reach_inode(const struct checking *c)
{
    struct entry link;
    int err = c->step->ino == ROOT_INO ? 0 : -EACCES;
    for (uint64_t position = 0;
         err == -EACCES && !link_seek(&c->now, c->step->ino, &position, &link);)
        err = check_reach(c, link.dir);
    return err;
}

/* Adds to `*wanted` the permissions that changing the attribute takes. */
static int judge_xattr(const struct checking *c, const struct overlay *sees, struct key key,
                       unsigned *wanted)
{
    struct item item;
    struct xattr_head head;
    key.minor -= key.minor % XATTR_PARTS;
    int err = overlay_get(sees, key, &item);
    if (err || (err = xattr_head_decode(&item, &head)))
        return err == -ENOENT ? 0 : err;
    if (!strncmp(head.name, "user.", strlen("user.")))
        *wanted |= W_OK;
    else if (strncmp(head.name, "system.", strlen("system.")) != 0 || !owns(c, &c->is.now))
        return -EACCES;
    return 0;
}

static int judge_xattrs(const struct checking *c, unsigned *wanted)
{
    struct key last = item_last(c->step->ino, ITEM_XATTR);
    int err;
    for (struct key at = item_key(c->step->ino, ITEM_XATTR, 0);
         !(err = overlay_seek_difference(&c->now, &c->to, &at, last)) &&
         !(err = judge_xattr(c, &c->now, at, wanted)) &&
         !(err = judge_xattr(c, &c->to, at, wanted));)
        at = key_next(at);
    return err == -ENOENT ? 0 : err;
}

static bool may_set_attributes(const struct checking *c)
{
    const struct caller *caller = &c->op->caller;
    const struct inode *now = &c->is.now;
    const struct inode *to = &c->is.to;
    unsigned aspects = c->step->aspects;
    if (c->step->comes) {
        bool has_powers =
            (S_ISREG(to->mode) && (to->mode & SETID)) || S_ISCHR(to->mode) || S_ISBLK(to->mode);
        return !has_powers || (owns(c, to) && S_ISREG(to->mode));
    }
    if ((aspects & ASPECT_OWNER) && (to->uid != now->uid || !caller_in_group(caller, to->gid)))
        return false;
    return !(aspects & (ASPECT_MODE | ASPECT_OWNER)) || owns(c, now);
}

/* For all but root. */
static int check_permissions(struct checking *c)
{
    unsigned aspects = c->step->aspects & ~(unsigned)ASPECT_NAMES;
    unsigned wanted = (aspects & ASPECT_DATA) || (aspects && !owns(c, &c->is.now)) ? W_OK : 0;
    int err = may_set_attributes(c) ? each_own_link(c, &c->from, &c->to, check_may_name) : -EACCES;
    if (!err)
        err = each_own_link(c, &c->to, &c->from, check_may_name);
    if (!err && aspects)
        err = check_reach_inode(c);
    if (!err && (aspects & ASPECT_XATTRS))
        err = judge_xattrs(c, &wanted);
    return err || !wanted ? err : check_access(c, &c->is.now, wanted);
}

static int claim_name(const struct checking *c, const struct entry *link)
{
    struct inode dir;
    int has_dir = version_has(&c->now, link->dir, &dir);
    return has_dir <= 0 ? has_dir : access_name(op_txn(c->op), link->dir, link->name, ACCESS_WRITE);
}

/* An inode that is not there lies under no directory, but its writers and the reaper mind this. */
static int claim(struct checking *c)
{
    struct txn *txn = op_txn(c->op);
    int err = each_own_link(c, &c->from, &c->to, claim_name);
    if (!err)
        err = each_own_link(c, &c->to, &c->from, claim_name);
    if (err)
        return err;
    if (S_ISDIR(c->is.now.mode) && !replay_moves(c->step))
        return access_attributes(txn, &c->is.now, ACCESS_WRITE);
    return access_tree(txn, &c->is.now, ACCESS_WRITE);
}

int replay_check(struct op *op, struct replay *replay, struct replay_step *step)
{
    struct checking c = {op,
                         replay,
                         step,
                         .from = replay->from,
                         .to = replay->to,
                         .now = replay_now(replay),
                         .unborn = op->view->outer ? NULL : &op->view->fs->unborn};
    struct replay_step planned = *step;
    int err = replay_read_sides(replay, step->ino, &c.is);
    if (!err)
        err = check_inode(&c);
    if (err || !(step->aspects || replay_moves(step)))
        return err;
    if (step->goes && S_ISDIR(c.is.now.mode))
        err = check_emptied(&c);
    if (!err)
        err = each_own_link(&c, &c.to, &c.from, check_vacant);
    if (!err && replay->refusal != -EDEADLK && op->caller.uid != 0 &&
        (err = check_permissions(&c)) == -EACCES) {
        replay_refuse(replay, err, step->ino, NULL);
        err = 0;
    }
    if (!err && !replay->refusal)
        err = claim(&c);
    if (err == -EWAITING)
        *step = planned; /* whoever it waits for may change the inode */
    return err;
}
