#include "fs/history/history.h"

#include <stdio.h>

#include "fs/history/actors.h"
#include "fs/history/entries.h"
#include "fs/history/filing.h"
#include "fs/history/limits.h"
#include "fs/history/recorder.h"
#include "fs/records/inode.h"
#include "fs/views/changes.h"
#include "fs/views/orphan.h"
#include "fs/views/room.h"
#include "fs/views/session.h"

#define RECORDS_MAX 100000 /* beyond which those who add to the journal file it */

const char *const history_mode_names[] = {"runs", "off", "all", NULL};

void history_load(struct fs *fs)
{
    struct history_entry *open = &fs->history.open;
    if (history_entry_find(history_book(fs->store), fs->store->tally.open_entry, open) ||
        open->after)
        open->number = 0;
    recorder_file_all(fs);
}

void history_unload(struct fs *fs)
{
    recorder_unload(fs);
}

void history_enrol(struct view *view, const char *command)
{
    view->is_enrolled = view->fs->history.options.mode != HISTORY_OFF;
    if (!command)
        return;
    free(view->command);
    view->command = strndup(command, HISTORY_COMMAND_MAX);
}

static bool records_all(const struct fs *fs)
{
    return fs->history.options.mode == HISTORY_ALL;
}

void history_expect_change(const struct op *op)
{
    struct fs *fs = op->view->fs;
    if (op->is_chore)
        return;
    if (op->view->kind == VIEW_PLAIN && records_all(fs)) {
        actors_meet(fs, op->caller.pid);
        orphan_reap_deferred(fs);
        if (fs->history.records > RECORDS_MAX)
            recorder_file_some(fs);
    }
    history_mind_growth(fs);
}

static void meet_asker(struct fs *fs, pid_t pid, bool only_pactfs)
{
    actors_meet(fs, pid);
    const struct actor *actor = actors_find(fs, pid);
    if (actor && (actor->is_pactfs || !only_pactfs))
        actors_note_asker(fs, pid);
}

void history_expect_commit(const struct view *view)
{
    if (!txn_has_changes(view->txn))
        return;
    if (!view->replayed.count)
        orphan_reap_deferred(view->fs);
    if (records_all(view->fs))
        meet_asker(view->fs, view->txn->options.pid, true);
}

/* Unless a program is removing a file that it has just made, to use it without a name. */
bool history_wants_as_it_stands(const struct op *op, const struct session *session)
{
    struct inode inode;
    if (!records_all(op->view->fs) || inode_read(&session->txn->sees, session->ino, &inode))
        return false;
    bool is_scratch = session->unborn && !inode.size && op->caller.pid == session->writer;
    return inode.nlink <= 1 && !is_scratch;
}

bool history_is_refresher(struct fs *fs, pid_t pid)
{
    actors_meet(fs, pid);
    const struct actor *actor = actors_find(fs, pid);
    return actor && actor->only_refreshes;
}

uint64_t history_room_to_record(const struct op *op)
{
    const struct fs *fs = op->view->fs;
    bool is_recorded = op->view->kind == VIEW_PLAIN && records_all(fs) && !op->is_chore;
    return is_recorded && fs->store->tally.entries ? RECORDER_ENTRY_PAGES : 0;
}

/* A full filesystem must still let a transaction delete files. */
bool history_do_without(struct view *view)
{
    if (!view->is_enrolled || view->replayed.count)
        return false;
    view->is_enrolled = false;
    logger_say(fs_logger(view->fs), LOG_NOTICE, "there is no room to record '%s' in the history",
               view->txn->options.label);
    return true;
}

void history_close(struct fs *fs)
{
    recorder_file_all(fs);
}

void history_close_for(struct fs *fs, pid_t pid, bool only_pactfs)
{
    if (records_all(fs))
        meet_asker(fs, pid, only_pactfs);
    struct relief relief = {0};
    do
        recorder_file_all(fs);
    while (fs->history.open.number && room_make(fs, &relief));
}

int history_take_turn(struct fs *fs, pid_t pid, unsigned levels, const char *label)
{
    actors_meet(fs, pid);
    return actors_take_turn(fs, pid, levels, label);
}

/* The entry of an undo that overwrites later work is there only so that this can be had back. */
static int open_for(struct fs *fs, const struct view *view)
{
    const struct txn *txn = view->txn;
    struct history_entry entry = {.uid = txn->options.uid, .is_quiet = view_undoes(view)};
    struct overlay before = txn_beneath(txn);
    changes_describe(fs, &before, &txn->sees, &entry);
    if (changes_are_none(entry.counts))
        return 0;
    const struct actor *actor = records_all(fs) ? actors_find(fs, txn->options.pid) : NULL;
    snprintf(entry.command, sizeof(entry.command), "%s",
             view->command ? view->command : txn->options.label);
    snprintf(entry.directory, sizeof(entry.directory), "%s",
             actor && actor->directory ? actor->directory : "");
    if (actor && !view->replayed.count)
        filing_join_turn(fs, txn->options.pid, &entry);
    return recorder_open(fs, &entry);
}

static struct view *view_behind(const struct txn *txn)
{
    return txn->id ? txn->owner : NULL;
}

int history_before_commit(struct txn *txn)
{
    struct fs *fs = fs_of_txn(txn);
    const struct view *view = view_behind(txn);
    if (!view || !(view->is_enrolled || view->replayed.count)) {
        if (records_all(fs) && !txn->is_chore)
            recorder_note(fs, txn);
        return 0;
    }
    recorder_file_all(fs);
    if (fs->history.open.number)
        return store_is_writable(fs->store) ? -ENOSPC : -EROFS;
    int err = view->replayed.count
                  ? store_room(fs->store, MARK_PAGES * view->replayed.count, ROOM_TO_SHRINK)
                  : 0;
    fs->history.is_journaled = false;
    return err || !view->is_enrolled ? err : open_for(fs, view);
}

void history_note_undo(const struct view *view)
{
    struct store *store = view->fs->store;
    for (size_t i = 0; i < view->replayed.count; i++) {
        const struct replayed *replayed = &view->replayed.at[i];
        struct history_entry entry;
        if (!replayed->is_noted ||
            history_entry_find(history_book(store), replayed->number, &entry))
            continue;
        entry.state = replayed->leaves;
        entry.is_given_up = replayed->is_given_up;
        entry.undone_at = store->seq;
        entry.undone_when = clock_calendar() / MILLISECOND;
        if (!entries_note_state(view->fs, &entry) && !entry.is_excerpt && !view->is_enrolled)
            orphan_defer(view->txn, entry.number);
    }
}

void history_after_commit(struct txn *txn, int err)
{
    struct fs *fs = fs_of_txn(txn);
    const struct view *view = view_behind(txn);
    struct history_entry *open = &fs->history.open;
    if (view && view->is_enrolled && open->number && store_is_writable(fs->store)) {
        if (err)
            open->counts = (struct change_counts){0};
        else
            orphan_defer(txn, open->number);
        recorder_close(fs);
    }
    if (view && !err)
        history_note_undo(view);
}

uint64_t history_tend(struct fs *fs)
{
    return MIN(recorder_tend(fs), history_watch_limits(fs));
}
