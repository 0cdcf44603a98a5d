#include "fs/ops/undo.h"

#include "fs/ops/attr.h"
#include "fs/ops/dir.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/history.h"
#include "fs/views/orphan.h"
#include "fs/views/path.h"

/* How many items of one inode are restored in one operation, and the room for them. */
#define ITEMS_AT_ONCE 16

static int pin_mark(struct store *store, struct pin *pin, uint64_t seq)
{
    struct tree version;
    int err = mark_read(store, seq, &version);
    pin_version(store, pin, version.root, seq);
    return err;
}

static int copy_paths(struct undo *undo, const struct undo_request *request)
{
    const char *path = request->paths.first;
    int err = array_reserve(&undo->paths, request->paths.count);
    for (size_t i = 0; !err && i < request->paths.count; i++, path += strlen(path) + 1)
        err = (undo->paths.at[undo->paths.count++] = strdup(path)) ? 0 : -ENOMEM;
    return err;
}

static int find_entry(struct op *op, const struct undo_request *request,
                      struct history_entry *entry)
{
    struct view *view = op->view;
    const struct txn *txn = view->txn;
    int err = txn_check(view->txn);
    if (!err && (txn->options.isolation != ISOLATION_REPEATABLE_READ || txn_has_changes(txn) ||
                 txn->options.yields || view->undoes))
        return -EINVAL;
    history_close(view->fs);
    if (!err)
        err = history_entry_find(view->fs->store, request->number, entry);
    if (err || !history_shows(entry, op->caller.uid, request->sees_all))
        return err ? err : -ENOENT;
    return entry->state == (request->forward ? HISTORY_DONE : HISTORY_UNDONE) ? -EALREADY : 0;
}

int undo_begin(struct op *op, const struct undo_request *request, struct undo **begun)
{
    struct store *store = op->view->fs->store;
    struct undo *undo = calloc(1, sizeof(*undo));
    int err = undo ? find_entry(op, request, &undo->entry) : -ENOMEM;
    if (err) {
        free(undo);
        return err;
    }
    undo->view = op->view;
    undo->forward = request->forward;
    undo->next = item_key(ROOT_INO, 0, 0);
    op->view->undoes = undo->entry.number;
    op->view->leaves = undo->entry.state;
    err = pin_mark(store, request->forward ? &undo->from : &undo->to, undo->entry.before);
    int other = pin_mark(store, request->forward ? &undo->to : &undo->from, undo->entry.after);
    if (!err)
        err = other ? other : copy_paths(undo, request);
    if (err)
        undo_free(undo, err);
    else
        *begun = undo;
    return err;
}

void undo_free(struct undo *undo, int err)
{
    if (err && txn_has_changes(undo->view->txn))
        txn_ruin(undo->view->txn, err);
    if (err)
        undo->view->undoes = 0;
    pin_release(&undo->from);
    pin_release(&undo->to);
    for (size_t i = 0; i < undo->paths.count; i++)
        free(undo->paths.at[i]);
    array_free(&undo->paths);
    array_free(&undo->steps);
    free(undo);
}

static int take_names(struct op *op, struct undo *undo, struct undo_step *step)
{
    struct overlay from = undo_from(undo);
    struct overlay to = undo_to(undo);
    struct entry link;
    int err = undo_moves(step) ? 0 : -ENOENT;
    for (uint64_t position = 0;
         !err && !(err = version_next_own_link(&from, &to, step->ino, &position, &link));) {
        struct place place;
        err = dir_look(op, link.dir, link.name, &place);
        if (!err)
            err = place.exists && place.inode.ino == step->ino
                      ? entry_delete(op_txn(op), &place.entry)
                      : -EIO;
        if (!err)
            err = dir_touch(op, link.dir, -S_ISDIR(place.inode.mode));
    }
    return err == -ENOENT ? 0 : err;
}

/* -EAGAIN if there are more. */
static int restore_items(struct op *op, struct undo *undo, struct key first, struct key last)
{
    struct key at = key_less(undo->next, first) ? first : undo->next;
    int err = 0;
    for (unsigned i = 0; !err && i < ITEMS_AT_ONCE; i++, undo->next = at = key_next(at))
        if ((err = tree_seek_difference_until(&undo->to.tree, op->committed.base, &at, last)) ||
            (err = version_restore_item(op_txn(op), &undo->to.tree, at)))
            return err == -ENOENT ? 0 : err;
    return -EAGAIN;
}

/* What `from` has at the path that the directory has in `to`, or 0. */
static uint64_t twin_of(struct undo *undo, uint64_t dir)
{
    struct fs *fs = undo->view->fs;
    struct overlay from = undo_from(undo);
    struct overlay to = undo_to(undo);
    if (dir == ROOT_INO || dir == undo->dir)
        return dir == ROOT_INO ? ROOT_INO : undo->twin_dir;
    char *path = path_as_seen(fs, &to, &(struct onlooker){.sees_all = true}, dir, NULL, NULL);
    uint64_t twin = path ? ROOT_INO : 0;
    for (char *rest = path; twin && rest;) {
        struct place place;
        bool found =
            !place_find_in(&from, fs->seed, twin, strsep(&rest, "/"), &place) && place.exists;
        twin = found ? place.inode.ino : 0;
    }
    free(path);
    undo->dir = dir;
    return undo->twin_dir = twin;
}

/* To make(1), a file that comes back in another's place is that file with new contents. */
static bool replaces_another(struct undo *undo, uint64_t ino)
{
    struct overlay from = undo_from(undo);
    struct overlay to = undo_to(undo);
    struct entry link;
    for (uint64_t position = 0; !version_next_own_link(&to, &from, ino, &position, &link);) {
        uint64_t twin = twin_of(undo, link.dir);
        struct place place;
        if (twin && !place_find_in(&from, undo->view->fs->seed, twin, link.name, &place) &&
            place.exists && place.inode.ino != ino)
            return true;
    }
    return false;
}

static int take_attributes(struct op *op, unsigned aspects, const struct inode *to,
                           struct inode *inode)
{
    if (aspects & ASPECT_OWNER) {
        inode->uid = to->uid;
        inode->gid = to->gid;
    }
    if (aspects & ASPECT_MODE)
        inode->mode = (inode->mode & S_IFMT) | (to->mode & ALLPERMS);
    if ((aspects & ASPECT_MODE) && op->caller.uid != 0 && !caller_in_group(&op->caller, inode->gid))
        inode->mode &= ~(mode_t)S_ISGID;
    if ((aspects & ASPECT_NAMES) && !S_ISDIR(inode->mode))
        inode->nlink = to->nlink;
    inode->flags |= to->flags;
    inode->mtime = aspects & ASPECT_MTIME ? to->mtime : inode->mtime;
    if (!(aspects & ASPECT_DATA))
        return 0;
    inode->size = to->size;
    inode->pages = to->pages;
    bool keeps_privileges = op->caller.uid == 0 || op->caller.uid == inode->uid;
    return keeps_privileges
               ? 0
               : attr_drop_privileges(op_txn(op), inode, attr_setid_to_clear(&op->caller, inode));
}

static int restore_inode(struct op *op, struct undo *undo, struct undo_step *step)
{
    struct txn *txn = op_txn(op);
    struct overlay to = undo_to(undo);
    uint64_t ino = step->ino;
    struct inode then;
    if (step->goes || !(step->comes || step->aspects))
        return 0;
    int err = inode_read(&to, ino, &then);
    if (!err && (step->comes || (step->aspects & ASPECT_XATTRS)))
        err = restore_items(op, undo, item_key(ino, ITEM_XATTR, 0), item_last(ino, ITEM_XATTR));
    if (!err && (step->comes || (step->aspects & ASPECT_DATA)))
        err = restore_items(op, undo, item_key(ino, ITEM_INLINE, 0), item_last(ino, ITEM_MAP));
    struct inode before = then;
    if (!err && !step->comes)
        err = inode_read(&txn->sees, ino, &before);
    struct inode inode = before;
    if (err || (err = take_attributes(op, step->aspects, &then, &inode)))
        return err;
    inode.ctime = undo->now;
    if ((step->aspects & ASPECT_DATA) ||
        (!S_ISDIR(inode.mode) && undo_moves(step) && replaces_another(undo, ino)))
        inode.mtime = undo->now;
    if (!step->comes)
        return inode_save(txn, &before, &inode, !time_equal(before.mtime, inode.mtime));
    inode.nlink = S_ISDIR(inode.mode) ? 2 : inode.nlink;
    err = inode_put(txn, &inode);
    return err ? err : orphan_remove(txn, ino);
}

/* A directory that comes back keeps its old times. */
static int count_entry(struct op *op, struct undo *undo, const struct inode *dir, bool is_dir)
{
    const struct undo_step *step = undo_chosen(undo, dir->ino);
    if (!step || !step->comes)
        return dir_touch(op, dir->ino, is_dir);
    struct inode inode = *dir;
    inode.nlink++;
    return is_dir ? inode_put(op_txn(op), &inode) : 0;
}

static int give_names(struct op *op, struct undo *undo, struct undo_step *step)
{
    struct overlay from = undo_from(undo);
    struct overlay to = undo_to(undo);
    struct entry link;
    struct inode inode;
    int err = undo_moves(step) ? inode_read(op_sees(op, step->ino), step->ino, &inode) : -ENOENT;
    for (uint64_t position = 0;
         !err && !(err = version_next_own_link(&to, &from, step->ino, &position, &link));) {
        struct place place;
        if ((err = dir_look(op, link.dir, link.name, &place)))
            break;
        if (place.exists || !place.dir.nlink)
            undo_refuse(undo, -EDEADLK, link.dir, link.name);
        else if (!(err = dir_check_vacant(&place)) && !(err = dir_enter(op, &place, &inode)))
            err = count_entry(op, undo, &place.dir, S_ISDIR(inode.mode));
    }
    return err == -ENOENT ? 0 : err;
}

/* Later work may have moved the place that a directory goes back to into that directory. */
static bool leads_to_root(const struct overlay *sees, uint64_t dir)
{
    struct ascent ascent = ascent_from(dir);
    struct entry link;
    while (!ascend(sees, &ascent, &link))
        continue;
    return ascent.ino == ROOT_INO;
}

static int finish(struct op *op, struct undo *undo, struct undo_step *step)
{
    struct txn *txn = op_txn(op);
    struct inode inode;
    if (!undo_moves(step) || step->comes)
        return 0;
    int err = inode_read(&txn->sees, step->ino, &inode);
    if (!err && S_ISDIR(inode.mode))
        err = step->goes ? dir_check_empty(op, step->ino)
                         : (leads_to_root(&txn->sees, step->ino) ? 0 : -ENOTEMPTY);
    if (err == -ENOTEMPTY)
        undo_refuse(undo, -EDEADLK, step->ino, NULL);
    if (err || !step->goes)
        return err == -ENOTEMPTY ? 0 : err;
    return dir_count_link(op, &inode, -(int)MIN(inode.nlink, LINKS_MAX));
}

static int conclude_phase(struct undo *undo)
{
    struct txn *txn = undo->view->txn;
    undo->phase++;
    undo->done = 0;
    undo->next = KEY_FIRST;
    clock_gettime(CLOCK_REALTIME, &undo->now);
    if (undo->refusal == -EDEADLK)
        txn_doom(txn, DOOM_SUPERSEDED);
    else if (undo->refusal)
        txn_ruin(txn, undo->refusal);
    return undo->refusal ? undo->refusal : -EAGAIN;
}

static enum history_state outcome(const struct undo *undo)
{
    for (size_t i = 0; i < undo->steps.count; i++)
        if (!undo->steps.at[i].is_chosen)
            return HISTORY_PARTLY_UNDONE;
    return undo->forward ? HISTORY_DONE : HISTORY_UNDONE;
}

int undo_continue(struct op *op, struct undo *undo)
{
    /* Those after the plan. */
    static int (*const phases[])(struct op *, struct undo *, struct undo_step *) = {
        undo_check, take_names, restore_inode, give_names, finish};
    if (undo->phase > COUNT_OF(phases)) {
        undo->view->leaves = outcome(undo);
        return 0;
    }
    while (undo->done < undo->steps.count && undo->phase && !undo->steps.at[undo->done].is_chosen)
        undo->done++;
    int err = op_start_change(op, ITEMS_AT_ONCE / 2, ROOM_TO_SHRINK);
    if (err)
        return op_finish(op, err);
    if (undo->phase && undo->done == undo->steps.count) {
        err = conclude_phase(undo);
    } else if (!undo->phase) {
        err = undo_plan_next(undo);
        err = err == -ENOENT ? conclude_phase(undo) : err;
    } else {
        err = phases[undo->phase - 1](op, undo, &undo->steps.at[undo->done]);
        undo->done += !err;
    }
    err = op_finish(op, err == -EAGAIN ? 0 : err);
    return err ? err : -EAGAIN;
}
