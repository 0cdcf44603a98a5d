#include "fs/history/recorder.h"

#include "fs/history/entries.h"
#include "fs/history/filing.h"
#include "fs/history/journal.h"
#include "fs/views/changes.h"

/* A command that ends within this is filed whole, and a script has that long to show itself. */
#define PATIENCE (10 * SECOND)
#define LULL SECOND /* after which the work of commands that have ended is filed */

int recorder_open(struct fs *fs, struct history_entry *entry)
{
    struct store *store = fs->store;
    entry->number = store->tally.last_entry + 1;
    entry->before = store->seq + 1;
    history_entry_set_time(entry, clock_calendar());
    int err = store_room(store, RECORDER_ENTRY_PAGES, ROOM_TO_SHRINK);
    if (err || (err = history_entry_commit(store, entry, true)))
        return err;
    fs->history.open = *entry;
    if (store->tally.entries == 1)
        fs_wake(fs, fs->history.check_at = 0);
    return 0;
}

/* Nobody has seen its number, so the next entry gets that. */
static int forget_open(struct fs *fs)
{
    struct history_entry open = fs->history.open;
    int err = entries_forget(fs, &open);
    if (!err && fs->store->tally.last_entry == open.number)
        fs->store->tally.last_entry--;
    return err;
}

void recorder_close(struct fs *fs)
{
    struct history_entry entry = fs->history.open;
    entry.after = fs->store->seq + 1;
    if (changes_are_none(entry.counts))
        forget_open(fs);
    else if (!history_entry_commit(fs->store, &entry, true))
        fs->history.open.number = 0;
}

static void drop_journal(struct fs *fs)
{
    filing_close(fs, 0);
    while (journal_oldest(fs))
        journal_drop_oldest(fs);
}

static void give_up_journal(struct fs *fs, int err)
{
    logger_say(fs_logger(fs), LOG_NOTICE, "recent work is one entry of the history: %s",
               strerror(-err));
    drop_journal(fs);
    fs->history.is_journaled = false;
}

void recorder_note(struct fs *fs, const struct txn *txn)
{
    struct history *history = &fs->history;
    uint64_t now = clock_now();
    if (!history->open.number) {
        if (recorder_open(fs, &(struct history_entry){.uid = txn->options.uid, .is_plain = true}))
            return;
        history->is_journaled = true;
        history->file_by = now + PATIENCE;
    }
    if (history->lull_at == NEVER || !history->records)
        fs_wake(fs, now + LULL);
    history->lull_at = now + LULL;
    int err = history->is_journaled ? journal_note(fs, txn) : 0;
    if (err)
        give_up_journal(fs, err);
}

static void close_whole(struct fs *fs)
{
    struct history_entry *open = &fs->history.open;
    struct overlay now = fs_committed(fs);
    struct tree before;
    /* No two drafts can be told apart. */
    if (mark_read(fs->store, open->before, &before) || tree_seal(&fs->store->files))
        open->counts = (struct change_counts){.modified = 1};
    else
        changes_describe(fs, &(struct overlay){.base = &before}, &now, open);
    recorder_close(fs);
}

/* Returns whether to go on. */
static bool file_next(struct fs *fs)
{
    struct history *history = &fs->history;
    if (!history->open.number || !store_is_writable(fs->store))
        return false;
    if (!history->is_journaled) {
        close_whole(fs);
        return false;
    }
    actors_begin_round(fs);
    int err = filing_take_segment(fs);
    if (!err && journal_oldest(fs))
        return true;
    if (!err && !(err = forget_open(fs)))
        actors_forget(fs, false);
    if (err && err != -ENOSPC)
        give_up_journal(fs, err);
    return err && err != -ENOSPC;
}

void recorder_file_some(struct fs *fs)
{
    file_next(fs);
}

void recorder_file_all(struct fs *fs)
{
    while (file_next(fs))
        continue;
}

uint64_t recorder_tend(struct fs *fs)
{
    struct history *history = &fs->history;
    uint64_t now = clock_now();
    if (history->open.number && now >= history->lull_at) {
        history->lull_at = NEVER;
        history->file_by = filing_is_settled(fs) ? now : history->file_by;
    }
    if (history->open.number && now >= history->file_by)
        history->file_by = file_next(fs) ? now + MILLISECOND : now + LULL;
    return history->open.number && store_is_writable(fs->store)
               ? MIN(history->lull_at, history->file_by)
               : NEVER;
}

bool recorder_drop_all(struct fs *fs)
{
    if (!fs->history.open.number || forget_open(fs))
        return false;
    drop_journal(fs);
    return true;
}

void recorder_unload(struct fs *fs)
{
    drop_journal(fs);
    actors_forget(fs, true);
    array_free(&fs->history.heavy);
}
