/*
 * The history. It gives way to much less than damage, so what is wrong with it is not mended: the
 * entries are forgotten, and the accounts are drawn up without them.
 */
#include "fs/check/checker.h"

static bool is_forgotten(const struct checker *checker, uint64_t number)
{
    return array_search(&checker->forgotten, &number, array_compare_numbers);
}

static bool is_taken(const struct checker *checker, uint64_t seq)
{
    struct item item;
    return !tree_get(checker->meta.tree, (struct key){0, seq}, &item) ||
           !tree_get(checker->branches.tree, (struct key){0, seq}, &item);
}

/* -EIO unless it is there, and newer than `*last`, which moves to it. */
static int add_mark(struct checker *checker, uint64_t entry, uint64_t seq, uint64_t *last)
{
    struct tree version;
    int err = seq > *last && seq <= checker->store->seq && !is_taken(checker, seq)
                  ? mark_read(checker->store, seq, &version)
                  : -EIO;
    if (err)
        return err;
    *last = seq;
    struct version *mark = snapshots_add_disposable(checker, seq, version.root);
    if (mark)
        mark->entry = entry;
    return mark ? 0 : -ENOMEM;
}

/* Only the newest entry can be open. */
static int read_entry(struct checker *checker, const struct item *item, uint64_t *last)
{
    struct history_entry entry;
    struct item next;
    int err = history_entry_decode(item, &entry);
    if (!err &&
        (entry.number > checker->store->last_note ||
         (!entry.after && !tree_seek(checker->history.tree, key_next(item->key), KEY_LAST, &next))))
        err = -EIO;
    if (!err)
        err = add_mark(checker, entry.number, entry.before, last);
    if (!err && entry.after)
        err = add_mark(checker, entry.number, entry.after, last);
    return err == -EIO ? array_push(&checker->forgotten, item->key.minor) : err;
}

int marks_read(struct checker *checker)
{
    size_t others = checker->versions.count;
    uint64_t marks = 0;
    uint64_t last = 0;
    struct item item;
    int err;
    for (struct key at = KEY_FIRST; !(err = tree_seek(checker->history.tree, at, KEY_LAST, &item));
         at = key_next(item.key)) {
        if (item.key.major != NOTE_MAJOR)
            marks++;
        else if ((err = read_entry(checker, &item, &last)))
            return err;
    }
    checker->history_damaged = marks != checker->versions.count - others;
    for (size_t i = 0; i < checker->history.gaps.count; i++)
        checker->history_damaged |= !checker->history.gaps.at[i].presumed_empty;
    snapshots_sort(checker);
    return err == -ENOENT ? 0 : err;
}

static void drop_forgotten(struct checker *checker)
{
    array_sort(&checker->forgotten, array_compare_numbers);
    for (size_t i = 0; i < checker->versions.count; i++) {
        struct version *version = checker->versions.at[i];
        version->is_dropped |= version->entry && is_forgotten(checker, version->entry);
    }
    snapshots_drop(checker);
}

static int forget(struct checker *checker, uint64_t number)
{
    size_t count = checker->forgotten.count;
    return count && checker->forgotten.at[count - 1] == number
               ? 0
               : array_push(&checker->forgotten, number);
}

/* No walk will come to what only dropped versions keep, and it must not pass for lost leaves. */
static void explain_dead_pages(struct checker *checker)
{
    for (size_t i = 0; i < checker->dead_listed.count; i++) {
        const struct dead_extent *dead = &checker->dead_listed.at[i];
        struct item snapshot;
        if (!tree_seek(checker->meta.tree, (struct key){0, dead->birth},
                       (struct key){0, dead->death - 1}, &snapshot))
            continue;
        for (uint64_t n = 0; n < dead->extent.count; n++)
            page_set_add(&checker->mentioned, dead->extent.addr + n);
    }
}

int marks_survey(struct checker *checker)
{
    int err = 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++) {
        struct version *mark = checker->versions.at[i];
        if (!mark->entry || (err = survey_version(checker, mark)))
            continue;
        array_free(&mark->pieces);
        err = mark->has_lost_nodes ? forget(checker, mark->entry) : 0;
    }
    drop_forgotten(checker);
    if (checker->forgotten.count || checker->history_damaged || checker->branches_lost)
        explain_dead_pages(checker);
    return err;
}

int marks_conclude(struct checker *checker, bool all)
{
    for (size_t i = 0; i < checker->versions.count; i++) {
        struct version *mark = checker->versions.at[i];
        int err = 0;
        if (mark->entry && checker->options->every_mark && !version_is_damaged(mark))
            err = hierarchy_check(checker, mark);
        if (!err && mark->entry && (all || version_is_damaged(mark)))
            err = forget(checker, mark->entry);
        if (err)
            return err;
    }
    drop_forgotten(checker);
    uint64_t forgotten = 0;
    for (size_t i = 0; i < checker->forgotten.count; i++)
        forgotten += !i || checker->forgotten.at[i] != checker->forgotten.at[i - 1];
    if (forgotten || checker->history_damaged || checker->rescue.skipped_history)
        findings_add(checker, NULL, FAULT_HISTORY, (struct check_finding){.count = forgotten});
    uint64_t last = 0;
    for (size_t i = 0; i < checker->versions.count; i++) {
        uint64_t entry = checker->versions.at[i]->entry;
        checker->result->entries += entry && entry != last;
        last = entry ? entry : last;
    }
    return 0;
}

int marks_rebuild(struct checker *checker)
{
    struct store *store = checker->store;
    struct tree old = store->history;
    store->history = (struct tree){.store = store, .kind = TREE_HISTORY};
    int err = 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++) {
        const struct version *mark = checker->versions.at[i];
        struct item note;
        if (mark->entry && !(err = mark_put(store, mark->snapshot.seq, mark->snapshot.root)) &&
            !(err = tree_get(&old, note_key(mark->entry), &note)))
            err = tree_put(&store->history, note.key, note.value, note.size);
    }
    tree_destroy(&old);
    return err;
}
