#include "fs/replay/rebase.h"

#include "fs/records/inode.h"
#include "fs/views/view.h"
#include "txn/nesting.h"

int rebase_begin_settling(struct view *view, struct replay *settling, struct overlay to)
{
    struct named *named = view->merging->named;
    struct txn_options options = {.isolation = ISOLATION_SNAPSHOT};
    struct txn *txn = txn_begin_on_branch(&view->fs->txns, &options, &named->settled.tree);
    *settling = (struct replay){NULL, {.base = &named->settled.tree}, to, .is_trusted = true};
    int err = txn ? view_of_txn(txn, &view->fs->named_views, &settling->view) : -ENOMEM;
    view->merging->settling = settling->view;
    return err;
}

static int refuse_change(void *context, const struct inode_change *change)
{
    (void)context;
    return change->aspects == ASPECT_MTIME ? 0 : -EDEADLK;
}

/* -EDEADLK if the settled version differs from this one in more than times. */
static int check_settled_as(const struct named *named, const struct tree *version)
{
    struct overlay is = {.base = &named->settled.tree};
    struct overlay was = {.base = version};
    int err;
    for (uint64_t ino = ROOT_INO;
         !(err = version_seek_changed(&was, &is, &ino)) &&
         !(err = version_each_change(named->fs->seed, &was, &is, ino, refuse_change, NULL));)
        ino++;
    return err == -ENOENT ? 0 : err;
}

int rebase_begin_undo(struct rebase *rebase, struct replay *of_head, uint64_t step, bool forward)
{
    struct view *view = of_head->view;
    const struct named *named = view->merging->named;
    struct tree before;
    struct tree after;
    if (!settled_was_updated(named))
        return 0;
    int err = settled_find_update(named, step, &before, &after);
    if (!err && of_head->selection.paths.count) {
        view_clear_obstacle(view);
        err = view_note_obstacle(view, strdup("."), 0);
        return err ? err : -ENOTEMPTY;
    }
    if (!err && (err = check_settled_as(named, forward ? &before : &after)) == -EDEADLK)
        replay_refuse(of_head, err, ROOT_INO, NULL);
    if (err && err != -ENOENT && err != -EDEADLK)
        return err;
    rebase->target = forward ? after : before;
    return rebase_begin_settling(
        view, &rebase->settling,
        (struct overlay){.base = err ? &named->settled.tree : &rebase->target});
}

/* 1 if both have the file, and it differs in nothing but its time; 0 if not. */
static int is_only_touched(uint64_t seed, uint64_t ino, const struct overlay *a, struct inode *in_a,
                           const struct overlay *b, struct inode *in_b)
{
    int result = replay_read(a, ino, in_a);
    if (result || (result = replay_read(b, ino, in_b)) || !in_a->nlink || !in_b->nlink)
        return result;
    result = version_compare(seed, a, in_a, b, in_b);
    return result < 0 ? result : result == ASPECT_MTIME;
}

/* The settled version takes the head's time, and has the present tree's as ctime: see times.c. */
static int share_time(const struct replay *settling, const struct replay *of_head, uint64_t ino)
{
    struct txn *txn = settling->view->txn;
    uint64_t seed = settling->view->fs->seed;
    struct overlay old_head = replay_now(of_head);
    struct inode settled;
    struct inode head;
    int result = is_only_touched(seed, ino, &settling->from, &settled, &old_head, &head);
    if (result) /* by the transaction itself */
        return MIN(result, 0);
    result = is_only_touched(seed, ino, &txn->sees, &settled, &of_head->view->txn->sees, &head);
    if (result <= 0)
        return result;
    struct inode inode = settled;
    inode.ctime = settled.mtime;
    inode.mtime = head.mtime;
    return inode_put(txn, &inode);
}

int rebase_continue(struct rebase *rebase, const struct replay *of_head)
{
    struct op op = op_in(rebase->settling.view, (struct caller){0});
    rebase->settling.keeps_times = true;
    int err = of_head->view->merging ? replay_continue(&op, &rebase->settling) : -ECANCELED;
    const struct replay *both[] = {of_head, &rebase->settling};
    for (size_t i = 0; i < COUNT_OF(both); i++)
        for (size_t j = 0; !err && j < both[i]->steps.count; j++)
            err = share_time(&rebase->settling, of_head, both[i]->steps.at[j].ino);
    return err;
}

void rebase_end(struct rebase *rebase)
{
    replay_end(&rebase->settling, 0);
    view_release(rebase->settling.view);
}

int update_begin(struct op *op, struct update *update)
{
    struct view *step = op->view;
    struct named *named = step->outer ? step->outer->named : NULL;
    struct view *landing = named ? named->user : NULL;
    *update = (struct update){0};
    if (!landing || landing->outer || !landing->merging->head || landing->merging->settling ||
        landing->txn->options.uid != step->txn->options.uid || txn_has_changes(step->txn) ||
        step->txn->savepoints.count || step->replayed.count)
        return -EINVAL;
    if (landing->merging->head != named->head.seq)
        return -EBUSY;
    named_stop_merging(landing);
    int err = named_start_merging(named, step);
    if (err)
        return err;
    step->merging->head = named->head.seq;
    *update = (struct update){view_hold(landing), named->head.tree};
    update->replay =
        (struct replay){step, {.base = &update->head}, .is_trusted = true, .keeps_times = true};
    return rebase_begin_settling(step, &update->rebase.settling, txn_beneath(landing->txn));
}

/* The landing has had the caller's permissions checked, and the rest is a copy of the present. */
int update_continue(struct op *op, struct update *update)
{
    const struct txn *landing = update->landing->txn;
    if (!op->view->merging || !view_is_open(update->landing) || landing->state != TXN_ACTIVE)
        return -ECANCELED;
    update->replay.to = landing->sees;
    update->rebase.settling.to = txn_beneath(landing);
    if (update->is_replayed)
        return rebase_continue(&update->rebase, &update->replay);
    struct op as_root = op_in(op->view, (struct caller){0});
    int err = replay_continue(&as_root, &update->replay);
    update->is_replayed = !err;
    return err ? err : -EAGAIN;
}

void update_end(struct update *update, int err)
{
    rebase_end(&update->rebase);
    replay_end(&update->replay, 0);
    if (err && update->replay.view) {
        txn_ruin(update->replay.view->txn, err);
        named_stop_merging(update->replay.view);
    }
    view_release(update->landing);
}
