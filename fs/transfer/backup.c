/* A full backup is the difference from an empty tree, so there is one walk for both kinds. */
#include "fs/transfer/backup.h"

#include "fs/transfer/frame.h"
#include "pager/data.h"
#include "txn/workspace.h"

/* These bound how long making one frame keeps the mutex from the writers. */
#define FRAME_STEPS 256
#define FRAME_PAGES 16
#define FRAME_FULL_BYTES (FRAME_PAGES * PAGE_BYTES)
#define BUFFER_BYTES (FRAME_HEAD_BYTES + 2 * FRAME_FULL_BYTES + DELTA_HEAD_MAX + FRAME_SUM_BYTES)

struct backup {
    struct byte_source source;
    struct pin version, base; /* of a full backup, `base` is an empty tree */
    struct key next;          /* the differences before it are dealt with, but for `unsent` */
    struct {
        struct key key;
        struct page_map map;
        uint64_t punched, written;
    } unsent; /* of the map last found to differ */
    bool compared, ended;
    int error; /* once it has failed, a stream never goes on to its END frame */
    uint64_t chain;
    struct reader ready; /* the part of `buffer` that is still to be read */
    uint8_t buffer[BUFFER_BYTES];
};

/* Both versions are pinned, so a page at one address is one page. */
static int compare_maps(struct backup *backup, struct key key)
{
    struct page_map *map = &backup->unsent.map;
    struct page_map old;
    int err = overlay_map(&(struct overlay){.base = &backup->version.tree}, key, map);
    if (!err)
        err = overlay_map(&(struct overlay){.base = &backup->base.tree}, key, &old);
    if (err)
        return err;
    backup->unsent.key = key;
    backup->unsent.punched = old.present & ~map->present;
    backup->unsent.written = map->present;
    for (unsigned slot = 0; slot < MAP_PAGES; slot++)
        if ((map->present & old.present & map_bit(slot)) &&
            map->page[slot].addr == old.page[slot].addr)
            backup->unsent.written &= ~map_bit(slot);
    return 0;
}

static int put_pages(struct backup *backup, struct writer *w)
{
    struct delta delta = {DELTA_PAGES, backup->unsent.key, .punched = backup->unsent.punched};
    struct page_ref refs[FRAME_PAGES];
    size_t count = 0;
    for (; backup->unsent.written && count < FRAME_PAGES; count++) {
        unsigned slot = (unsigned)__builtin_ctzll(backup->unsent.written);
        refs[count] = backup->unsent.map.page[slot];
        delta.written |= map_bit(slot);
        backup->unsent.written &= ~map_bit(slot);
    }
    backup->unsent.punched = 0;
    delta.size = count * PAGE_BYTES;
    return data_read(backup->version.tree.store, refs, count, delta_put(w, &delta));
}

static int put_item(struct backup *backup, struct key key, struct writer *w)
{
    struct item item;
    int err = tree_get(&backup->version.tree, key, &item);
    if (!err)
        memcpy(delta_put(w, &(struct delta){DELTA_PUT, key, .size = item.size}), item.value,
               item.size);
    else if (err == -ENOENT)
        delta_put(w, &(struct delta){DELTA_DELETE, key});
    return err == -ENOENT ? 0 : err;
}

/* -ENOENT when there is none left; -EAGAIN when there are no steps left. */
static int put_next_delta(struct backup *backup, struct writer *w, uint64_t *steps)
{
    if (backup->unsent.written)
        return put_pages(backup, w);
    int err = tree_seek_difference(&backup->version.tree, &backup->base.tree, &backup->next, steps);
    if (err)
        return err;
    struct key key = backup->next;
    backup->next = key_next(key);
    if (!key_is_map(key))
        return put_item(backup, key, w);
    err = compare_maps(backup, key);
    return err ? err : put_pages(backup, w);
}

static int put_deltas(struct backup *backup, struct writer *w)
{
    int err = 0;
    uint64_t steps = FRAME_STEPS;
    while (!err && writer_size(w) < FRAME_FULL_BYTES)
        err = put_next_delta(backup, w, &steps);
    backup->compared = err == -ENOENT;
    return backup->compared || err == -EAGAIN ? 0 : err;
}

static int make_frame(struct backup *backup)
{
    struct writer w = writer_on(backup->buffer, sizeof(backup->buffer));
    uint8_t *frame = frame_open(&w);
    backup->ended = backup->compared;
    int err = backup->ended ? 0 : put_deltas(backup, &w);
    if (err)
        return err;
    frame_seal(&w, frame, backup->ended ? FRAME_END : FRAME_CHANGES, &backup->chain);
    backup->ready = reader_on(backup->buffer, writer_size(&w));
    return 0;
}

static size_t take_ready(struct backup *backup, uint8_t *buffer, size_t size)
{
    size = MIN(size, reader_left(&backup->ready));
    memcpy(buffer, get_bytes(&backup->ready, size), size);
    return size;
}

/* Makes one frame at most. */
static ssize_t backup_read(struct byte_source *source, void *buffer, size_t size)
{
    struct backup *backup = container_of(source, struct backup, source);
    size_t done = take_ready(backup, buffer, size);
    if (done < size && !backup->ended && !backup->error)
        backup->error = make_frame(backup);
    done += take_ready(backup, (uint8_t *)buffer + done, size - done);
    return done ? (ssize_t)done : backup->error;
}

static void backup_close(struct byte_source *source)
{
    struct backup *backup = container_of(source, struct backup, source);
    pin_release(&backup->version);
    pin_release(&backup->base);
    free(backup);
}

static int describe(struct store *store, const char *name, const char *since,
                    struct stream_header *header)
{
    *header = (struct stream_header){
        .incremental = since != NULL,
        .max_bytes = store->space.capacity * PAGE_BYTES,
    };
    int err = snapshot_find(store, name, &header->snapshot);
    if (!err && since)
        err = snapshot_find(store, since, &header->base);
    return !err && header->base.seq >= header->snapshot.seq ? -EINVAL : err;
}

int backup_open(struct store *store, const char *name, const char *since,
                struct byte_source **source)
{
    struct stream_header header;
    int err = describe(store, name, since, &header);
    if (err)
        return err;
    struct backup *backup = calloc(1, sizeof(*backup));
    if (!backup)
        return -ENOMEM;
    backup->source = (struct byte_source){backup_read, backup_close};
    pin_version(store, &backup->version, header.snapshot.root, header.snapshot.seq);
    pin_version(store, &backup->base, header.base.root, header.base.seq);

    struct writer w = writer_on(backup->buffer, sizeof(backup->buffer));
    preamble_put(&w, &backup->chain);
    uint8_t *frame = frame_open(&w);
    stream_header_put(&w, &header);
    frame_seal(&w, frame, FRAME_BEGIN, &backup->chain);
    backup->ready = reader_on(backup->buffer, writer_size(&w));
    *source = &backup->source;
    return 0;
}
