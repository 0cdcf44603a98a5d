#include "fs/history/history.h"

#include <stdio.h>

#include "fs/history/limits.h"
#include "fs/views/changes.h"
#include "fs/views/orphan.h"

#define BURST_PAUSE SECOND
#define BURST_PAUSE_BETWEEN_JOBS (100 * MILLISECOND)
#define BURST_LENGTH_MAX (300 * SECOND)
/* To open an entry, to close it, and to forget it. */
#define ENTRY_PAGES (2 * MARK_PAGES)

const char *const history_mode_names[] = {"runs", "off", "all", NULL};

void history_load(struct fs *fs)
{
    const struct store_tally *tally = &fs->store->tally;
    fs->history.entries = tally->entries;
    if (history_entry_find(history_book(fs->store), tally->open_entry, &fs->history.open) ||
        fs->history.open.after)
        fs->history.open.number = 0;
    history_close(fs);
}

void history_enrol(struct view *view, const char *command)
{
    view->is_enrolled = view->fs->history.options.mode != HISTORY_OFF;
    if (!command)
        return;
    free(view->command);
    view->command = strndup(command, HISTORY_COMMAND_MAX);
}

/* A session commits after its close, when the process may be gone. */
static void meet_actor(struct fs *fs, pid_t pid)
{
    struct history *history = &fs->history;
    if (pid == history->actor.pid)
        return;
    history->actor.pid = pid;
    history->actor.name[0] = '\0';
    history->actor.job = fs->client.describe ? fs->client.describe(pid, history->actor.name,
                                                                   sizeof(history->actor.name))
                                             : 0;
}

void history_expect_change(const struct op *op)
{
    struct fs *fs = op->view->fs;
    if (op->is_chore)
        return;
    if (op->view->kind == VIEW_PLAIN && fs->history.options.mode == HISTORY_ALL) {
        meet_actor(fs, op->caller.pid);
        orphan_reap_lingering(fs);
    }
    history_mind_growth(fs);
}

uint64_t history_room_to_record(const struct op *op)
{
    const struct history *history = &op->view->fs->history;
    bool is_recorded =
        op->view->kind == VIEW_PLAIN && history->options.mode == HISTORY_ALL && !op->is_chore;
    return is_recorded && history->entries ? ENTRY_PAGES : 0;
}

void history_expect_commit(const struct view *view)
{
    if (!view->undoes && txn_has_changes(view->txn))
        orphan_reap_lingering(view->fs);
}

/* A full filesystem must still let a transaction delete files. */
bool history_do_without(struct view *view)
{
    if (!view->is_enrolled || view->undoes)
        return false;
    view->is_enrolled = false;
    logger_say(fs_logger(view->fs), LOG_NOTICE, "there is no room to record '%s' in the history",
               view->txn->options.label);
    return true;
}

static struct change_counts count_since(struct fs *fs, uint64_t mark)
{
    struct tree before;
    struct overlay now = fs_committed(fs);
    /* No two drafts can be told apart. */
    if (mark_read(fs->store, mark, &before) || tree_seal(&fs->store->files))
        return (struct change_counts){.modified = 1};
    return changes_count(fs, &(struct overlay){.base = &before}, &now);
}

static void close_with(struct fs *fs, struct change_counts counts)
{
    struct history_entry entry = fs->history.open;
    entry.counts = counts;
    entry.after = fs->store->seq + 1;
    if (changes_are_none(counts))
        history_forget(fs, &fs->history.open);
    else if (!history_entry_commit(fs->store, &entry, true))
        fs->history.open.number = 0;
}

void history_close(struct fs *fs)
{
    if (fs->history.open.number && store_is_writable(fs->store))
        close_with(fs, count_since(fs, fs->history.open.before));
}

static int open_entry(struct fs *fs, struct history_entry *entry, const char *command)
{
    struct store *store = fs->store;
    entry->number = store->tally.last_entry + 1;
    entry->before = store->seq + 1;
    entry->time = MAX(time(NULL), 0);
    snprintf(entry->command, sizeof(entry->command), "%s", command);
    int err = store_room(store, ENTRY_PAGES, ROOM_TO_SHRINK);
    if (!err)
        err = history_entry_commit(store, entry, true);
    if (err)
        return err;
    fs->history.open = *entry;
    if (!fs->history.entries++)
        fs_wake(fs, fs->history.check_at = 0);
    return 0;
}

static uint64_t burst_end(const struct history *history, uint64_t pause)
{
    return MIN(history->burst.last + pause, history->burst.began + BURST_LENGTH_MAX);
}

bool history_goes_on(struct fs *fs, uid_t uid, pid_t pid)
{
    const struct history *history = &fs->history;
    meet_actor(fs, pid);
    /* A writer that has exited may be of this job. One in another pid namespace has pid 0. */
    bool same_job = pid && (!history->actor.job || history->actor.job == history->burst.job);
    return history->open.number && history->open.uid == uid &&
           clock_now() < burst_end(history, same_job ? BURST_PAUSE : BURST_PAUSE_BETWEEN_JOBS);
}

/* Plain work goes ahead even if there is no room to record it: the history is empty by then. */
static void join_burst(struct fs *fs, const struct txn *txn)
{
    struct history *history = &fs->history;
    if (!history_goes_on(fs, txn->options.uid, txn->options.pid))
        history_close(fs);
    uint64_t now = clock_now();
    history->burst.last = now;
    if (history->open.number)
        return;
    history->burst.began = now;
    history->burst.moved = 0;
    history->burst.job = history->actor.job;
    if (!open_entry(fs, &(struct history_entry){.uid = txn->options.uid, .is_plain = true},
                    txn->options.label[0] ? txn->options.label : history->actor.name))
        fs_wake(fs, now + BURST_PAUSE);
}

static int open_for(struct fs *fs, const struct view *view)
{
    const struct txn *txn = view->txn;
    struct history_entry entry = {.uid = txn->options.uid};
    struct overlay before = txn_beneath(txn);
    entry.counts = changes_count(fs, &before, &txn->sees);
    if (changes_are_none(entry.counts))
        return 0;
    return open_entry(fs, &entry, view->command ? view->command : txn->options.label);
}

static struct view *view_behind(const struct txn *txn)
{
    return txn->id ? txn->owner : NULL;
}

int history_before_commit(struct txn *txn)
{
    struct fs *fs = fs_of_txn(txn);
    const struct view *view = view_behind(txn);
    if (!view || !(view->is_enrolled || view->undoes)) {
        if (fs->history.options.mode == HISTORY_ALL && !txn->is_chore)
            join_burst(fs, txn);
        return 0;
    }
    history_close(fs);
    if (fs->history.open.number)
        return store_is_writable(fs->store) ? -ENOSPC : -EROFS;
    return view->undoes ? store_room(fs->store, MARK_PAGES, ROOM_TO_SHRINK) : open_for(fs, view);
}

void history_note_undo(const struct view *view)
{
    struct store *store = view->fs->store;
    struct history_entry entry;
    if (!view->undoes || history_entry_find(history_book(store), view->undoes, &entry))
        return;
    entry.state = view->leaves;
    entry.undone_at = store->seq;
    if (!history_entry_commit(store, &entry, false))
        orphan_let_linger(view->txn, entry.number);
}

void history_after_commit(struct txn *txn, int err)
{
    struct fs *fs = fs_of_txn(txn);
    const struct view *view = view_behind(txn);
    const struct history_entry *open = &fs->history.open;
    if (view && view->undoes && !err) {
        history_note_undo(view);
    } else if (view && view->is_enrolled && open->number && store_is_writable(fs->store)) {
        if (!err)
            orphan_let_linger(txn, open->number);
        close_with(fs, err ? (struct change_counts){0} : open->counts);
    }
}

uint64_t history_tend(struct fs *fs)
{
    struct history *history = &fs->history;
    uint64_t now = clock_now();
    if (history->open.number && now >= burst_end(history, BURST_PAUSE))
        history_close(fs);
    if (!history->open.number || !store_is_writable(fs->store))
        return NEVER;
    uint64_t end = burst_end(history, BURST_PAUSE);
    return end > now ? end : now + BURST_PAUSE;
}
