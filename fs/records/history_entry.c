#include "fs/records/history_entry.h"

#include <stdio.h>

#include "fs/records/schema.h"

#define TIME_LIMIT (UINT64_C(1) << 40) /* so that adding a duration cannot overflow */

#define LATER_NUMBERS(entry)                                                                \
    {                                                                                       \
        &(entry)->millisecond, &(entry)->undone_when, &(entry)->latest, &(entry)->left_out, \
            &(entry)->weight.before, &(entry)->weight.after, &(entry)->weight.largest,      \
            &(entry)->weight.nodes, &(entry)->program                                       \
    }
#define FLAGS(entry)                                                                        \
    {                                                                                       \
        &(entry)->is_excerpt, &(entry)->continues, &(entry)->is_turn, &(entry)->is_ongoing, \
            &(entry)->is_quiet, &(entry)->is_given_up                                       \
    }

static void encode_later_fields(struct writer *w, const struct history_entry *entry)
{
    const uint64_t *const numbers[] = LATER_NUMBERS(entry);
    const bool *const flags[] = FLAGS(entry);
    uint64_t bits = 0;
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        bits |= (uint64_t)*flags[i] << i;
    put8(w, 0);
    put_varint(w, bits);
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        put_varint(w, *numbers[i] % ROOT_COUNTER_LIMIT);
    put_bytes(w, entry->directory, strlen(entry->directory) + 1);
    for (const char *path = entry->sample; *path; path += strlen(path) + 1)
        put_bytes(w, path, strlen(path) + 1);
}

/* Up to a zero byte, which it passes, or the end. */
static void get_text(struct reader *r, char *text, size_t room)
{
    size_t length = strnlen((const char *)r->at, reader_left(r));
    r->bad |= length >= room;
    snprintf(text, room, "%.*s", (int)length, (const char *)r->at);
    r->at += MIN(length + 1, reader_left(r));
}

static void decode_later_fields(struct reader *r, struct history_entry *entry)
{
    uint64_t *const numbers[] = LATER_NUMBERS(entry);
    bool *const flags[] = FLAGS(entry);
    bool has_them = reader_left(r);
    uint64_t bits = has_them ? get_below(r, UINT64_C(1) << COUNT_OF(flags)) : 0;
    for (size_t i = 0; i < COUNT_OF(flags); i++)
        *flags[i] = bits >> i & 1;
    for (size_t i = 0; i < COUNT_OF(numbers); i++)
        *numbers[i] = has_them ? get_below(r, ROOT_COUNTER_LIMIT) : 0;
    get_text(r, entry->directory, sizeof(entry->directory));
    r->bad |= reader_left(r) > sizeof(entry->sample) - 2;
    memset(entry->sample, 0, sizeof(entry->sample));
    memcpy(entry->sample, r->at, r->bad ? 0 : reader_left(r));
}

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
    encode_later_fields(&w, entry);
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
    get_text(&r, entry->command, sizeof(entry->command));
    decode_later_fields(&r, entry);
    bool is_sound = !r.bad && entry->number && entry->number < ROOT_COUNTER_LIMIT &&
                    entry->before && entry->after != entry->before;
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
