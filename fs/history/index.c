/*
 * The items, with majors from CATALOGUE_INDEX on:
 *
 *   {+0, 0}          the highest number that has been indexed, as a u64
 *   {+1, number}     the u64 majors of that entry's other items
 *   {+2, number}     the entry has too many paths to list, or moves a directory
 *   {hash, number}   the entry has changed that path, or one below it
 */
#include "fs/history/index.h"

#include "fs/views/changes.h"
#include "pager/commit.h"

#define REACH_KEY CATALOGUE_INDEX
#define LIST_MAJOR (CATALOGUE_INDEX.major + 1)
#define WIDE_MAJOR (CATALOGUE_INDEX.major + 2)
#define PATHS_MAX 128
#define BATCH_MIN 32
#define BATCH_MAX 512

struct majors {
    size_t count;
    uint64_t at[PATHS_MAX];
};

/* Its low byte is 0, so that the key is never taken for that of a map. */
static uint64_t major_of(const struct fs *fs, const char *path, size_t length)
{
    return (checksum_seeded(path, length, fs->seed) | UINT64_C(3) << 62) & ~UINT64_C(0xff);
}

static uint64_t reach(struct store *store)
{
    struct item item;
    if (tree_get(&store->catalogue, REACH_KEY, &item))
        return 0;
    struct reader r = reader_on(item.value, item.size);
    return get64(&r);
}

static uint64_t last_below(struct store *store, uint64_t major, uint64_t number)
{
    struct item item;
    int err = tree_seek_back(&store->catalogue, (struct key){major, number - 1},
                             (struct key){major, 0}, &item);
    return err ? (err == -ENOENT ? 0 : number - 1) : item.key.minor;
}

int index_previous(struct fs *fs, struct string_row paths, uint64_t *number)
{
    struct store *store = fs->store;
    uint64_t reached = reach(store);
    uint64_t best = last_below(store, catalogue_key(0, CATALOGUE_ENTRY, 0).major, *number);
    const char *path = paths.first;
    uint64_t indexed = best > reached ? best : last_below(store, WIDE_MAJOR, *number);
    for (size_t i = 0; i < paths.count; i++, path += strlen(path) + 1)
        indexed = MAX(indexed, strcmp(path, ".") != 0
                                   ? last_below(store, major_of(fs, path, strlen(path)), *number)
                                   : best);
    *number = indexed;
    return indexed ? 0 : -ENOENT;
}

/* With the directories above it. False if there are too many. */
static bool add_path(const struct fs *fs, const char *path, struct majors *majors)
{
    for (size_t length = 0; path && path[length]; length += path[length] != '\0') {
        length += strcspn(path + length, "/");
        uint64_t major = major_of(fs, path, length);
        size_t i = 0;
        while (i < majors->count && majors->at[i] != major)
            i++;
        if (i == PATHS_MAX)
            return false;
        majors->at[i] = major;
        majors->count += i == majors->count;
    }
    return true;
}

static void find_majors(struct fs *fs, const struct history_entry *entry, struct majors *majors)
{
    const struct change_counts *counts = &entry->counts;
    struct book book = history_book(fs->store);
    struct tree before;
    struct tree after;
    path_changes changes = {0};
    bool is_listed =
        counts->added + counts->modified + counts->deleted + counts->renamed <= PATHS_MAX &&
        !history_entry_version(book, entry->before, &before) &&
        !history_entry_version(book, entry->after, &after) &&
        !changes_list_between(fs, &(struct overlay){.base = &before},
                              &(struct overlay){.base = &after},
                              &(struct onlooker){.sees_all = true}, &changes);
    majors->count = 0;
    for (size_t i = 0; is_listed && i < changes.count; i++) {
        const struct path_change *change = &changes.at[i];
        is_listed = !(change->from && S_ISDIR(change->type)) &&
                    add_path(fs, change->path, majors) && add_path(fs, change->from, majors);
    }
    changes_free(&changes);
    if (!is_listed)
        *majors = (struct majors){1, {WIDE_MAJOR}};
}

/* These two are for within a commit. */

static int erase(struct store *store, uint64_t number)
{
    struct item list;
    struct item item;
    int err = tree_get(&store->catalogue, (struct key){LIST_MAJOR, number}, &list);
    if (err)
        return err == -ENOENT ? 0 : err;
    for (struct reader r = reader_on(list.value, list.size);
         !err && reader_left(&r) >= sizeof(uint64_t);) {
        struct key key = {get64(&r), number};
        if (key.major >= WIDE_MAJOR && !tree_get(&store->catalogue, key, &item))
            err = catalogue_delete(store, key);
    }
    return err ? err : catalogue_delete(store, list.key);
}

static int enter(struct store *store, uint64_t number, const struct majors *majors)
{
    uint8_t value[PATHS_MAX * sizeof(uint64_t)];
    struct writer w = writer_on(value, sizeof(value));
    int err = erase(store, number);
    for (size_t i = 0; !err && i < majors->count; i++) {
        put64(&w, majors->at[i]);
        err = catalogue_put(store, (struct key){majors->at[i], number}, "", 0);
    }
    return err ? err
               : catalogue_put(store, (struct key){LIST_MAJOR, number}, value, writer_size(&w));
}

/* Without room for its paths, the entry may bear on any. */
static int index_entry(struct fs *fs, const struct history_entry *entry, bool extends_reach)
{
    struct store *store = fs->store;
    struct majors majors;
    uint8_t value[sizeof(uint64_t)];
    struct writer w = writer_on(value, sizeof(value));
    put64(&w, entry->number);
    find_majors(fs, entry, &majors);
    if (store_room(store, (majors.count + 2) * CATALOGUE_CHANGE_PAGES, ROOM_TO_GROW)) {
        if (extends_reach)
            return -ENOSPC;
        majors = (struct majors){1, {WIDE_MAJOR}};
    }
    commit_begin(store);
    commit_bypass_log(store);
    int err = enter(store, entry->number, &majors);
    return commit_end(
        store, err || !extends_reach ? err : catalogue_put(store, REACH_KEY, value, sizeof(value)));
}

bool index_catch_up(struct fs *fs)
{
    struct store *store = fs->store;
    struct history_entry entry = {.number = reach(store)};
    if (!store_is_writable(store) || store->tally.last_entry < entry.number + BATCH_MIN)
        return false;
    for (unsigned i = 0; i < BATCH_MAX; i++)
        if (history_entry_after(history_book(store), entry.number, &entry) || !entry.after ||
            index_entry(fs, &entry, true))
            return false;
    return true;
}

void index_renew(struct fs *fs, const struct history_entry *entry)
{
    if (entry->number <= reach(fs->store))
        index_entry(fs, entry, false);
}

void index_remove(struct store *store, uint64_t number)
{
    if (number > reach(store) || !store_is_writable(store))
        return;
    commit_begin(store);
    commit_bypass_log(store);
    commit_end(store, erase(store, number));
}
