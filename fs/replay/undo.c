#include "fs/replay/undo.h"

#include "fs/history/filing.h"
#include "fs/history/history.h"
#include "fs/named/named.h"
#include "txn/nesting.h"

static struct named *named_above(const struct view *view)
{
    return view->outer ? view->outer->named : NULL;
}

static struct book book_for(const struct view *view)
{
    return named_above(view) ? named_book(named_above(view)) : history_book(view->fs->store);
}

static int pin_side(struct book book, uint64_t seq, struct pin *pin, struct overlay *sees)
{
    struct tree version = {book.store, TREE_FILES};
    int err = history_entry_version(book, seq, &version);
    pin_version(book.store, pin, version.root, seq);
    pin->tree.kind = version.kind;
    *sees = (struct overlay){.base = &pin->tree};
    return err;
}

static bool is_fit(const struct view *view)
{
    const struct txn *txn = view->txn;
    if ((txn_has_changes(txn) && !view->replayed.count) || txn->savepoints.count ||
        (view->outer && view_undoes(view)) || view->merging)
        return false;
    return view->outer
               ? named_above(view) != NULL
               : txn->options.isolation == ISOLATION_REPEATABLE_READ && !txn->options.yields;
}

static int find_entry(struct op *op, const struct undo_request *request,
                      struct history_entry *entry)
{
    struct view *view = op->view;
    int err = txn_check(view->txn);
    if (err || !is_fit(view))
        return err ? err : -EINVAL;
    history_close(view->fs);
    err = history_entry_find(book_for(view), request->number, entry);
    if (err || !history_shows(entry, op->caller.uid, request->sees_all || view->outer))
        return err ? err : -ENOENT;
    if (!request->keeps_state && entry->state == (request->forward ? HISTORY_DONE : HISTORY_UNDONE))
        return -EALREADY;
    return view->outer ? named_start_merging(named_above(view), view) : 0;
}

static int prepare(struct view *view, const struct history_entry *entry, struct undo *undo)
{
    const struct undo_request *request = &undo->request;
    struct replay *replay = &undo->replay;
    *replay = (struct replay){view,
                              .selection = request->selection,
                              .cause = DOOM_SUPERSEDED,
                              .rival = "later work",
                              .is_undo = true,
                              .is_resumed = entry->state == HISTORY_PARTLY_UNDONE,
                              .is_forced = request->is_forced,
                              .takes_what_it_can = request->takes_what_it_can,
                              .since = entry->is_excerpt ? (uint64_t)entry->time * SECOND +
                                                               entry->millisecond * MILLISECOND
                                                         : 0};
    if (!view->outer)
        filing_close(view->fs, entry->number);
    bool forward = request->forward;
    int err = pin_side(book_for(view), forward ? entry->before : entry->after, &undo->from,
                       &replay->from);
    int other =
        pin_side(book_for(view), forward ? entry->after : entry->before, &undo->to, &replay->to);
    if (!err && !(err = other) && txn_has_changes(view->txn))
        undo->has_savepoint = !(err = txn_save(view->txn));
    int pushed = array_push(&view->replayed,
                            (struct replayed){entry->number, !request->keeps_state, entry->state});
    undo->is_listed = !pushed;
    if (err || pushed || !view->merging)
        return err ? err : pushed;
    return rebase_begin_undo(&undo->rebase, replay, entry->number, forward);
}

int undo_begin(struct op *op, struct undo_request *request, struct undo **begun)
{
    struct history_entry entry;
    struct undo *undo = calloc(1, sizeof(*undo));
    int err = undo ? find_entry(op, request, &entry) : -ENOMEM;
    if (err) {
        selection_clear(&request->selection);
        free(undo);
        return err;
    }
    undo->request = *request;
    if ((err = prepare(op->view, &entry, undo)))
        undo_free(undo, err);
    else
        *begun = undo;
    return err;
}

int undo_continue(struct op *op, struct undo *undo)
{
    const struct undo_request *request = &undo->request;
    struct replay *replay = &undo->replay;
    if (undo->is_replayed)
        return rebase_continue(&undo->rebase, replay);
    bool was_planning = replay->phase == REPLAY_PLAN;
    int err = replay_continue(op, replay);
    if (err == -EAGAIN && was_planning && replay->phase != REPLAY_PLAN && replay->is_forced &&
        !(err = replay_force(replay, op->caller.uid)))
        return -EAGAIN;
    if (err)
        return err;
    struct replayed *replayed = &op->view->replayed.at[op->view->replayed.count - 1];
    replayed->leaves = request->forward ? HISTORY_DONE : HISTORY_UNDONE;
    if (replay->leaves_some && !request->is_completed)
        replayed->leaves = HISTORY_PARTLY_UNDONE;
    replayed->is_given_up = replayed->leaves == HISTORY_PARTLY_UNDONE && !request->forward &&
                            request->takes_what_it_can;
    undo->is_replayed = true;
    return undo->rebase.settling.view ? -EAGAIN : 0;
}

void undo_free(struct undo *undo, int err)
{
    struct view *view = undo->replay.view;
    replay_end(&undo->replay, err);
    if (undo->has_savepoint && view->txn->state == TXN_ACTIVE)
        txn_release(view->txn, 1);
    view->replayed.count -= err && undo->is_listed;
    if (err || !undo->rebase.settling.view)
        named_stop_merging(view);
    rebase_end(&undo->rebase);
    pin_release(&undo->from);
    pin_release(&undo->to);
    free(undo);
}

/* What lies beneath may change whenever the mutex is let go, and its layers with it. */
static int take_back(struct op *op, struct replay *replay)
{
    struct txn *txn = op->view->txn;
    int err = -EAGAIN;
    while (err == -EAGAIN && replay->phase == REPLAY_PLAN) {
        replay->from = txn_beneath(txn);
        replay->to = replay_now(replay);
        err = replay_continue(op, replay);
    }
    if (err == -EAGAIN)
        err = replay_invert(replay);
    for (err = err ? err : -EAGAIN; err == -EAGAIN;) {
        replay->from = replay_now(replay);
        replay->to = txn_beneath(txn);
        err = replay_continue(op, replay);
    }
    return err;
}

int undo_all_but(struct op *op, struct selection *kept)
{
    struct txn *txn = op->view->txn;
    struct replay replay = {op->view, .selection = *kept, .is_trusted = true};
    *kept = (struct selection){0};
    replay.selection.is_answers = op->view->review.is_begun;
    op->is_chore = true;
    int err = txn_check(txn);
    if (!err && !(err = txn_save(txn)) && (err = take_back(op, &replay)) == -ENOTEMPTY)
        txn_release(txn, txn->savepoints.count);
    replay_end(&replay, err);
    return err;
}
