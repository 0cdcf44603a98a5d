#include "fs/history/entries.h"

#include "fs/history/index.h"
#include "fs/views/changes.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"
#include "pager/commit.h"
#include "pager/retention.h"
#include "txn/nesting.h"

/* Two versions, the entry, the open one, and the index. */
#define SAVING_PAGES (6 * CATALOGUE_CHANGE_PAGES)

bool entries_is_in_use(const struct fs *fs, uint64_t number)
{
    list_each (view, &fs->views, struct view, link)
        for (size_t i = 0; i < view->replayed.count; i++)
            if (view->replayed.at[i].number == number && !view->outer &&
                view->txn->state == TXN_ACTIVE)
                return true;
    return false;
}

int entries_forget(struct fs *fs, const struct history_entry *entry)
{
    int err = entries_is_in_use(fs, entry->number)
                  ? -EBUSY
                  : mark_delete(fs->store, entry->number, entry->before, entry->after);
    if (err)
        return err;
    index_remove(fs->store, entry->number);
    view_end_of_entry(fs, entry->before);
    view_end_of_entry(fs, entry->after);
    if (fs->deferred_for == entry->number)
        orphan_end_deferral(fs);
    if (fs->history.open.number == entry->number)
        fs->history.open.number = 0;
    return 0;
}

/* The open entry has never been shown, so it hands its number on and takes the next. */
static int give_number(struct fs *fs, struct history_entry *entry)
{
    struct store *store = fs->store;
    struct history_entry *open = &fs->history.open;
    entry->number = store->tally.last_entry + 1;
    if (!open->number || open->number != store->tally.last_entry)
        return 0;
    entry->number = open->number++;
    int err = catalogue_delete(store, catalogue_key(0, CATALOGUE_ENTRY, entry->number));
    return err ? err : history_entry_put(history_book(store), open);
}

static uint64_t pages_kept_by(const struct history_entry *entry)
{
    const struct weight *weight = &entry->weight;
    return weight->nodes + (entry->state == HISTORY_UNDONE ? weight->after : weight->before);
}

/* Each is a commit. The entry follows with the second, before any checkpoint can come. */
static int save_side(struct fs *fs, struct history_entry *entry, struct excerpts *sides,
                     enum side side)
{
    struct store *store = fs->store;
    uint64_t *seq = side == SIDE_BEFORE ? &entry->before : &entry->after;
    view_end_of_entry(fs, *seq);
    commit_begin(store);
    commit_bypass_log(store);
    int err = txn_move_to(sides->txn[side], &sides->tree[side]);
    if (!err)
        err = retention_put_excerpt(&sides->tree[side],
                                    side == SIDE_BEFORE ? pages_kept_by(entry) : 0, *seq);
    *seq = store->seq;
    if (!err && side == SIDE_AFTER && !entry->number)
        err = give_number(fs, entry);
    if (!err && side == SIDE_AFTER)
        err = history_entry_put(history_book(store), entry);
    return commit_end(store, err);
}

/* For one that limits.c has looked at already. Without memory it is taken for a light one. */
static void note_heavy(struct history *history, uint64_t number)
{
    for (size_t i = 0; i < history->heavy.count; i++)
        if (history->heavy.at[i] == number)
            return;
    (void)array_push(&history->heavy, number);
}

static int drop_empty(struct fs *fs, struct history_entry *entry, struct excerpts *sides)
{
    int err = entry->number ? entries_forget(fs, entry) : 0;
    if (err)
        return err;
    entry->number = entry->before = entry->after = 0;
    excerpts_end(sides);
    return excerpts_begin(fs, NULL, sides);
}

int entries_save(struct fs *fs, struct history_entry *entry, struct excerpts *sides,
                 bool is_complete)
{
    const struct overlay *before = excerpts_side(sides, SIDE_BEFORE);
    const struct overlay *after = excerpts_side(sides, SIDE_AFTER);
    if (is_complete)
        changes_describe(fs, before, after, entry);
    if (is_complete && changes_are_none(entry->counts))
        return drop_empty(fs, entry, sides);
    int err = is_complete ? excerpts_weigh(before, after, entry) : 0;
    if (!err)
        err = store_room(fs->store, SAVING_PAGES, ROOM_TO_SHRINK);
    for (enum side side = 0; !err && side < SIDES; side++)
        err = txn_rehearse(sides->txn[side], &sides->tree[side], SAVING_PAGES);
    for (enum side side = 0; !err && side < SIDES; side++)
        err = save_side(fs, entry, sides, side);
    if (!err && is_complete)
        index_renew(fs, entry);
    bool is_heavy =
        entry->weight.before + entry->weight.after + entry->weight.nodes >= HISTORY_HEAVY_PAGES;
    if (!err && is_heavy && entry->number <= fs->history.last_weighed)
        note_heavy(&fs->history, entry->number);
    return err;
}

int entries_note_state(struct fs *fs, const struct history_entry *entry)
{
    struct store *store = fs->store;
    struct version version;
    int err = history_entry_commit(store, entry, false);
    if (err || !entry->is_excerpt ||
        catalogue_find(store, 0, CATALOGUE_EXCERPT, entry->before, &version) ||
        version.pages == pages_kept_by(entry))
        return err;
    version.pages = pages_kept_by(entry);
    commit_begin(store);
    commit_bypass_log(store);
    return commit_end(store, catalogue_put_version(store, &version));
}
