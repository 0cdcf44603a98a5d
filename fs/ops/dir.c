#include "fs/ops/dir.h"

#include "fs/history/history.h"
#include "fs/pactfs_ioctl.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/revoke.h"
#include "fs/views/session.h"
#include "fs/views/visible.h"

/* Only plain work finds the files that have not committed yet. */
static const struct tree *unborn_for(const struct op *op)
{
    return op->view->kind == VIEW_PLAIN ? &op->view->fs->unborn : NULL;
}

int dir_next(struct op *op, uint64_t dir, uint64_t from, uint64_t last, struct entry *entry)
{
    return entry_seek_with(op_sees(op, dir), unborn_for(op), dir, from, last, entry);
}

static const struct overlay *sees_for(void *op, uint64_t ino)
{
    return op_sees(op, ino);
}

int dir_look(struct op *op, uint64_t dir, const char *name, struct place *place)
{
    struct name_source source = {op->view->fs->seed, sees_for, op, unborn_for(op)};
    int err = place_find(&source, dir, name, place);
    if (!err)
        visible_note_name(op, &place->dir, name, place->exists && inode_has_links(&place->inode));
    return err;
}

int dir_find(struct op *op, uint64_t dir, const char *name, enum access access, struct place *place)
{
    int err = dir_look(op, dir, name, place);
    if (err)
        return err;
    if (access == ACCESS_READ)
        return place->exists ? access_found(op_txn(op), dir, &place->inode)
                             : access_name(op_txn(op), dir, name, ACCESS_SEARCH);
    err = place->dir.nlink ? access_name(op_txn(op), dir, name, access) : -ENOENT;
    return err ? err : revoke_admit_name(op, place);
}

int dir_check_vacant(const struct place *place)
{
    if (place->dir.ino == ROOT_INO && !strcmp(place->entry.name, PACTFS_CONTROL_DIR))
        return -EPERM;
    return place->entry.position ? 0 : -ENOSPC;
}

int dir_check_empty(struct op *op, uint64_t dir)
{
    struct entry entry;
    int err = dir_next(op, dir, 0, UINT64_MAX, &entry);
    if (err == -ENOENT)
        return 0;
    return err ? err : -ENOTEMPTY;
}

int dir_touch(struct op *op, uint64_t dir, int subdirectories)
{
    struct inode before;
    int err = inode_read(op_sees(op, dir), dir, &before);
    if (err)
        return err;
    struct inode inode = before;
    inode.mtime = inode.ctime = op->now;
    inode.nlink += (uint64_t)subdirectories;
    return inode_save(op_txn(op), &before, &inode, false);
}

int dir_enter(struct op *op, struct place *place, const struct inode *inode)
{
    place->entry.ino = inode->ino;
    place->entry.type = inode->mode & S_IFMT;
    int err = link_put(op_txn(op), &place->entry);
    return err ? err : entry_put(op_txn(op), &place->entry);
}

int dir_count_link(struct op *op, struct inode *inode, int change)
{
    struct inode before = *inode;
    inode->ctime = op->now;
    inode->nlink = S_ISDIR(inode->mode) && change < 0 ? 0 : inode->nlink + (uint64_t)change;
    if (S_ISDIR(inode->mode) && !inode->nlink)
        op->removed_dir = inode->ino;
    if (op->own && !inode->nlink)
        session_note_removal(op->view->fs, inode->ino);
    int err = inode_save(op_txn(op), &before, inode, false);
    return err || inode->nlink ? err : orphan_add(op_txn(op), inode->ino);
}

int dir_settle(struct op *op, uint64_t ino, bool always)
{
    struct session *session = op->view->kind == VIEW_PLAIN ? session_find(op->view->fs, ino) : NULL;
    op->moves_session |= session != NULL;
    if (session && !always && !session_failure(session) &&
        history_wants_as_it_stands(op, session)) {
        session->is_losing_name = true;
        session_commit(session); /* without room, the removal goes ahead all the same */
        session->is_losing_name = false;
    }
    if (!session || !(always || session->unborn))
        return 0;
    /* A failed replacement stays uncommitted, so that closing still brings back the old file. */
    return session_failure(session) && !session->unborn ? 0 : session_commit(session);
}
