#include "fs/transfer/standby.h"

#include "fs/records/history_entry.h"
#include "fs/records/version.h"
#include "pager/data.h"

int standby_find_base(struct store *store, const struct stream_header *header,
                      struct snapshot *base, struct problem *problem)
{
    /* Their files have numbers that the source may have given to others. */
    if (store->newest_base || !tree_is_empty(&store->saves))
        return problem_set(
            problem, -EBUSY,
            "has named transactions or rescued files; mount it, and end those first");
    struct snapshot each = {0};
    int err;
    *base = each;
    while (!(err = snapshot_next(store, each.seq, &each))) {
        if (each.id == header->snapshot.id)
            return problem_set(problem, -EEXIST, "has snapshot '%s' already; leave its stream out",
                               each.name);
        *base = each.id == header->base.id ? each : *base;
    }
    if (err != -ENOENT)
        return problem_set(problem, err, "its snapshots cannot be read; run 'pactfs fsck'");
    if (!base->seq)
        return problem_set(
            problem, -EILSEQ, "lacks the snapshot '%s' that the stream follows%s%s%s",
            header->base.name, each.seq ? "; its newest is '" : "", each.name, each.seq ? "'" : "");
    return 0;
}

int standby_forget_history(struct store *store)
{
    struct history_entry entry = {0};
    int err;
    while (!(err = history_entry_after(history_book(store), entry.number, &entry)))
        if ((err = mark_delete(store, entry.number, entry.before, entry.after)))
            return err;
    return err == -ENOENT ? 0 : err;
}

/* 1 if the item is of a file that has a name in either version, 0 if not. */
static int is_of_named_file(const struct rewind *rewind, struct key key)
{
    struct inode inode;
    if (!key_ino(key))
        return 0;
    int named = version_has(&(struct overlay){.base = &rewind->base}, key_ino(key), &inode);
    return named ? named
                 : version_has(&(struct overlay){.base = &rewind->base.store->files}, key_ino(key),
                               &inode);
}

static int describe_map(struct rewind *rewind, struct delta *delta)
{
    struct store *store = rewind->base.store;
    struct page_map then;
    struct page_map now;
    int err = overlay_map(&(struct overlay){.base = &rewind->base}, delta->key, &then);
    if (err || (err = overlay_map(&(struct overlay){.base = &store->files}, delta->key, &now)))
        return err;
    delta->kind = DELTA_PAGES;
    delta->punched = now.present & ~then.present;
    delta->written = then.present & ~map_same_slots(&then, &now);
    struct page_ref refs[MAP_PAGES];
    size_t count = 0;
    for (uint64_t slots = delta->written; slots; slots &= slots - 1)
        refs[count++] = then.page[__builtin_ctzll(slots)];
    delta->size = count * PAGE_BYTES;
    return data_read(store, refs, count, rewind->bytes);
}

static int describe_item(struct rewind *rewind, struct delta *delta)
{
    struct item item;
    int err = tree_get(&rewind->base, delta->key, &item);
    delta->kind = err ? DELTA_DELETE : DELTA_PUT;
    if (!err)
        memcpy(rewind->bytes, item.value, delta->size = item.size);
    return err == -ENOENT ? 0 : err;
}

int standby_rewind(struct rewind *rewind, struct delta *delta)
{
    int err;
    while (!(err = tree_seek_difference_until(&rewind->base, &rewind->base.store->files,
                                              &rewind->next, KEY_LAST))) {
        *delta = (struct delta){.key = rewind->next, .bytes = rewind->bytes};
        rewind->next = key_next(rewind->next);
        if ((err = key_is_map(delta->key) ? describe_map(rewind, delta)
                                          : describe_item(rewind, delta)))
            return err;
        if (delta->kind == DELTA_PAGES && !delta->punched && !delta->written)
            continue; /* the same pages, by a later pointer */
        err = rewind->discards_changes ? 0 : is_of_named_file(rewind, delta->key);
        return err < 0 ? err : err ? -EEXIST : 1;
    }
    return err == -ENOENT ? 0 : err;
}
