#include "fs/records/inode.h"

enum {
    SETS_MODE = 1,
    SETS_UID = 2,
    SETS_GID = 4,
    SETS_SIZE = 8,
    SETS_ATIME = 16,
    SETS_MTIME = 32,
    CHOOSES_MTIME = 64,
};

struct patch {
    unsigned sets;
    struct inode to;      /* `nlink` and `pages` are differences; `flags` are added */
    struct timespec seen; /* the ctime that it was made from: another one means a merge */
};

int inode_read(const struct overlay *sees, uint64_t ino, struct inode *inode)
{
    struct item item;
    int err = overlay_get(sees, item_key(ino, ITEM_INODE, 0), &item);
    if (err)
        return err == -ENOENT ? -ESTALE : err;
    return inode_decode(&item, inode);
}

int inode_put(struct txn *txn, const struct inode *inode)
{
    struct item item;
    inode_encode(inode, &item);
    return workspace_put(&txn->workspace, item.key, item.value, item.size);
}

bool inode_is_new(const struct txn *txn, uint64_t ino)
{
    struct key key = item_key(ino, ITEM_INODE, 0);
    struct edit edit;
    return !workspace_seek(&txn->workspace, key, key, &edit) && edit.kind == EDIT_PUT;
}

/* Patches never outlive the process, so unlike items they need no fixed form. */
static void patch_encode(const struct patch *patch, struct item *item)
{
    struct writer w = writer_on(item->value, VALUE_MAX);
    put8(&w, (uint8_t)patch->sets);
    put_bytes(&w, &patch->seen, sizeof(patch->seen));
    inode_put_fields(&w, &patch->to);
    item->size = writer_size(&w);
}

static void patch_decode(const struct item *item, struct patch *patch)
{
    patch->sets = item->value[0];
    memcpy(&patch->seen, item->value + 1, sizeof(patch->seen));
    size_t used = 1 + sizeof(patch->seen);
    struct reader r = reader_on(item->value + used, item->size - used);
    inode_get_fields(&r, &patch->to);
}

int inode_save(struct txn *txn, const struct inode *before, const struct inode *after,
               bool mtime_chosen)
{
    struct patch patch = {.to = *after, .seen = before->ctime};
    patch.to.nlink -= before->nlink;
    patch.to.pages -= before->pages;
    patch.sets =
        (after->mode != before->mode ? SETS_MODE : 0) | (after->uid != before->uid ? SETS_UID : 0) |
        (after->gid != before->gid ? SETS_GID : 0) | (after->size != before->size ? SETS_SIZE : 0) |
        (time_equal(after->atime, before->atime) ? 0 : SETS_ATIME) |
        (time_equal(after->mtime, before->mtime) ? 0 : SETS_MTIME) |
        (mtime_chosen ? SETS_MTIME | CHOOSES_MTIME : 0);
    struct item item;
    item.key = item_key(after->ino, ITEM_INODE, 0);
    patch_encode(&patch, &item);
    return workspace_patch(&txn->workspace, &item);
}

static void apply(struct inode *inode, unsigned sets, const struct inode *to)
{
    inode->mode = sets & SETS_MODE ? to->mode : inode->mode;
    inode->uid = sets & SETS_UID ? to->uid : inode->uid;
    inode->gid = sets & SETS_GID ? to->gid : inode->gid;
    inode->size = sets & SETS_SIZE ? to->size : inode->size;
    inode->atime = sets & SETS_ATIME ? to->atime : inode->atime;
    inode->mtime = sets & SETS_MTIME ? to->mtime : inode->mtime;
    inode->ctime = to->ctime;
    inode->flags |= to->flags;
    inode->nlink += to->nlink;
    inode->pages += to->pages;
}

/* Always later than `theirs`, so that tools which compare times notice the second commit too. */
static struct timespec merge_time(struct timespec theirs, struct timespec ours)
{
    if (ours.tv_sec != theirs.tv_sec ? ours.tv_sec > theirs.tv_sec : ours.tv_nsec > theirs.tv_nsec)
        return ours;
    if (theirs.tv_nsec + 1 < (long)SECOND)
        return (struct timespec){theirs.tv_sec, theirs.tv_nsec + 1};
    return (struct timespec){(time_t)((uint64_t)theirs.tv_sec + 1), 0};
}

int inode_merge(struct item *onto, bool onto_is_patch, const struct item *item)
{
    struct patch patch;
    patch_decode(item, &patch);
    if (onto_is_patch) {
        struct patch earlier;
        patch_decode(onto, &earlier);
        apply(&earlier.to, patch.sets, &patch.to);
        earlier.sets |= patch.sets;
        patch_encode(&earlier, onto);
        return 0;
    }
    struct inode inode;
    int err = inode_decode(onto, &inode);
    if (err)
        return err;
    if (!time_equal(inode.ctime, patch.seen)) {
        patch.to.ctime = merge_time(inode.ctime, patch.to.ctime);
        if (!(patch.sets & CHOOSES_MTIME))
            patch.to.mtime = merge_time(inode.mtime, patch.to.mtime);
    }
    apply(&inode, patch.sets, &patch.to);
    inode_encode(&inode, onto);
    return 0;
}

bool inode_seek_named(const struct tree *files, uint64_t ino, struct inode *inode)
{
    for (struct item item; !tree_seek(files, item_key(ino, 0, 0), KEY_LAST, &item);
         ino = key_ino(item.key) + 1)
        if (key_type(item.key) == ITEM_INODE && !inode_decode(&item, inode) && inode->nlink)
            return true;
    return false;
}
