#include "fs/control/report_history.h"

#include <stdio.h>

#include "fs/history/history.h"
#include "fs/history/index.h"
#include "fs/history/limits.h"
#include "fs/history/next.h"
#include "fs/named/named.h"
#include "fs/records/version.h"

json_t *report_history_status(const struct fs *fs)
{
    const struct history_options *options = &fs->history.options;
    uint64_t most = history_pages_max(fs) * PAGE_BYTES;
    uint64_t bytes = history_pages(fs) * PAGE_BYTES;
    return json_pack(
        "{s{ss sf sI} s{sI sI}}", "options", "history", history_mode_names[options->mode],
        "history_age", (double)options->age / SECOND, "history_size", (json_int_t)most, "history",
        "entries", (json_int_t)(fs->store->tally.entries - (fs->history.open.number != 0)), "bytes",
        (json_int_t)bytes);
}

/* Those who do not see all may not see every name above what they have changed. */
static json_t *list_sample(const struct audience *audience, const struct history_entry *entry)
{
    json_t *array = json_array();
    for (const char *path = entry->sample; audience->sees_all && *path; path += strlen(path) + 1)
        json_array_append_new(array, report_with_text(json_object(), "path", path));
    return array;
}

static json_t *describe_work(const struct audience *audience, const struct history_entry *entry)
{
    return json_pack("{sI sI sI sb sb sb sb sb sb sI so}", "time_ms",
                     (json_int_t)entry->time * 1000 + (json_int_t)entry->millisecond, "state_ms",
                     (json_int_t)entry->undone_when, "program", (json_int_t)entry->program,
                     "continues", entry->continues, "turn", entry->is_turn, "quiet",
                     entry->is_quiet, "ongoing", entry->is_ongoing, "running",
                     next_is_running(audience->fs, entry), "whole", !entry->is_excerpt, "left_out",
                     (json_int_t)entry->left_out, "sample", list_sample(audience, entry));
}

static json_t *describe(const struct audience *audience, const struct history_entry *entry)
{
    static const char *const states[] = {
        [HISTORY_DONE] = "done",
        [HISTORY_UNDONE] = "undone",
        [HISTORY_PARTLY_UNDONE] = "partly-undone",
    };
    const struct change_counts *counts = &entry->counts;
    json_t *object =
        json_pack("{sI sI sI sb ss sI sI sI sI}", "number", (json_int_t)entry->number, "time",
                  (json_int_t)entry->time, "uid", (json_int_t)entry->uid, "plain", entry->is_plain,
                  "state", states[entry->state], "added", (json_int_t)counts->added, "modified",
                  (json_int_t)counts->modified, "deleted", (json_int_t)counts->deleted, "renamed",
                  (json_int_t)counts->renamed);
    if (json_object_update_new(object, describe_work(audience, entry))) {
        json_decref(object);
        return NULL;
    }
    return report_with_text(report_with_text(object, "directory", entry->directory), "command",
                            entry->command);
}

static bool may_see(const struct audience *audience, const struct history_entry *entry)
{
    return history_shows(entry, audience->uid, audience->sees_all || audience->named);
}

static struct book book_of(const struct audience *audience)
{
    return audience->named ? named_book(audience->named) : history_book(audience->fs->store);
}

/* The versions before and after an entry. */
struct sides {
    struct tree tree[2];
    struct overlay before, after;
};

static int find_sides(const struct audience *audience, const struct history_entry *entry,
                      struct sides *sides)
{
    sides->before = (struct overlay){.base = &sides->tree[0]};
    sides->after = (struct overlay){.base = &sides->tree[1]};
    int err = history_entry_version(book_of(audience), entry->before, &sides->tree[0]);
    return err ? err : history_entry_version(book_of(audience), entry->after, &sides->tree[1]);
}

int report_entry_with_changes(const struct audience *audience, uint64_t number,
                              struct report *report)
{
    struct history_entry entry;
    struct sides sides;
    int err = history_entry_find(book_of(audience), number, &entry);
    if (!err)
        err = may_see(audience, &entry) ? find_sides(audience, &entry, &sides) : -ENOENT;
    if (err || (err = report_differences(audience, &sides.before, &sides.after, NULL, report)))
        return err;
    json_decref(report->object);
    report->object = describe(audience, &entry);
    return 0;
}

/* Moving a directory moves all that is in it. */
static bool bears_on(const struct path_change *change, const char *path)
{
    if (path_is_within(change->path, path))
        return true;
    return change->from &&
           (path_is_within(change->from, path) || path_is_within(path, change->from) ||
            path_is_within(path, change->path));
}

/*
 * As changed_any(), however large the entry; but -EISDIR if the answer depends on a directory. An
 * excerpt has a directory that was moved, but not the files in it.
 */
static int changed_file(const struct fs *fs, const struct sides *sides, const char *path)
{
    struct reach old;
    struct reach new;
    int result = path_follow(fs, &sides->before, path, &old);
    if (result || (result = path_follow(fs, &sides->after, path, &new)))
        return result;
    if (*old.rest && *new.rest)
        return old.inode.ino == new.inode.ino &&old.rest == new.rest ? 0 : -EISDIR;
    if (*old.rest || *new.rest || old.inode.ino != new.inode.ino)
        return 1;
    if (S_ISDIR(old.inode.mode))
        return -EISDIR;
    result = version_compare(fs->seed, &sides->before, &old.inode, &sides->after, &new.inode);
    return result < 0 ? result : (result & ~ASPECT_NAMES) != 0;
}

/* 1 if so, 0 if not. */
static int changed_any(const struct audience *audience, const struct sides *sides,
                       struct string_row paths)
{
    path_changes changes = {0};
    struct onlooker who = {audience->uid, audience->sees_all, NULL, audience->caller};
    int result = audience->sees_all && paths.count == 1
                     ? changed_file(audience->fs, sides, paths.first)
                     : -EISDIR;
    if (result != -EISDIR)
        return result;
    result = changes_list_between(audience->fs, &sides->before, &sides->after, &who, &changes);
    const char *path = paths.first;
    for (size_t i = 0; !result && i < paths.count; i++, path += strlen(path) + 1)
        for (size_t j = 0; !result && j < changes.count; j++)
            result = bears_on(&changes.at[j], path);
    changes_free(&changes);
    return result;
}

/* If the entry has moved the file, or a directory above it, to a free path: the old one, to free.
 */
static char *find_former_path(const struct audience *audience, const struct sides *sides,
                              const char *path)
{
    struct onlooker who = {audience->uid, audience->sees_all, NULL, audience->caller};
    struct reach old;
    struct reach new;
    if (path_follow(audience->fs, &sides->before, path, &old) || !*old.rest ||
        path_follow(audience->fs, &sides->after, path, &new) || new.inode.ino == ROOT_INO)
        return NULL;
    bool is_whole = false;
    char *top = path_as_seen(audience->fs, &sides->before, &who, new.inode.ino, NULL, &is_whole);
    char *former;
    if (!top || !is_whole || asprintf(&former, "%s%s", top, new.rest) < 0)
        former = NULL;
    free(top);
    return former;
}

static json_t *follow(const struct audience *audience, const struct sides *sides,
                      struct listing_place *place, json_t *object)
{
    char *former = find_former_path(audience, sides, place->paths.first);
    object = report_with_text(object, "path", place->paths.first);
    if (former) {
        free(place->followed);
        place->paths.first = place->followed = former;
    }
    return report_with_text(object, "former_path", place->paths.first);
}

int report_previous_entry(const struct audience *audience, struct listing_place *place,
                          json_t *array)
{
    struct history_entry entry;
    struct sides sides;
    bool has_index = place->paths.count && !audience->named;
    int err = has_index ? index_previous(audience->fs, place->paths, &place->number)
                        : history_entry_before(book_of(audience), place->number, &entry);
    if (!err && has_index &&
        (err = history_entry_find(book_of(audience), place->number, &entry)) == -ENOENT)
        return 0;
    if (err)
        return err;
    place->number = entry.number;
    int wanted = may_see(audience, &entry);
    if (wanted && place->paths.count)
        wanted = (err = find_sides(audience, &entry, &sides))
                     ? err
                     : changed_any(audience, &sides, place->paths);
    if (wanted <= 0)
        return wanted;
    json_t *object = describe(audience, &entry);
    return json_array_append_new(array,
                                 place->follows ? follow(audience, &sides, place, object) : object)
               ? -ENOMEM
               : 0;
}

int report_next_entry(const struct audience *audience, bool forward, json_t *array)
{
    struct chooser chooser = {audience->fs, book_of(audience), audience->uid,
                              audience->sees_all || audience->named};
    struct history_entry entry;
    int err = next_find(&chooser, forward, &entry);
    if (err)
        return err == -ENOENT ? 0 : err;
    json_t *object = describe(audience, &entry);
    json_t *parts = json_array();
    while (!(err = next_find_part(&chooser, forward, &entry)))
        json_array_append_new(parts, json_integer((json_int_t)entry.number));
    int failed = json_object_set_new(object, "parts", parts);
    if (json_array_append_new(array, object) || failed)
        return -ENOMEM;
    return err == -ENOENT ? 0 : err;
}
