/* The steps of named transactions, and the versions that those need. */
#include <stdio.h>

#include "fs/named/named.h"
#include "fs/records/version.h"
#include "fs/views/changes.h"
#include "fs/views/room.h"
#include "fs/views/view.h"
#include "pager/commit.h"
#include "txn/nesting.h"

/* Reads all that tidy() will. */
static int rehearse_list(const struct named *named)
{
    struct store *store = named->fs->store;
    uint64_t id = named->header.id;
    struct key header = catalogue_key(0, CATALOGUE_BASE, id);
    int err = catalogue_rehearse(store, header, header);
    return err ? err
               : catalogue_rehearse(store, catalogue_key(id, CATALOGUE_STEP, 0),
                                    catalogue_key(id, CATALOGUE_READ, 0));
}

static int drop_version(struct named *named, uint64_t since, const struct version *version,
                        struct version *next)
{
    struct store *store = named->fs->store;
    view_end_of_entry(named->fs, version->seq);
    uint64_t freed = branch_free(&version->tree, since, &next->tree);
    freed = MIN(freed, version->pages);
    named->pages -= freed;
    next->pages += version->pages - freed;
    if (next->seq == named->head.seq)
        named->head.pages = next->pages;
    int err = catalogue_delete(store, catalogue_key_of(version));
    return err ? err : catalogue_put_version(store, next);
}

/* 1 if a step has the version, 0 if not. `*step` moves on, and starts as zeros. */
static int is_needed(const struct named *named, uint64_t seq, struct history_entry *step)
{
    int err = 0;
    while (!err && step->after < seq)
        err = history_entry_after(named_book(named), step->number, step);
    if (err)
        return err == -ENOENT ? 0 : err;
    return step->before == seq || step->after == seq;
}

/* Drops the versions that neither a step nor the head is. */
static int tidy(struct named *named)
{
    struct store *store = named->fs->store;
    uint64_t id = named->header.id;
    struct history_entry step = {0};
    struct version version;
    struct version next;
    int err = named->user ? -ENOENT : catalogue_next(store, id, CATALOGUE_STEP, id, &version);
    for (uint64_t since = id;
         !err && !(err = catalogue_next(store, id, CATALOGUE_STEP, version.seq, &next));
         version = next) {
        int needed = is_needed(named, version.seq, &step);
        err = needed ? MIN(needed, 0) : drop_version(named, since, &version, &next);
        since = needed ? version.seq : since;
    }
    return err == -ENOENT ? 0 : err;
}

static int forget_through(struct named *named, uint64_t first, uint64_t last)
{
    uint64_t id = named->header.id;
    int err = catalogue_delete_range(named->fs->store, catalogue_key(id, CATALOGUE_ENTRY, first),
                                     catalogue_key(id, CATALOGUE_ENTRY, last));
    return err ? err : tidy(named);
}

/* Work in the view itself goes on from the last step, if that was such work and has not ended. */
static int start_step(struct named *named, const struct view *by, uint64_t before,
                      struct history_entry *step)
{
    int err = history_entry_before(named_book(named), UINT64_MAX, step);
    if (err && err != -ENOENT)
        return err;
    bool goes_on =
        !err && !by->outer && named->is_view_step_open && step->is_plain && step->after == before;
    named->is_view_step_open = !by->outer;
    if (goes_on)
        return 0;
    *step = (struct history_entry){named->header.steps + 1, before, .uid = by->txn->options.uid,
                                   .is_plain = !by->outer};
    history_entry_set_time(step, clock_calendar());
    snprintf(step->command, sizeof(step->command), "%s",
             by->command ? by->command : by->txn->options.label);
    return 0;
}

static int record_step(struct named *named, const struct view *by, uint64_t before)
{
    struct book book = named_book(named);
    struct history_entry step;
    struct tree version;
    int err = start_step(named, by, before, &step);
    if (err || (err = history_entry_version(book, step.before, &version)))
        return err;
    step.after = named->head.seq;
    changes_describe(named->fs, &(struct overlay){.base = &version},
                     &(struct overlay){.base = &named->head.tree}, &step);
    if (changes_are_none(step.counts))
        return forget_through(named, step.number, step.number);
    named->header.steps = MAX(named->header.steps, step.number);
    struct version base;
    named_header_encode(&named->header, &base);
    if ((err = history_entry_put(book, &step)) || (err = catalogue_put_version(book.store, &base)))
        return err;
    return forget_through(named, 0, step.number - MIN(step.number, NAMED_STEPS_MAX));
}

/* Whether the replay takes back all of a step that stood, which it then gives. */
static bool undoes_whole(struct named *named, const struct replayed *replayed,
                         struct history_entry *step)
{
    return replayed->leaves == HISTORY_UNDONE &&
           !history_entry_find(named_book(named), replayed->number, step) &&
           step->state == HISTORY_DONE;
}

static int record_undo(struct named *named, const struct replayed *replayed)
{
    struct history_entry step;
    int err = undoes_whole(named, replayed, &step) ? named_unread(named, &step) : 0;
    if (!err)
        err = history_entry_find(named_book(named), replayed->number, &step);
    step.state = replayed->leaves;
    step.is_given_up = replayed->is_given_up;
    step.undone_when = clock_calendar() / MILLISECOND;
    step.undone_at = named->fs->store->seq;
    if (!err)
        err = history_entry_put(named_book(named), &step);
    return err && err != -ENOENT ? err : tidy(named);
}

static int add_version(struct named *named, struct txn *txn)
{
    struct store *store = named->fs->store;
    int err = txn_move_to(txn, &named->head.tree);
    if (err)
        return err;
    named->head.pages = branch_count(&named->head.tree, named->head.seq);
    named->head.seq = store->seq;
    named->pages += named->head.pages;
    return catalogue_put_version(store, &named->head);
}

/* Notes beyond the promise must leave others theirs, and the room to delete a file. */
static int rehearse_step(struct named *named, struct txn *txn, uint64_t note_pages)
{
    int err = rehearse_list(named);
    if (!err && named_notes_reads(named) && note_pages > named->promised)
        err = store_room(named->fs->store, note_pages - named->promised + NAMED_LIST_PAGES,
                         ROOM_TO_SHRINK);
    if (!err)
        err = txn_rehearse(txn, &named->head.tree, note_pages + NAMED_LIST_PAGES);
    named->lacks_room_for_notes = err == -ENOSPC && note_pages;
    return err;
}

static int write_step(struct named *named, struct view *by)
{
    struct store *store = named->fs->store;
    bool has_changes = txn_has_changes(by->txn);
    uint64_t before = named->head.seq;
    commit_begin(store);
    commit_bypass_log(store);
    int err = named_note_reads(named, by);
    if (!err && has_changes)
        err = add_version(named, by->txn);
    if (!err && view_undoes(by))
        err = record_undo(named, by->replayed.at);
    else if (!err && has_changes)
        err = record_step(named, by, before);
    return commit_end(store, err);
}

static int add_step(struct named *named, struct view *by)
{
    uint64_t note_pages = 0;
    struct history_entry undone;
    int err = named_rehearse_reads(named, by, &note_pages);
    if (!err && view_undoes(by) && undoes_whole(named, by->replayed.at, &undone))
        err = named_rehearse_unreading(named, &undone, &note_pages);
    if (!err && (note_pages || txn_has_changes(by->txn) || view_undoes(by)) &&
        !(err = rehearse_step(named, by->txn, note_pages)))
        err = write_step(named, by);
    if (err)
        return err;
    txn_drop_claims(named->view->txn);
    named_secure_room(named, ROOM_TO_SHRINK);
    if (view_undoes(by) &&
        !history_entry_find(named_book(named), by->replayed.at[0].number, &undone) &&
        undone.state != HISTORY_DONE)
        named_settle_times(named, &undone);
    return 0;
}

int named_save(struct named *named)
{
    struct view *view = named->view;
    return view && view->txn->state == TXN_ACTIVE && !view->txn->options.read_only
               ? add_step(named, view)
               : 0;
}

int named_add_step(struct named *named, struct view *inner)
{
    if (named->view->txn->options.read_only)
        return 0;
    named_stop_merging(inner);
    int err = txn_has_changes(named->view->txn) ? named_save(named) : 0;
    return err ? err : add_step(named, inner);
}

int named_add_undone_step(struct named *named, struct view *inner, struct txn *inverse)
{
    struct store *store = named->fs->store;
    struct replayed undo = {named->header.steps + 1, .leaves = HISTORY_UNDONE};
    int err = add_step(named, inner);
    if (err)
        return err;
    commit_begin(store);
    commit_bypass_log(store);
    err = add_version(named, inverse);
    return commit_end(store, err ? err : record_undo(named, &undo));
}

void named_end_view_steps(struct fs *fs)
{
    list_each (named, &fs->named, struct named, link)
        named->is_view_step_open = false;
}

int named_find_step(struct named *named, uint64_t number, struct history_entry *entry)
{
    if (number)
        return history_entry_find(named_book(named), number, entry);
    *entry = (struct history_entry){.before = named->settled.seq,
                                    .after = named->head.seq,
                                    .time = named->header.began,
                                    .uid = named->header.uid};
    return 0;
}

int named_forget_steps(struct named *named, uint64_t first, uint64_t last)
{
    struct store *store = named->fs->store;
    int err = named->user ? -EBUSY : rehearse_list(named);
    if (err || (err = store_room(store, NAMED_LIST_PAGES, ROOM_TO_FINISH)))
        return err;
    commit_begin(store);
    commit_bypass_log(store);
    return commit_end(store, forget_through(named, first, last));
}

bool named_give_way(struct fs *fs)
{
    list_each (named, &fs->named, struct named, link) {
        struct version first;
        if (!catalogue_next(fs->store, named->header.id, CATALOGUE_STEP, 0, &first) &&
            first.seq != named->head.seq && !named_forget_steps(named, 0, UINT64_MAX))
            return true;
    }
    return false;
}

/* Making room may let go of the mutex, so each search starts again. */
static struct named *next_open(struct fs *fs, uint64_t after)
{
    list_each (named, &fs->named, struct named, link)
        if (named->header.id > after && named->view &&
            (named->view->txn->claims.count || txn_has_changes(named->view->txn)))
            return named;
    return NULL;
}

int named_save_all(struct fs *fs)
{
    struct relief relief = {0};
    uint64_t done = 0;
    int failure = 0;
    fs->named_unsaved_since = 0;
    for (struct named *named; store_is_writable(fs->store) && (named = next_open(fs, done));) {
        uint64_t id = named->header.id;
        int err = named_save(named);
        if (err == -ENOSPC && room_make(fs, &relief))
            continue;
        done = id;
        if (err) {
            logger_say(fs_logger(fs), LOG_WARNING,
                       "work in the view of a named transaction could not be saved: %s",
                       strerror(-err));
            fs->named_unsaved_since = clock_now();
            failure = err;
        }
    }
    return failure;
}

uint64_t named_tend(struct fs *fs, uint64_t interval)
{
    if (interval && fs->named_unsaved_since && clock_now() >= fs->named_unsaved_since + interval)
        named_save_all(fs);
    return interval && fs->named_unsaved_since ? fs->named_unsaved_since + interval : NEVER;
}
