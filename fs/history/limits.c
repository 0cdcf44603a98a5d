#include "fs/history/limits.h"

#include "fs/views/orphan.h"
#include "fs/views/view.h"

#define SPARED_SECONDS 3600
#define HOST_MARGIN_MAX (1024 * MIB / PAGE_BYTES)
#define GROWTH_MAX (16 * MIB / PAGE_BYTES)
/* Others may fill the host, and the calendar may be set. */
#define CHECK_INTERVAL (5 * SECOND)

uint64_t history_pages(const struct fs *fs)
{
    return store_history_pages(fs->store);
}

uint64_t history_pages_max(const struct fs *fs)
{
    uint64_t bytes = fs->history.options.bytes;
    return bytes ? bytes / PAGE_BYTES : store_usage(fs->store).total / 4;
}

int history_forget(struct fs *fs, const struct history_entry *entry)
{
    struct history *history = &fs->history;
    int err = mark_delete(fs->store, entry->number, entry->before, entry->after);
    if (err)
        return err;
    view_end_of_entry(fs, entry->before);
    view_end_of_entry(fs, entry->after);
    if (fs->lingering_for == entry->number)
        orphan_stop_lingering(fs);
    history->entries -= history->entries > 0;
    if (history->open.number == entry->number)
        history->open.number = 0;
    return 0;
}

static bool is_being_undone(const struct fs *fs, uint64_t number)
{
    list_each (view, &fs->views, struct view, link)
        if (view->undoes == number && !view->outer && view->txn->state == TXN_ACTIVE)
            return true;
    return false;
}

static bool find_oldest(struct fs *fs, struct history_entry *entry)
{
    entry->number = 0;
    while (!history_entry_after(history_book(fs->store), entry->number, entry))
        if (!is_being_undone(fs, entry->number))
            return true;
    return false;
}

static bool forget_and_reap(struct fs *fs, const struct history_entry *entry)
{
    bool had_orphans = fs->lingering.count && fs->lingering_for == entry->number;
    if (history_forget(fs, entry))
        return false;
    if (had_orphans)
        orphan_reap_all(fs);
    return true;
}

/* The host's free pages, as they are before any that the image has already. */
struct host {
    uint64_t room;
    uint64_t margin; /* with less than this it is nearly full */
};

static struct host measure_host(struct store *store)
{
    uint64_t size;
    uint64_t room;
    if (store->device->fixed_size || store->device->ops->measure(store->device, &size, &room))
        return (struct host){0};
    room /= PAGE_BYTES;
    return (struct host){room, MIN((store->space.busy + room) / 16, HOST_MARGIN_MAX)};
}

static bool crowds(const struct fs *fs, struct host host)
{
    const struct store *store = fs->store;
    uint64_t room = host.room + store->space.available + reclaim_aging_pages(&store->reclaim);
    room -= MIN(room, store_room_kept(store));
    return room < host.margin && history_pages(fs) > room;
}

static bool has_expired(const struct history_options *options, int64_t seconds)
{
    return options->mode == HISTORY_OFF ||
           (options->age && seconds > (int64_t)divide_up(options->age, SECOND));
}

static void enforce_limits(struct fs *fs)
{
    struct history *history = &fs->history;
    const struct history_options *options = &history->options;
    struct host host = measure_host(fs->store);
    uint64_t most = history_pages_max(fs);
    /* Forgetting costs a checkpoint, so it goes a little further than it must. */
    uint64_t goal = history_pages(fs) > most ? most - most / 16 : UINT64_MAX;
    struct history_entry entry;
    history->check_pages = UINT64_MAX;
    while (store_is_writable(fs->store) && find_oldest(fs, &entry)) {
        int64_t seconds = time(NULL) - entry.time;
        bool is_too_much = history_pages(fs) > goal && (options->bytes || seconds > SPARED_SECONDS);
        if (!(has_expired(options, seconds) || is_too_much || crowds(fs, host)) ||
            !forget_and_reap(fs, &entry))
            break;
    }
    uint64_t pages = history_pages(fs);
    uint64_t growth = MIN(host.margin ? host.margin / 4 : GROWTH_MAX, GROWTH_MAX);
    history->check_pages =
        fs->store->space.busy + pages + (pages <= most ? MIN(growth, most - pages) : growth) + 1;
    history->check_at =
        clock_now() + MIN(CHECK_INTERVAL, options->age ? MAX(options->age / 4, SECOND) : NEVER);
}

void history_mind_growth(struct fs *fs)
{
    if (fs->history.entries && fs->store->space.busy + history_pages(fs) >= fs->history.check_pages)
        enforce_limits(fs);
}

uint64_t history_watch_limits(struct fs *fs)
{
    if (fs->history.entries && clock_now() >= fs->history.check_at)
        enforce_limits(fs);
    return fs->history.entries ? fs->history.check_at : NEVER;
}

bool history_give_way(struct fs *fs, uint64_t pages)
{
    const struct reclaim *reclaim = &fs->store->reclaim;
    struct history_entry entry;
    bool any = false;
    while ((!any || reclaim_aging_pages(reclaim) < pages) && find_oldest(fs, &entry) &&
           forget_and_reap(fs, &entry))
        any = true;
    return any;
}
