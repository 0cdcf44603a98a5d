#include "fs/control/report_history.h"

#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/named/named.h"

json_t *report_history_status(const struct fs *fs)
{
    const struct history_options *options = &fs->history.options;
    uint64_t most = history_pages_max(fs) * PAGE_BYTES;
    uint64_t bytes = history_pages(fs) * PAGE_BYTES;
    return json_pack("{s{ss sf sI} s{sI sI}}", "options", "history",
                     history_mode_names[options->mode], "history_age",
                     (double)options->age / SECOND, "history_size", (json_int_t)most, "history",
                     "entries", (json_int_t)fs->history.entries, "bytes", (json_int_t)bytes);
}

static json_t *describe(const struct history_entry *entry)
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
    return report_with_text(object, "command", entry->command);
}

static int append(json_t *array, const struct history_entry *entry)
{
    return json_array_append_new(array, describe(entry)) ? -ENOMEM : 0;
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

int report_entry_with_changes(const struct audience *audience, uint64_t number, json_t **report)
{
    struct history_entry entry;
    struct sides sides;
    json_t *changes;
    int err = history_entry_find(book_of(audience), number, &entry);
    if (!err)
        err = may_see(audience, &entry) ? find_sides(audience, &entry, &sides) : -ENOENT;
    if (err || (err = report_differences(audience, &sides.before, &sides.after, NULL, &changes)))
        return err;
    *report = describe(&entry);
    if (json_object_set_new(*report, "changes", changes)) {
        json_decref(*report);
        *report = NULL;
    }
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

/* 1 if so, 0 if not. */
static int changed_any(const struct audience *audience, const struct history_entry *entry,
                       struct string_row paths)
{
    path_changes changes = {0};
    struct onlooker who = {audience->uid, audience->sees_all, NULL, audience->caller};
    struct sides sides;
    int result = find_sides(audience, entry, &sides);
    if (!result)
        result = changes_list_between(audience->fs, &sides.before, &sides.after, &who, &changes);
    const char *path = paths.first;
    for (size_t i = 0; !result && i < paths.count; i++, path += strlen(path) + 1)
        for (size_t j = 0; !result && j < changes.count; j++)
            result = bears_on(&changes.at[j], path);
    changes_free(&changes);
    return result;
}

int report_previous_entry(const struct audience *audience, struct string_row paths,
                          uint64_t *number, json_t *array)
{
    struct history_entry entry;
    int err = history_entry_before(book_of(audience), *number, &entry);
    if (err)
        return err;
    *number = entry.number;
    int wanted = may_see(audience, &entry);
    if (wanted && paths.count)
        wanted = changed_any(audience, &entry, paths);
    return wanted > 0 ? append(array, &entry) : wanted;
}

static int find_next_undo(const struct audience *audience, struct history_entry *entry)
{
    int err;
    entry->number = UINT64_MAX;
    while (!(err = history_entry_before(book_of(audience), entry->number, entry)) &&
           (!may_see(audience, entry) || entry->state == HISTORY_UNDONE))
        continue;
    return err;
}

/* As in an editor, a new command ends the redoing of what was undone before it. */
static int find_next_redo(const struct audience *audience, struct history_entry *best)
{
    struct history_entry entry = {.number = UINT64_MAX};
    uint64_t last_command = 0;
    int err;
    best->undone_at = 0;
    while (!(err = history_entry_before(book_of(audience), entry.number, &entry))) {
        if (!may_see(audience, &entry))
            continue;
        last_command = MAX(last_command, entry.is_plain ? 0 : entry.after);
        if (entry.state != HISTORY_DONE && entry.undone_at > best->undone_at)
            *best = entry;
    }
    return err == -ENOENT && best->undone_at && best->undone_at >= last_command ? 0 : err;
}

int report_next_entry(const struct audience *audience, bool forward, json_t *array)
{
    struct history_entry entry;
    int err = forward ? find_next_redo(audience, &entry) : find_next_undo(audience, &entry);
    if (err)
        return err == -ENOENT ? 0 : err;
    return append(array, &entry);
}
