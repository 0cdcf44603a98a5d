#include "fs/dir.h"

#include "fs/access.h"
#include "fs/entry.h"
#include "fs/inode.h"
#include "fs/orphan.h"
#include "fs/pactfs_ioctl.h"
#include "fs/revoke.h"
#include "fs/session.h"
#include "fs/sight.h"

int dir_next(struct op *op, uint64_t dir, uint64_t from, uint64_t last, struct entry *entry)
{
    const struct tree *unborn = &op->view->fs->unborn;
    int err = entry_seek(op_sees(op, dir), dir, from, last, entry);
    if (op->view->kind != VIEW_PLAIN || tree_is_empty(unborn) || (err && err != -ENOENT))
        return err;
    struct overlay uncommitted = {.base = unborn};
    int earlier = entry_seek(&uncommitted, dir, from, err ? last : entry->position, entry);
    return earlier == -ENOENT ? err : earlier;
}

/* Where the name is absent, gives the first free slot as the position, or 0 if there is none. */
static int find_entry(struct op *op, uint64_t dir, const char *name, struct entry *entry)
{
    uint64_t first = entry_hash(op->view->fs->seed, name);
    uint64_t last = first + ENTRY_SLOTS - 1;
    uint64_t vacant = first;
    int err = 0;
    for (uint64_t at = first; at <= last && !(err = dir_next(op, dir, at, last, entry));
         at = entry->position + 1) {
        if (!strcmp(entry->name, name))
            return 0;
        vacant += vacant == entry->position;
    }
    entry->dir = dir;
    entry->position = vacant <= last ? vacant : 0;
    memcpy(entry->name, name, strlen(name) + 1);
    return err ? err : -ENOENT;
}

static int look(struct op *op, uint64_t dir, const char *name, struct place *place)
{
    if (!name_is_valid(name))
        return strlen(name) > NAME_MAX ? -ENAMETOOLONG : -EINVAL;
    int err = inode_read(op_sees(op, dir), dir, &place->dir);
    if (err || !S_ISDIR(place->dir.mode))
        return err ? err : -ENOTDIR;
    err = find_entry(op, dir, name, &place->entry);
    place->exists = !err;
    if (err)
        return err == -ENOENT ? 0 : err;
    err = inode_read(op_sees(op, place->entry.ino), place->entry.ino, &place->inode);
    return err == -ESTALE || (!err && (place->inode.mode & S_IFMT) != place->entry.type) ? -EIO
                                                                                         : err;
}

int dir_look(struct op *op, uint64_t dir, const char *name, struct place *place)
{
    int err = look(op, dir, name, place);
    if (!err)
        sight_note_name(op, &place->dir, name, place->exists && inode_has_links(&place->inode));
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
    int err = inode_save(op_txn(op), &before, inode, false);
    return err || inode->nlink ? err : orphan_add(op_txn(op), inode->ino);
}

int dir_settle(struct op *op, uint64_t ino, bool always)
{
    struct session *session = op->view->kind == VIEW_PLAIN ? session_find(op->view->fs, ino) : NULL;
    if (!session || !(always || session->unborn))
        return 0;
    /* A failed replacement stays uncommitted, so that closing still brings back the old file. */
    return session_failure(session) && !session->unborn ? 0 : session_commit(session);
}
