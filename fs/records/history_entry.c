#include "fs/records/history_entry.h"

#include "fs/records/schema.h"

#define TIME_LIMIT (UINT64_C(1) << 40) /* so that adding a duration cannot overflow */

void history_entry_encode(const struct history_entry *entry, struct item *item)
{
    const uint64_t fields[] = {
        entry->before,
        entry->after,
        (uint64_t)entry->time % TIME_LIMIT,
        entry->uid,
        entry->is_plain,
        entry->state,
        entry->undone_at,
        entry->counts.added,
        entry->counts.modified,
        entry->counts.deleted,
        entry->counts.renamed,
    };
    struct writer w = writer_on(item->value, VALUE_MAX);
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        put_varint(&w, fields[i]);
    put_bytes(&w, entry->command, strlen(entry->command));
    item->key = catalogue_key(0, CATALOGUE_ENTRY, entry->number);
    item->size = writer_size(&w);
}

int history_entry_decode(const struct item *item, struct history_entry *entry)
{
    struct reader r = reader_on(item->value, item->size);
    entry->number = item->key.minor;
    entry->before = get_below(&r, ROOT_COUNTER_LIMIT);
    entry->after = get_below(&r, ROOT_COUNTER_LIMIT);
    entry->time = (int64_t)get_below(&r, TIME_LIMIT);
    entry->uid = (uid_t)get_below(&r, UINT64_C(1) << 32);
    entry->is_plain = get_below(&r, 2);
    entry->state = get_below(&r, HISTORY_PARTLY_UNDONE + 1);
    entry->undone_at = get_below(&r, ROOT_COUNTER_LIMIT);
    entry->counts.added = get_below(&r, ROOT_COUNTER_LIMIT);
    entry->counts.modified = get_below(&r, ROOT_COUNTER_LIMIT);
    entry->counts.deleted = get_below(&r, ROOT_COUNTER_LIMIT);
    entry->counts.renamed = get_below(&r, ROOT_COUNTER_LIMIT);
    size_t length = reader_left(&r);
    if (r.bad || length > HISTORY_COMMAND_MAX || memchr(r.at, 0, length))
        return -EIO;
    memcpy(entry->command, r.at, length);
    entry->command[length] = '\0';
    bool is_sound = entry->number && entry->number < ROOT_COUNTER_LIMIT && entry->before &&
                    entry->after != entry->before;
    return is_sound ? 0 : -EIO;
}

static struct key key_in(struct book book, uint64_t number)
{
    return catalogue_key(book.named, CATALOGUE_ENTRY, number);
}

int history_entry_find(struct book book, uint64_t number, struct history_entry *entry)
{
    struct item item;
    int err = tree_get(&book.store->catalogue, key_in(book, number), &item);
    return err ? err : history_entry_decode(&item, entry);
}

int history_entry_after(struct book book, uint64_t number, struct history_entry *entry)
{
    struct item item;
    int err = tree_seek(&book.store->catalogue, key_in(book, number + 1), key_in(book, UINT64_MAX),
                        &item);
    return err ? err : history_entry_decode(&item, entry);
}

int history_entry_before(struct book book, uint64_t number, struct history_entry *entry)
{
    struct item item;
    int err =
        tree_seek_back(&book.store->catalogue, key_in(book, number - 1), key_in(book, 0), &item);
    return err ? err : history_entry_decode(&item, entry);
}

int history_entry_version(struct book book, uint64_t seq, struct tree *version)
{
    struct version found;
    int err = catalogue_find_side(book.store, book.named, seq, &found);
    if (!err)
        *version = found.tree;
    return err;
}

int history_entry_put(struct book book, const struct history_entry *entry)
{
    struct item item;
    history_entry_encode(entry, &item);
    return catalogue_put(book.store, key_in(book, entry->number), item.value, item.size);
}

int history_entry_commit(struct store *store, const struct history_entry *entry, bool with_mark)
{
    struct item item;
    history_entry_encode(entry, &item);
    return mark_commit(store, &item, with_mark);
}
