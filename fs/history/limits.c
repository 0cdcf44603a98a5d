#include "fs/history/limits.h"

#include "fs/history/entries.h"
#include "fs/history/filing.h"
#include "fs/history/index.h"
#include "fs/history/journal.h"
#include "fs/history/next.h"
#include "fs/history/recorder.h"
#include "fs/history/thinning.h"
#include "fs/views/orphan.h"

#define GROWTH_MAX (16 * MIB / PAGE_BYTES)
/* Others may fill the host, and the calendar may be set. */
#define CHECK_INTERVAL (5 * SECOND)

uint64_t history_pages(const struct fs *fs)
{
    return store_history_pages(fs->store);
}

/* A device has no host to leave room on, and the history gives way to whatever needs the rest. */
uint64_t history_pages_max(const struct fs *fs)
{
    struct store *store = fs->store;
    uint64_t total = store_usage(store).total;
    uint64_t size;
    uint64_t room;
    if (fs->history.options.bytes)
        return fs->history.options.bytes / PAGE_BYTES;
    if (store->device->fixed_size || store->device->ops->measure(store->device, &size, &room))
        return total;
    uint64_t unused = store->space.available + reclaim_aging_pages(&store->reclaim);
    return MIN(total, (room / PAGE_BYTES + unused + history_pages(fs)) / 4);
}

int history_forget(struct fs *fs, const struct history_entry *entry)
{
    int err = entries_forget(fs, entry);
    if (!err)
        filing_close(fs, entry->number);
    return err;
}

static bool forget_and_reap(struct fs *fs, const struct history_entry *entry)
{
    bool had_orphans = fs->deferred.count && fs->deferred_for == entry->number;
    if (history_forget(fs, entry))
        return false;
    if (had_orphans)
        orphan_reap_all(fs);
    return true;
}

/* What must stay. All zeros is nothing. */
struct spared {
    uint64_t newest, number, program;
};

static struct spared find_newest_command(struct fs *fs)
{
    struct book book = history_book(fs->store);
    struct history_entry entry;
    struct spared spared = {history_entry_before(book, UINT64_MAX, &entry) ? 0 : entry.number};
    if (!next_find(&(struct chooser){fs, book, .sees_all = true}, false, &entry)) {
        spared.number = entry.number;
        spared.program = entry.continues ? entry.program : 0;
    }
    return spared;
}

static bool may_go(struct fs *fs, const struct history_entry *entry, struct spared spared)
{
    return entry->after && entry->number != spared.newest && entry->number != spared.number &&
           (!spared.program || entry->program != spared.program) &&
           !entries_is_in_use(fs, entry->number);
}

static bool find_oldest(struct fs *fs, struct spared spared, struct history_entry *entry)
{
    entry->number = 0;
    while (!history_entry_after(history_book(fs->store), entry->number, entry))
        if (may_go(fs, entry, spared))
            return true;
    return false;
}

static bool find_oldest_whole(struct fs *fs, struct spared spared, struct history_entry *entry)
{
    bool is_first = true;
    entry->number = fs->history.last_thin;
    while (!history_entry_after(history_book(fs->store), entry->number, entry)) {
        if (!entry->is_excerpt && may_go(fs, entry, spared))
            return true;
        is_first &= entry->is_excerpt;
        fs->history.last_thin = is_first ? entry->number : fs->history.last_thin;
    }
    return false;
}

/* In powers of two; 0 if it is light. A version counts in both entries that have it. */
static unsigned weight_class(const struct history_entry *entry)
{
    uint64_t pages = MAX(entry->weight.before, entry->weight.after) + entry->weight.nodes;
    return pages < HISTORY_HEAVY_PAGES ? 0 : 64 - (unsigned)__builtin_clzll(pages);
}

static void list_heavy(struct fs *fs)
{
    struct history *history = &fs->history;
    struct history_entry entry = {.number = history->last_weighed};
    while (!history_entry_after(history_book(fs->store), entry.number, &entry) && entry.after) {
        if (weight_class(&entry) && array_push(&history->heavy, entry.number))
            return;
        history->last_weighed = entry.number;
    }
}

static bool find_heaviest(struct fs *fs, struct spared spared, struct history_entry *best)
{
    struct history *history = &fs->history;
    struct history_entry entry;
    unsigned heaviest = 0;
    size_t kept = 0;
    best->number = 0;
    list_heavy(fs);
    for (size_t i = 0; i < history->heavy.count; i++) {
        if (history_entry_find(history_book(fs->store), history->heavy.at[i], &entry) ||
            !weight_class(&entry))
            continue;
        history->heavy.at[kept++] = entry.number;
        bool is_heavier = weight_class(&entry) > heaviest ||
                          (weight_class(&entry) == heaviest && entry.number < best->number);
        if (is_heavier && may_go(fs, &entry, spared)) {
            heaviest = weight_class(&entry);
            *best = entry;
        }
    }
    history->heavy.count = kept;
    return heaviest;
}

/* What cannot be cut down goes whole. */
static bool shed(struct fs *fs, struct spared spared)
{
    struct history_entry entry;
    int err = -ENOENT;
    if (fs->store->tally.marked >= HISTORY_HEAVY_PAGES && find_oldest_whole(fs, spared, &entry)) {
        bool had_orphans = fs->deferred_for == entry.number;
        err = thinning_to_excerpts(fs, &entry);
        if (had_orphans)
            orphan_reap_all(fs);
    } else if (find_heaviest(fs, spared, &entry)) {
        filing_close(fs, entry.number);
        err = thinning_drop_largest(fs, &entry);
    } else if (!find_oldest(fs, spared, &entry)) {
        return false;
    }
    return !err || history_entry_find(history_book(fs->store), entry.number, &entry) ||
           forget_and_reap(fs, &entry);
}

static bool has_expired(const struct history_options *options, const struct history_entry *entry)
{
    return options->mode == HISTORY_OFF ||
           (options->age && time(NULL) - entry->time > (int64_t)divide_up(options->age, SECOND));
}

static void enforce_limits(struct fs *fs)
{
    struct history *history = &fs->history;
    const struct history_options *options = &history->options;
    struct store *store = fs->store;
    uint64_t most = history_pages_max(fs);
    struct history_entry entry;
    history->check_pages = UINT64_MAX;
    if (history_pages(fs) + journal_pages(fs) > most)
        recorder_file_all(fs);
    while (store_is_writable(store) && find_oldest(fs, (struct spared){0}, &entry) &&
           has_expired(options, &entry) && forget_and_reap(fs, &entry))
        continue;
    if (history_pages(fs) > most) {
        struct spared spared = options->bytes ? (struct spared){0} : find_newest_command(fs);
        /* Forgetting costs a checkpoint, so it goes a little further than it must. */
        while (store_is_writable(store) && history_pages(fs) > most - most / 16 && shed(fs, spared))
            continue;
    }
    uint64_t pages = history_pages(fs);
    uint64_t growth = MIN(most / 8, GROWTH_MAX);
    history->check_pages =
        store->space.busy + pages + (pages <= most ? MIN(growth, most - pages) : growth) + 1;
    history->check_at =
        clock_now() + MIN(CHECK_INTERVAL, options->age ? MAX(options->age / 4, SECOND) : NEVER);
}

void history_mind_growth(struct fs *fs)
{
    if (fs->store->tally.entries &&
        fs->store->space.busy + history_pages(fs) >= fs->history.check_pages)
        enforce_limits(fs);
}

uint64_t history_watch_limits(struct fs *fs)
{
    struct history *history = &fs->history;
    if (fs->store->tally.entries && clock_now() >= history->check_at) {
        enforce_limits(fs);
        history->check_at = index_catch_up(fs) ? clock_now() + MILLISECOND : history->check_at;
    }
    return fs->store->tally.entries ? history->check_at : NEVER;
}

/* There is no room to cut any down, and the work that is in no entry yet goes last. */
bool history_give_way(struct fs *fs, uint64_t pages)
{
    const struct reclaim *reclaim = &fs->store->reclaim;
    struct history_entry entry;
    bool any = false;
    recorder_file_all(fs);
    struct spared spared = find_newest_command(fs);
    while ((!any || reclaim_aging_pages(reclaim) < pages) &&
           (find_heaviest(fs, spared, &entry) || find_oldest(fs, (struct spared){0}, &entry)) &&
           forget_and_reap(fs, &entry))
        any = true;
    return any || recorder_drop_all(fs);
}
