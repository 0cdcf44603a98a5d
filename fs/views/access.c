#include "fs/views/access.h"

#include <unistd.h>

#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/path.h"
#include "fs/views/revoke.h"
#include "fs/views/session.h"

/* One claim to make: an inode's tree, or resources up to two levels below it. */
struct target {
    struct txn *txn;
    const struct overlay *sees;
    uint64_t ino;
    uint64_t dir; /* where it has a name, if that is known already; or 0 */
    enum access access;
    bool linked; /* the inode may have several names */
    bool afresh; /* do not stop at an ancestor that is claimed already */
    size_t depth;
    struct resource below[2];
    size_t more; /* how many further resources follow the lowest, by their minor keys */
    bool *obsolete;
};

typedef ARRAY(struct resource) resource_path;

static struct resource resource_of(uint64_t ino, enum resource_kind kind, uint64_t minor)
{
    return (struct resource){item_key(ino, kind, minor), NULL, kind == RESOURCE_PAGE};
}

static int add_tree(resource_path *path, uint64_t ino)
{
    return array_push(path, resource_of(ino, RESOURCE_TREE, 0));
}

/* Adds `from` and its ancestors, upwards, as far as one that has the intention already. */
static int add_ancestry(const struct target *target, uint64_t from, resource_path *path)
{
    struct ascent ascent = ascent_from(from);
    for (;;) {
        int err = add_tree(path, ascent.ino);
        enum lock_mode held = txn_claimed(target->txn, item_key(ascent.ino, RESOURCE_TREE, 0));
        if (err || (!target->afresh && lock_covers(held, access_intention(target->access))))
            return err;
        struct entry link;
        err = ascend(target->sees, &ascent, &link);
        if (err)
            return err == -ENOENT ? 0 : err;
    }
}

static void reverse(resource_path *path)
{
    for (size_t i = 0, j = path->count - 1; i < j; i++, j--) {
        struct resource lower = path->at[i];
        path->at[i] = path->at[j];
        path->at[j] = lower;
    }
}

static int intend_through(const struct target *target, uint64_t dir, resource_path *path)
{
    path->count = 0;
    int err = add_ancestry(target, dir, path);
    if (err)
        return err;
    reverse(path);
    return txn_intend(target->txn, path->at, path->count, target->access);
}

/* `dir` is the directory to go through, or 0 for that of the inode's first name. */
static int claim_through(const struct target *target, uint64_t dir, resource_path *path)
{
    path->count = 0;
    int err = dir ? add_tree(path, target->ino) : 0;
    if (!err)
        err = add_ancestry(target, dir ? dir : target->ino, path);
    if (!err)
        err = array_reserve(path, target->depth);
    if (err)
        return err;
    reverse(path);
    for (size_t i = 0; i < target->depth; i++)
        path->at[path->count++] = target->below[i];

    for (size_t i = 0; i <= target->more; i++, path->at[path->count - 1].key.minor++) {
        err = txn_access(target->txn, path->at, path->count, target->access);
        if (err < 0)
            return err;
        if (err == ACCESS_OBSOLETE && target->obsolete)
            target->obsolete[i] = true;
    }
    return 0;
}

/* -ENOENT if the inode has no name. */
static int each_parent(const struct target *target, resource_path *path,
                       int (*visit)(const struct target *target, uint64_t dir, resource_path *path))
{
    struct entry link;
    uint64_t position = 0;
    uint64_t done = 0;
    int err;
    while (!(err = link_seek(target->sees, target->ino, &position, &link))) {
        err = link.dir == done ? 0 : visit(target, link.dir, path);
        done = link.dir;
        if (err)
            return err;
    }
    return err == -ENOENT && done ? 0 : err;
}

static char *path_for_owner(struct txn *txn, struct resource resource)
{
    struct onlooker owner = onlooker_of(txn);
    return path_for_onlooker(fs_of_txn(txn), txn, &owner, key_ino(resource.key), resource.label);
}

/* An owner could give itself the permission. What cannot be read counts as writable. */
static bool owner_may_write(const struct txn *txn, const struct overlay *sees, uint64_t ino)
{
    const struct view *view = txn->owner;
    struct inode inode;
    struct acl acl;
    return inode_read(sees, ino, &inode) || inode.uid == view->owner.uid ||
           acl_load(sees, view->fs->seed, &inode, ACL_ACCESS_XATTR, &acl) ||
           acl_permits(&acl, &inode, &view->owner, W_OK);
}

/* All directories first: to hold the file while waiting for one would block who has locked that. */
static int claim(const struct target *target)
{
    static const struct txn_guard guard = {revoke_vet, path_for_owner};
    struct txn *txn = target->txn;
    txn->guard = &guard;
    txn->may_not_write = txn->options.is_guest && target->access < ACCESS_WRITE &&
                         !fs_of_txn(txn)->firm_reads &&
                         !owner_may_write(txn, target->sees, target->ino);
    txn->aim = target->ino;
    resource_path path = {0};
    int err = target->linked ? each_parent(target, &path, intend_through) : -ENOENT;
    if (!err)
        err = each_parent(target, &path, claim_through);
    else if (err == -ENOENT)
        err = claim_through(target, target->dir, &path);
    array_free(&path);
    return err;
}

/* False if there is nothing to claim. */
static bool aim(struct target *target, struct txn *txn, uint64_t ino, enum access access)
{
    if (!txn || !txn_needs_claim(txn, access) ||
        (inode_is_new(txn, ino) && list_empty(&txn->inners)))
        return false;
    const struct session *session = txn->id ? NULL : session_find(fs_of_txn(txn), ino);
    *target = (struct target){
        .txn = txn,
        .sees = session ? &session->txn->sees : &txn->sees,
        .ino = ino,
        .access = access,
        /* Whether a write is blind depends on the claims of every ancestor. */
        .afresh = (access == ACCESS_OVERWRITE && txn->manager->scheduling == SCHEDULING_TO) ||
                  txn_is_firming(txn),
    };
    return true;
}

static int claim_part(struct txn *txn, const struct inode *inode, struct resource first,
                      size_t count, enum access access, bool *obsolete)
{
    struct target target;
    if (count == 0 || !aim(&target, txn, inode->ino, access))
        return 0;
    target.linked = inode_has_links(inode);
    if (key_type(first.key) != RESOURCE_TREE && (txn->id || S_ISDIR(inode->mode))) {
        target.below[target.depth++] = first;
        target.more = count - 1;
        target.obsolete = obsolete;
    } else if (access == ACCESS_OVERWRITE) {
        target.access = ACCESS_WRITE;
    }
    return claim(&target);
}

int access_tree(struct txn *txn, const struct inode *inode, enum access access)
{
    return claim_part(txn, inode, resource_of(inode->ino, RESOURCE_TREE, 0), 1, access, NULL);
}

int access_attributes(struct txn *txn, const struct inode *inode, enum access access)
{
    return claim_part(txn, inode, resource_of(inode->ino, RESOURCE_ATTRIBUTES, 0), 1, access, NULL);
}

int access_times(struct txn *txn, const struct inode *dir)
{
    int err = access_attributes(txn, dir, ACCESS_READ);
    return err ? err
               : claim_part(txn, dir, resource_of(dir->ino, RESOURCE_TIMES, 0), 1, ACCESS_WRITE,
                            NULL);
}

int access_found(struct txn *txn, uint64_t dir, const struct inode *inode)
{
    struct target target;
    if (!aim(&target, txn, inode->ino, ACCESS_READ))
        return 0;
    target.dir = dir;
    target.linked = inode_has_links(inode);
    target.below[target.depth++] = resource_of(inode->ino, RESOURCE_ATTRIBUTES, 0);
    return claim(&target);
}

int access_pages(struct txn *txn, const struct inode *inode, uint64_t first, size_t count,
                 enum access access, bool *obsolete)
{
    return claim_part(txn, inode, resource_of(inode->ino, RESOURCE_PAGE, first), count, access,
                      obsolete);
}

static void aim_at_name(struct target *target, const char *name)
{
    uint64_t hash = entry_hash(fs_of_txn(target->txn)->seed, name);
    target->below[0] = resource_of(target->ino, RESOURCE_NAMES, 0);
    target->below[1] = (struct resource){item_key(target->ino, RESOURCE_NAME, hash), name};
    target->depth = 2;
}

int access_names(struct txn *txn, uint64_t dir)
{
    struct target target;
    if (!aim(&target, txn, dir, ACCESS_SEARCH))
        return 0;
    target.below[target.depth++] = resource_of(dir, RESOURCE_NAMES, 0);
    return claim(&target);
}

int access_name(struct txn *txn, uint64_t dir, const char *name, enum access access)
{
    struct target target;
    if (!aim(&target, txn, dir, access))
        return 0;
    aim_at_name(&target, name);
    return claim(&target);
}

int access_afresh(struct txn *txn, const struct overlay *sees, uint64_t ino, const char *name,
                  enum access access)
{
    if (!txn_needs_claim(txn, access))
        return 0;
    struct target target = {txn, sees, ino, .access = access, .linked = !name, .afresh = true};
    if (name)
        aim_at_name(&target, name);
    return claim(&target);
}

/* To write a directory like /tmp is no right to what others have in it. */
static bool is_squatting(const struct lock_request *request, uint64_t aim)
{
    const struct txn *txn = txn_of_locker(request->locker);
    struct overlay committed = fs_committed(fs_of_txn(txn));
    uint64_t ino = key_ino(request->lock->key);
    struct inode dir;
    if (!txn->options.is_guest || key_type(request->lock->key) != RESOURCE_TREE ||
        !((request->held | request->wanted) & RIGHT_READ))
        return false;
    if (ino != aim)
        return !owner_may_write(txn, &committed, aim);
    return !inode_read(&committed, ino, &dir) && S_ISDIR(dir.mode) && (dir.mode & S_ISVTX) &&
           dir.uid != txn->options.uid;
}

static bool find_squatter(const struct txn *waiter, struct lock_conflict *conflict)
{
    list_each (wait, &waiter->locker.waits, struct lock_request, in_waits) {
        for (struct lock_request *blocker = NULL; (blocker = lock_next_blocker(wait, blocker));) {
            if (wait->watch || !is_squatting(blocker, waiter->aim))
                continue;
            *conflict = (struct lock_conflict){blocker->locker, wait->locker, wait->lock};
            return true;
        }
    }
    return false;
}

void access_displace_guests(struct txn *waiter)
{
    struct lock_conflict conflict;
    if (waiter->options.is_guest || fs_of_txn(waiter)->firm_reads)
        return;
    while (find_squatter(waiter, &conflict))
        txn_doom_for_lock(DOOM_DISPLACED, &conflict);
}

char *access_path(struct txn *txn, struct resource resource)
{
    return path_for_report(fs_of_txn(txn), txn, key_ino(resource.key), resource.label);
}

struct resource access_narrow(const struct txn *holder, struct resource resource)
{
    const struct session *session = holder->id ? NULL : holder->owner;
    if (session)
        return resource_of(session->ino, RESOURCE_TREE, 0);
    if (key_type(resource.key) != RESOURCE_NAMES)
        return resource;
    table_each (link, &holder->claims) {
        const struct claim *claim = claim_of(link);
        if (claim->key.major == item_key(key_ino(resource.key), RESOURCE_NAME, 0).major &&
            claim->mode == MODE_X)
            return claim_resource(claim);
    }
    return resource;
}

bool access_exists(const struct overlay *version, struct key key)
{
    struct inode inode;
    return !inode_read(version, key_ino(key), &inode);
}

/* Only pages are written blindly. An error counts as yes: the commit has just read this. */
bool access_has_overwritten(const struct txn *txn, struct key key)
{
    struct map_patch patch;
    struct key map = item_key(key_ino(key), ITEM_MAP, key.minor / MAP_PAGES);
    return workspace_map(&txn->workspace, map, &patch) ||
           (patch.mask & map_bit(key.minor % MAP_PAGES));
}
