#include "fs/replay/replay.h"

#include "fs/ops/operation.h"

/* The tree nodes that one operation of a replay may change, beyond what any operation may. */
#define EXTRA_PAGES 8

/* Those after the plan. Setting the times comes last. */
static int (*const phases[])(struct op *, struct replay *, struct replay_step *) = {
    replay_check,     replay_take_name, replay_restore_inode,
    replay_give_name, replay_finish,    replay_find_renewed};

void replay_end(struct replay *replay, int err)
{
    if (err && replay->view && replay->phase >= REPLAY_CHANGE)
        txn_ruin(replay->view->txn, err);
    selection_clear(&replay->selection);
    array_free(&replay->steps);
    array_free(&replay->spared);
    array_free(&replay->timed);
    array_free(&replay->renewals);
    array_free(&replay->successions);
}

static bool has_work(const struct replay *replay)
{
    for (size_t i = 0; i < replay->steps.count; i++)
        if (replay->steps.at[i].is_chosen)
            return true;
    return false;
}

static int conclude_phase(struct replay *replay)
{
    struct txn *txn = replay->view->txn;
    if (replay->refusal == -EDEADLK)
        txn_doom(txn, replay->cause);
    else if (replay->refusal)
        txn_ruin(txn, replay->refusal);
    if (replay->refusal)
        return replay->refusal;
    bool is_done_already = replay->phase == REPLAY_CHECK && replay->is_resumed && !has_work(replay);
    if (is_done_already && replay->leaves_some)
        return -ENODATA;
    replay->phase++;
    replay->done = 0;
    replay->next = KEY_FIRST;
    clock_gettime(CLOCK_REALTIME, &replay->now);
    return 0;
}

static int plan(struct replay *replay)
{
    int err = replay_plan_next(replay);
    if (err != -ENOENT)
        return err;
    err = replay_choose(replay);
    return err ? err : conclude_phase(replay);
}

/* -ENOENT once there is none. */
static int take_next_step(struct op *op, struct replay *replay)
{
    if (replay->phase == REPLAY_PLAN)
        return plan(replay);
    if (replay->phase > COUNT_OF(phases))
        return replay_date_next(op, replay);
    while (replay->done < replay->steps.count && !replay->steps.at[replay->done].is_chosen)
        replay->done++;
    if (replay->done == replay->steps.count ||
        (replay->phase == REPLAY_CHECK && replay->is_trusted))
        return conclude_phase(replay);
    int err = phases[replay->phase - 1](op, replay, &replay->steps.at[replay->done]);
    replay->done += !err;
    return err == -ENOENT ? -EIO : err;
}

int replay_continue(struct op *op, struct replay *replay)
{
    int err = op_start_change(op, EXTRA_PAGES, ROOM_TO_SHRINK);
    if (!err)
        err = take_next_step(op, replay);
    bool is_finished = err == -ENOENT && replay->phase > COUNT_OF(phases);
    err = op_finish(op, is_finished || err == -EAGAIN ? 0 : err);
    return err || is_finished ? err : -EAGAIN;
}
