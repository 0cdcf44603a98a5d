#include "fs/views/revoke.h"

#include <unistd.h>

#include "fs/records/entry.h"
#include "fs/records/grant.h"
#include "fs/records/inode.h"
#include "fs/records/xattr.h"
#include "fs/views/access.h"
#include "fs/views/changes.h"

/* Besides W_OK and X_OK. */
enum {
    LOST_OWNERSHIP = 8,
    LOST_WAY = 16,        /* it has moved to where the user may not get */
    LOST_REMOVAL = 32,    /* the directory has become sticky */
    LOST_DEFAULTS = 64,   /* the directory hands down another group or ACL */
    LOST_PLAINNESS = 128, /* the file has gained set-id bits or capabilities */
};

struct loss {
    struct table_link link;
    unsigned taken, threatened;
    uint64_t by;
};

/* What somebody is doing to one inode. */
struct regrant {
    struct txn *by;
    bool waits;
    struct grant before, after;
    unsigned for_all;           /* what every user loses */
    const struct overlay *then; /* if it loses a name: all as it will be */
};

static struct loss *loss_on(const struct txn *txn, uint64_t ino)
{
    struct table_link *link = table_find(&txn->losses, hash_number(ino));
    return link ? container_of(link, struct loss, link) : NULL;
}

/* 1 if the inode has an edit of the extended attribute, 0 if not. */
static int edits_xattr(const struct txn *txn, uint64_t ino, const char *name, struct edit *edit)
{
    struct key key = item_key(ino, ITEM_XATTR, xattr_hash(fs_of_txn(txn)->seed, name));
    int err = workspace_seek(&txn->workspace, key, key, edit);
    if (err)
        return err == -ENOENT ? 0 : err;
    return 1;
}

/* Noting losses. */

bool revoke_adds_setid(const struct inode *before, const struct inode *after)
{
    bool same_ids = before->uid == after->uid && before->gid == after->gid;
    return S_ISREG(after->mode) &&
           (after->mode & (S_ISUID | S_ISGID) & ~(same_ids ? before->mode : 0));
}

static unsigned lost_by_all(const struct inode *before, const struct inode *after)
{
    if (!S_ISDIR(after->mode))
        return revoke_adds_setid(before, after) ? LOST_PLAINNESS : 0;
    bool regroups = ((before->mode ^ after->mode) & S_ISGID) ||
                    ((after->mode & S_ISGID) && before->gid != after->gid);
    return (after->mode & ~before->mode & S_ISVTX ? LOST_REMOVAL : 0) |
           (regroups ? LOST_DEFAULTS : 0);
}

static bool lies_within(const struct overlay *sees, uint64_t dir, uint64_t ancestor)
{
    struct ascent ascent = ascent_from(dir);
    for (struct entry link; ascent.ino != ancestor;)
        if (ascend(sees, &ascent, &link))
            return false;
    return true;
}

/* Whether a user who could search `old_dir` can surely search `dir` too. */
static bool is_as_open(const struct regrant *change, uint64_t dir, uint64_t old_dir, uid_t uid)
{
    const struct fs *fs = fs_of_txn(change->by);
    struct overlay committed = fs_committed(fs);
    struct entry link;
    for (struct ascent ascent = ascent_from(dir); !lies_within(&committed, old_dir, ascent.ino);) {
        struct inode inode;
        struct grant grant;
        if (inode_read(change->then, ascent.ino, &inode) ||
            grant_read(change->then, fs->seed, &inode, &grant) ||
            !(grant_certain(&grant, uid) & X_OK) || ascend(change->then, &ascent, &link))
            return false;
    }
    return true;
}

/* Each name that goes must leave one behind that is no harder to reach. */
static bool loses_way(const struct regrant *change, uid_t uid)
{
    struct overlay committed = fs_committed(fs_of_txn(change->by));
    uint64_t ino = change->after.inode.ino;
    struct edit edit;
    int err;
    for (struct key at = item_key(ino, ITEM_LINK, 0);
         !(err = workspace_seek(&change->by->workspace, at, item_last(ino, ITEM_LINK), &edit));
         at = key_next(edit.item.key)) {
        struct item item;
        struct entry old;
        struct entry new;
        if (edit.kind != EDIT_DELETE || overlay_get(&committed, edit.item.key, &item))
            continue;
        bool open = false;
        err = link_decode(&item, &old);
        for (uint64_t position = 0;
             !err && !open && !link_seek(change->then, ino, &position, &new);)
            open = is_as_open(change, new.dir, old.dir, uid);
        if (!open)
            return true;
    }
    return err != -ENOENT;
}

static unsigned lost_by(const struct regrant *change, const struct txn *txn)
{
    _Static_assert(ANY_USER == 0, "anybody may be at work in a transaction of root's");
    uid_t uid = txn->options.uid;
    uid_t owner = change->before.inode.uid;
    unsigned lost = change->for_all | grant_withdrawn(&change->before, &change->after, uid);
    if (owner != change->after.inode.uid && owner != 0 && (uid == owner || uid == ANY_USER))
        lost |= LOST_OWNERSHIP;
    if (change->then && loses_way(change, uid))
        lost |= LOST_WAY;
    /* Without a version of its own, what it creates from now on gets the new defaults. */
    if ((lost & LOST_DEFAULTS) && txn->sees.count == 1 && list_empty(&txn->inners) && !txn->pin &&
        !change->waits && !changes_touch(txn, change->after.inode.ino, ITEM_ENTRY, ITEM_ENTRY))
        lost &= ~(unsigned)LOST_DEFAULTS;
    return lost & ~(unsigned)R_OK;
}

static bool is_exposed(const struct txn *txn, const struct txn *by, bool waits)
{
    if (txn == by || txn->options.read_only)
        return false;
    if (waits)
        return txn->id && txn->options.uid != by->options.uid;
    return !txn->id || txn->pin || !txn_reads_repeat(txn);
}

/* Walks those whom a change may concern, starting from NULL. */
static struct txn *next_exposed(const struct txn *by, bool waits, struct txn *txn)
{
    struct txn_manager *manager = by->manager;
    do {
        struct list *head = txn && !txn->id ? &manager->waited : &manager->active;
        txn = list_after(head, txn ? &txn->link : head, struct txn, link);
        if (!txn && head == &manager->active)
            txn = list_first(&manager->waited, struct txn, link);
    } while (txn && !is_exposed(txn, by, waits));
    return txn;
}

static void note_loss(struct txn *txn, const struct regrant *change)
{
    unsigned lost = lost_by(change, txn);
    if (!lost)
        return;
    struct loss *loss = loss_on(txn, change->after.inode.ino);
    if (!loss) {
        loss = calloc(1, sizeof(*loss));
        txn->losses_unknown |= !loss;
        if (!loss)
            return;
        table_insert(&txn->losses, &loss->link, hash_number(change->after.inode.ino));
    }
    *(change->waits ? &loss->threatened : &loss->taken) |= lost;
    loss->by = change->by->id;
}

static void spread(const struct regrant *change)
{
    for (struct txn *txn = NULL; (txn = next_exposed(change->by, change->waits, txn));)
        note_loss(txn, change);
}

void revoke_announce(struct op *op, const struct inode *before, const struct inode *after,
                     const struct acl *acl, bool adds_capability)
{
    struct regrant change = {op_txn(op), true};
    if (grant_read(op_sees(op, before->ino), op->view->fs->seed, before, &change.before))
        return; /* it will fail on the same damage */
    change.after.inode = *after;
    change.after.acl = acl ? *acl : change.before.acl;
    change.for_all = lost_by_all(before, after) | (adds_capability ? LOST_PLAINNESS : 0);
    spread(&change);
}

static int spread_edits(const struct txn *txn, uint64_t ino, void *context)
{
    struct regrant *change = context;
    const struct fs *fs = fs_of_txn(txn);
    struct overlay committed = fs_committed(fs);
    struct overlay then = {committed.base, 1, {&txn->workspace}};
    struct inode before;
    struct inode after;
    int err = inode_read(&committed, ino, &before);
    if (!err)
        err = inode_read(&then, ino, &after);
    if (err)
        return err == -ESTALE ? 0 : err; /* it is new, or is being deleted */
    bool moves = after.nlink && changes_touch(txn, ino, ITEM_LINK, ITEM_LINK);
    if (!moves && before.mode == after.mode && before.uid == after.uid && before.gid == after.gid &&
        !changes_touch(txn, ino, ITEM_XATTR, ITEM_XATTR))
        return 0;

    struct edit edit;
    change->then = moves ? &then : NULL;
    change->for_all = lost_by_all(&before, &after);
    if (edits_xattr(txn, ino, ACL_DEFAULT_XATTR, &edit))
        change->for_all |= LOST_DEFAULTS;
    int capability = edits_xattr(txn, ino, CAPABILITY_XATTR, &edit);
    if (capability < 0 || (capability && edit.kind == EDIT_PUT))
        change->for_all |= LOST_PLAINNESS;
    err = grant_read(&committed, fs->seed, &before, &change->before);
    if (!err)
        err = grant_read(&then, fs->seed, &after, &change->after);
    if (!err)
        spread(change);
    change->then = NULL;
    return err;
}

/* Plain work must not fail for this, so those who could not be told are taken to have lost all. */
static void spread_commit(struct txn *by, bool waits)
{
    if (!next_exposed(by, waits, NULL))
        return;
    struct regrant change = {by, waits};
    if (changes_each_inode(by, spread_edits, &change))
        for (struct txn *txn = NULL; (txn = next_exposed(by, waits, txn));)
            txn->losses_unknown = true;
}

/* Judging a transaction by its losses. */

struct trial {
    struct txn *txn;
    bool awaited;
    uint64_t last_dir; /* whose ancestors have just been looked at */
    bool guilty;
};

static unsigned lost_on(const struct trial *trial, uint64_t ino)
{
    const struct loss *loss = loss_on(trial->txn, ino);
    return loss ? loss->taken | (trial->awaited ? loss->threatened : 0) : 0;
}

static void blame(struct trial *trial, uint64_t ino)
{
    const struct loss *loss = loss_on(trial->txn, ino);
    struct resource resource = {item_key(ino, RESOURCE_ATTRIBUTES, 0), NULL};
    txn_blame(trial->txn, resource, loss ? loss->by : 0, NULL);
    trial->guilty = true;
}

/* Whether it removes or replaces a name that the sticky bit keeps from its user. */
static bool removes_others(const struct txn *txn, const struct inode *dir)
{
    struct overlay committed = fs_committed(fs_of_txn(txn));
    uid_t uid = txn->options.uid;
    if (!(dir->mode & S_ISVTX) || (uid != ANY_USER && uid == dir->uid))
        return false;
    struct edit edit;
    int err;
    for (struct key at = item_key(dir->ino, ITEM_ENTRY, 0);
         !(err = workspace_seek(&txn->workspace, at, item_last(dir->ino, ITEM_ENTRY), &edit));
         at = key_next(edit.item.key)) {
        struct entry entry;
        struct inode inode;
        uint64_t position = edit.item.key.minor;
        err = entry_seek(&committed, dir->ino, position, position, &entry);
        if (err != -ENOENT && (err || inode_read(&committed, entry.ino, &inode) ||
                               uid == ANY_USER || inode.uid != uid))
            return true;
    }
    return err != -ENOENT;
}

/* A write that came after the gain of privileges has taken them away again. */
static bool stays_privileged(const struct txn *txn, const struct inode *now)
{
    const struct fs *fs = fs_of_txn(txn);
    struct overlay then = {&fs->store->files, 1, {&txn->workspace}};
    struct inode inode;
    return inode_read(&then, now->ino, &inode) || (inode.mode & (S_ISUID | S_ISGID)) ||
           xattr_read(&then, fs->seed, &inode, CAPABILITY_XATTR, NULL, 0) != -ENODATA;
}

static bool bears_on_change(const struct trial *trial, uint64_t ino, unsigned lost)
{
    const struct txn *txn = trial->txn;
    struct overlay committed = fs_committed(fs_of_txn(txn));
    struct inode now;
    if ((lost & (LOST_OWNERSHIP | LOST_WAY)) || inode_read(&committed, ino, &now))
        return true;
    /* Giving or taking a name needs no permission on what it names. */
    bool only_named = changes_touch(txn, ino, ITEM_LINK, ITEM_LINK) > 0 &&
                      !changes_touch(txn, ino, ITEM_XATTR, ITEM_MAP);
    if (!S_ISDIR(now.mode))
        return ((lost & W_OK) && !only_named) ||
               ((lost & LOST_PLAINNESS) && (trial->awaited || stays_privileged(txn, &now)));
    if (!changes_touch(txn, ino, ITEM_ENTRY, ITEM_ENTRY))
        return lost & W_OK;
    now.mode |= trial->awaited ? S_ISVTX : 0;
    return (lost & (W_OK | X_OK | LOST_DEFAULTS)) ||
           ((lost & LOST_REMOVAL) && removes_others(txn, &now));
}

static int try_ancestors(struct trial *trial, uint64_t dir)
{
    if (dir == trial->last_dir)
        return 0;
    trial->last_dir = dir;
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    int err;
    do {
        if (lost_on(trial, ascent.ino) & (X_OK | LOST_WAY))
            blame(trial, ascent.ino);
    } while (!(err = ascend(&trial->txn->sees, &ascent, &link)));
    return err == -ENOENT ? 0 : err;
}

/* A new inode needs no trial of its own: some old directory has changed to hold it. */
static int try_inode(const struct txn *txn, uint64_t ino, void *context)
{
    struct trial *trial = context;
    if (inode_is_new(txn, ino))
        return 0;
    unsigned lost = lost_on(trial, ino);
    if (lost && bears_on_change(trial, ino, lost))
        blame(trial, ino);
    struct entry link;
    int err = 0;
    for (uint64_t position = 0; !err && !(err = link_seek(&txn->sees, ino, &position, &link));)
        err = try_ancestors(trial, link.dir);
    return err == -ENOENT ? 0 : err;
}

static bool is_awaited(const struct txn *txn)
{
    list_each (request, &txn->locker.requests, struct lock_request, in_requests)
        if (request->held && request->lock->waiters)
            return true;
    return false;
}

static int judge(struct txn *txn)
{
    bool privileged = txn->options.uid == 0 && !txn->serves_users;
    if (!txn->id || privileged || !(txn->losses.count || txn->losses_unknown))
        return 0;
    struct trial trial = {txn, is_awaited(txn)};
    int err = changes_each_inode(txn, try_inode, &trial);
    if (txn->losses_unknown && !trial.guilty)
        blame(&trial, ROOT_INO);
    return trial.guilty ? txn_doom(txn, DOOM_REVOKED) : err;
}

int revoke_vet(struct txn *txn, bool waits)
{
    int err = judge(txn);
    if (!err)
        spread_commit(txn, waits);
    return err;
}

static bool has_lost_on(const struct op *op, uint64_t ino)
{
    return op->own && op->caller.uid != 0 && (op->own->losses_unknown || loss_on(op->own, ino));
}

int revoke_admit(struct op *op, const struct inode *inode, unsigned wanted)
{
    op_txn(op)->serves_users |= op->caller.uid != 0;
    if (!has_lost_on(op, inode->ino))
        return 0;
    if (wanted)
        return op_check_access(op, inode, wanted);
    return inode->uid == op->caller.uid ? 0 : -EPERM;
}

int revoke_admit_name(struct op *op, const struct place *place)
{
    const struct inode *dir = &place->dir;
    int err = revoke_admit(op, dir, W_OK | X_OK);
    if (err || !place->exists || !(dir->mode & S_ISVTX) || dir->uid == op->caller.uid)
        return err;
    return has_lost_on(op, dir->ino) && place->inode.uid != op->caller.uid
               ? -EPERM
               : revoke_admit(op, &place->inode, 0);
}
