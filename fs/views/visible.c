#include "fs/views/visible.h"

#include <unistd.h>

#include "fs/records/grant.h"
#include "fs/records/inode.h"

#define ALL_NAMES ""
#define OPEN_TO_ALL (S_IRGRP | S_IXGRP | S_IROTH | S_IXOTH)

/* An owner could give itself the permission, so it need not have it. */
static bool is_plainly_open(const struct inode *dir, uid_t uid)
{
    return dir->uid == uid ||
           ((dir->mode & OPEN_TO_ALL) == OPEN_TO_ALL && !(dir->flags & INODE_HAS_XATTRS));
}

static bool knows(const struct fs *fs, const struct txn *txn, uint64_t dir, const char *name)
{
    return txn && table_find(&txn_outermost(txn)->known, link_hash(fs->seed, dir, name));
}

/* The transaction whose owner is the caller, unless that is root. */
static struct txn *learner(const struct op *op)
{
    struct txn *txn = op->view->txn ? txn_outermost(op->view->txn) : NULL;
    uid_t uid = op->caller.uid;
    return txn && txn->state == TXN_ACTIVE && uid != 0 && uid == txn->options.uid ? txn : NULL;
}

/* What there is no memory for stays hidden. */
static void learn(struct txn *txn, uint64_t dir, const char *name)
{
    const struct fs *fs = fs_of_txn(txn);
    struct table_link *link = knows(fs, txn, dir, name) ? NULL : malloc(sizeof(*link));
    if (link)
        table_insert(&txn->known, link, link_hash(fs->seed, dir, name));
}

void visible_note_name(struct op *op, const struct inode *dir, const char *name, bool linked)
{
    struct txn *txn = learner(op);
    if (txn && (linked || !is_plainly_open(dir, op->caller.uid)))
        learn(txn, dir->ino, name);
}

void visible_note_listing(struct op *op, uint64_t dir)
{
    struct txn *txn = learner(op);
    struct inode inode;
    if (txn && !knows(op->view->fs, txn, dir, ALL_NAMES) && !inode_read(&txn->sees, dir, &inode) &&
        !is_plainly_open(&inode, op->caller.uid) && !op_check_access(op, &inode, R_OK | X_OK))
        learn(txn, dir, ALL_NAMES);
}

bool visible_was_used(const struct fs *fs, const struct onlooker *who, uint64_t dir,
                      const char *name)
{
    return knows(fs, who->txn, dir, name);
}

bool visible_name(const struct fs *fs, const struct overlay *sees, const struct onlooker *who,
                  uint64_t dir, const char *name)
{
    if (who->sees_all || knows(fs, who->txn, dir, name) || knows(fs, who->txn, dir, ALL_NAMES))
        return true;
    struct inode inode;
    struct grant grant;
    if (inode_read(sees, dir, &inode) || grant_read(sees, fs->seed, &inode, &grant))
        return false;
    if (inode.uid == who->uid || (grant_certain(&grant, who->uid) & (R_OK | X_OK)) == (R_OK | X_OK))
        return true;
    return who->caller && acl_permits(&grant.acl, &inode, who->caller, R_OK | X_OK);
}
