#include "fs/ops/rescued.h"

#include <unistd.h>

#include "fs/ops/dir.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/save.h"
#include "fs/views/session.h"

static int check_permissions(struct fs *fs, const struct caller *caller, struct rescued *rescued)
{
    struct op op = op_in(&fs->rescued, *caller);
    bool owns = rescued->inode.uid == caller->uid;
    int err = op_start(&op);
    for (size_t i = 0; !err && i < rescued->copy.count; i++) {
        struct inode dir;
        err = inode_read(&op.committed, rescued->copy.at[i].dir, &dir);
        if (!err)
            err = op_check_access(&op, &dir, X_OK);
        if (!err && !owns)
            err = op_check_access(&op, &dir, R_OK);
    }
    if (!err && !owns)
        err = op_check_access(&op, &rescued->inode, R_OK);
    rescued->may_end = !err && (owns || !op_check_access(&op, &rescued->inode, W_OK));
    return err;
}

int rescued_find(struct fs *fs, const struct asker *asker, uint64_t id, uint32_t link,
                 struct rescued *rescued)
{
    struct overlay saves = saves_of(fs);
    struct entry name = {0};
    uint64_t position = 0;
    *rescued = (struct rescued){.link = link, .may_end = true};
    int err = save_find(fs->store, id, &rescued->save);
    for (uint64_t i = 0; !err && i <= link; i++)
        err = link_seek(&saves, id, &position, &name);
    if (!err)
        err = inode_read(&saves, id, &rescued->inode);
    if (!err)
        err = S_ISREG(rescued->inode.mode) ? link_chain_climb(&saves, &name, &rescued->copy) : -EIO;
    if (!err && !asker->is_manager)
        err = check_permissions(fs, &asker->caller, rescued);
    for (size_t i = 0; !err && i < rescued->copy.count; i++)
        err = array_push(&rescued->path, rescued->copy.at[i]);
    if (!err)
        err = rescued_dirs_restore_names(fs, &rescued->path);
    return err == -ESTALE ? -EIO : err;
}

void rescued_free(struct rescued *rescued)
{
    array_free(&rescued->copy);
    array_free(&rescued->path);
}

bool rescued_fits(const struct rescued *rescued, const struct place *place)
{
    const struct save *save = &rescued->save;
    if (!place->exists)
        return place->dir.ino == save->dir;
    return place->inode.ino == save->ino && time_equal(place->inode.ctime, save->ctime);
}

int rescued_check(struct fs *fs, const struct rescued *rescued)
{
    struct op op = op_in(&fs->plain, (struct caller){0});
    struct place place = {.exists = true, .inode.ino = ROOT_INO};
    int err = op_start(&op);
    for (size_t i = rescued->path.count; !err && i-- > 0;)
        err = place.exists ? dir_look(&op, place.inode.ino, rescued->path.at[i].name, &place)
                           : -ENOTDIR;
    if (err)
        return err == -ENOTDIR ? -EEXIST : err;
    if (place.exists && session_find(fs, place.inode.ino))
        return -ETXTBSY;
    return rescued_fits(rescued, &place) ? 0 : -EEXIST;
}
