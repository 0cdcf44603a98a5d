/*
 * A full backup is the difference from an empty tree, so there is one walk for both kinds. No pin
 * keeps uncommitted work, so all of its deltas are queued at the start, with holds on their pages.
 */
#include "fs/transfer/backup.h"

#include "fs/named/named.h"
#include "fs/records/save.h"
#include "fs/transfer/difference.h"
#include "pager/data.h"
#include "pager/hold.h"

/* These bound how long making one frame keeps the mutex from the writers. */
#define FRAME_STEPS 256
#define FRAME_PAGES 16
#define FRAME_FULL_BYTES (FRAME_PAGES * PAGE_BYTES)
#define BUFFER_BYTES (FRAME_HEAD_BYTES + 2 * FRAME_FULL_BYTES + DELTA_HEAD_MAX + FRAME_SUM_BYTES)

struct queued {
    struct list link;
    struct delta delta;
    size_t held;             /* the first so many of */
    struct page_ref pages[]; /* a DELTA_PAGES; any other has its bytes here */
};

struct backup {
    struct byte_source source;
    struct store *store;
    struct stream_header header;
    struct pin version, base;           /* of a full backup, `base` is an empty tree */
    struct key next;                    /* the differences before it are sent, or in `committed` */
    struct list committed, uncommitted; /* the queues */
    bool begun, compared, drained, ended;
    int error; /* once it has failed, a stream never goes on to its END frame */
    uint64_t chain;
    struct reader ready; /* the part of `buffer` that is still to be read */
    uint8_t buffer[BUFFER_BYTES];
};

/* NULL if out of memory. */
static struct queued *enqueue(struct list *queue, struct delta delta, const void *bytes,
                              size_t size)
{
    struct queued *queued = malloc(sizeof(*queued) + size);
    if (!queued)
        return NULL;
    *queued = (struct queued){.delta = delta};
    memcpy(queued->pages, size ? bytes : "", size);
    list_insert(queue, &queued->link);
    return queued;
}

static void dequeue(struct backup *backup, struct queued *queued)
{
    for (size_t i = 0; i < queued->held; i++)
        hold_drop(backup->store, (struct extent){queued->pages[i].addr, 1});
    list_remove(&queued->link);
    free(queued);
}

static int queue_delta(struct list *queue, struct delta delta)
{
    return enqueue(queue, delta, delta.bytes, delta.size) ? 0 : -ENOMEM;
}

/* Takes the holes and the first few pages out of the patch. A read-only store frees nothing. */
static int queue_pages(struct backup *backup, struct list *queue, struct key key,
                       struct map_patch *patch)
{
    struct delta delta = {DELTA_PAGES, key, map_patch_holes(patch)};
    struct page_ref pages[FRAME_PAGES];
    size_t count = 0;
    for (; patch->map.present && count < FRAME_PAGES; count++) {
        unsigned slot = (unsigned)__builtin_ctzll(patch->map.present);
        pages[count] = patch->map.page[slot];
        delta.written |= map_bit(slot);
        patch->map.present &= ~map_bit(slot);
    }
    patch->mask = patch->map.present;
    delta.size = count * PAGE_BYTES;
    struct queued *queued = enqueue(queue, delta, pages, count * sizeof(*pages));
    int err = queued ? 0 : -ENOMEM;
    bool holds = queue == &backup->uncommitted && !backup->store->options.read_only;
    while (!err && holds && queued->held < count) {
        struct extent page = {pages[queued->held].addr, 1};
        err = hold_is_possible(backup->store, page) ? hold_add(backup->store, page) : -EIO;
        queued->held += !err;
    }
    return err;
}

/* Pages that the snapshot has in the inode `source` are only named. With 0 there are none. */
static int queue_difference(struct backup *backup, struct list *queue, struct difference *found,
                            uint64_t source)
{
    struct key key = found->delta.key;
    if (!key_is_map(key))
        return queue_delta(queue, found->delta);
    struct page_map known = {0};
    int err = source ? overlay_map(&(struct overlay){.base = &backup->version.tree},
                                   item_key(source, ITEM_MAP, key.minor), &known)
                     : 0;
    uint64_t shared = map_same_slots(&found->patch.map, &known);
    if (!err && shared)
        err = queue_delta(queue, (struct delta){DELTA_SHARE, key, 0, shared, source});
    found->patch.mask &= ~shared;
    found->patch.map.present &= ~shared;
    while (!err && found->patch.mask)
        err = queue_pages(backup, queue, key, &found->patch);
    return err;
}

static int queue_part(struct backup *backup, enum stream_part part,
                      const struct named_header *header)
{
    uint8_t bytes[VALUE_MAX];
    struct writer w = writer_on(bytes, sizeof(bytes));
    if (header)
        part_header_put(&w, header);
    return queue_delta(
        &backup->uncommitted,
        (struct delta){DELTA_PART, {part, 0}, .bytes = bytes, .size = writer_size(&w)});
}

/* Leaves out the saves of files that are still open. Directories are not listed. */
static int queue_rescued(struct backup *backup)
{
    struct store *store = backup->store;
    struct difference found;
    struct save save = {0};
    int err = tree_get(&store->saves, item_key(ROOT_INO, ITEM_INODE, 0), &found.item);
    if (!err)
        err = queue_part(backup, PART_RESCUED, NULL);
    for (struct key at = KEY_FIRST;
         !err && !(err = tree_seek(&store->saves, at, KEY_LAST, &found.item)); at = key_next(at)) {
        at = found.item.key;
        uint64_t id = key_ino(at) ? key_ino(at) : at.minor;
        if (id != save.id && (err = save_find(store, id, &save)) == -ENOENT) {
            save = (struct save){.id = id, .rescued = 1};
            err = 0;
        }
        if (!err && save.rescued &&
            !(err = difference_at(&(struct tree){.store = store}, &store->saves, at, &found)))
            err = queue_difference(backup, &backup->uncommitted, &found, save.ino);
    }
    return err == -ENOENT ? 0 : err;
}

static int queue_version(struct backup *backup, const struct tree *from, const struct tree *to)
{
    struct difference found;
    int err;
    for (struct key at = KEY_FIRST;
         !(err = difference_next(from, to, &at, &found)) &&
         !(err = queue_difference(backup, &backup->uncommitted, &found, key_ino(found.delta.key)));)
        continue;
    return err == -ENOENT ? 0 : err;
}

static int queue_reads(struct backup *backup, uint64_t id)
{
    struct key last = catalogue_key(id, CATALOGUE_READ_NAME, UINT64_MAX);
    struct item item;
    int err = queue_part(backup, PART_READS, NULL);
    for (struct key at = catalogue_key(id, CATALOGUE_READ, 0);
         !err && !(err = tree_seek(&backup->store->catalogue, at, last, &item));
         at = key_next(item.key))
        err = queue_delta(&backup->uncommitted, (struct delta){DELTA_PUT,
                                                               {key_type(item.key), item.key.minor},
                                                               .bytes = item.value,
                                                               .size = item.size});
    return err == -ENOENT ? 0 : err;
}

static int queue_named(struct backup *backup, const struct tree *previous,
                       const struct named *named)
{
    int err = queue_part(backup, PART_SETTLED, &named->header);
    if (!err)
        err = queue_version(backup, previous, &named->settled.tree);
    if (!err)
        err = queue_part(backup, PART_HEAD, NULL);
    if (!err)
        err = queue_version(backup, &named->settled.tree, &named->head.tree);
    return err ? err : queue_reads(backup, named->header.id);
}

int backup_add_uncommitted(struct byte_source *source, struct fs *fs)
{
    struct backup *backup = container_of(source, struct backup, source);
    const struct tree *previous = &backup->version.tree;
    int err = queue_rescued(backup);
    list_each (named, &fs->named, struct named, link) {
        /* Where that fails it is sent as of its last step, which is what a crash would leave. */
        if (!err && store_is_writable(fs->store))
            named_save(named);
        if (!err)
            err = queue_named(backup, previous, named);
        previous = &named->head.tree;
    }
    return backup->error = err;
}

/* -EAGAIN when there are no steps left. Both versions are pinned, so an address tells a page. */
static int compare_further(struct backup *backup, uint64_t *steps)
{
    struct difference found;
    int err = tree_seek_difference(&backup->version.tree, &backup->base.tree, &backup->next, steps);
    backup->compared = err == -ENOENT;
    if (err)
        return backup->compared ? 0 : err;
    err = difference_at(&backup->base.tree, &backup->version.tree, backup->next, &found);
    backup->next = key_next(backup->next);
    return err ? err : queue_difference(backup, &backup->committed, &found, 0);
}

static int put_first(struct backup *backup, struct list *queue, struct writer *w)
{
    struct queued *queued = list_first(queue, struct queued, link);
    uint8_t *bytes = delta_put(w, &queued->delta);
    int err = 0;
    if (queued->delta.kind == DELTA_PAGES)
        err = data_read(backup->store, queued->pages, queued->delta.size / PAGE_BYTES, bytes);
    else
        memcpy(bytes, queued->pages, queued->delta.size);
    dequeue(backup, queued);
    return err;
}

static int put_deltas(struct backup *backup, struct writer *w)
{
    int err = 0;
    uint64_t steps = FRAME_STEPS;
    while (!err && !backup->drained && writer_size(w) < FRAME_FULL_BYTES) {
        struct list *queue = backup->compared ? &backup->uncommitted : &backup->committed;
        if (!list_empty(queue))
            err = put_first(backup, queue, w);
        else if (!backup->compared)
            err = compare_further(backup, &steps);
        else
            backup->drained = true;
    }
    return err == -EAGAIN ? 0 : err;
}

static int make_frame(struct backup *backup)
{
    struct writer w = writer_on(backup->buffer, sizeof(backup->buffer));
    if (!backup->begun)
        preamble_put(&w, list_empty(&backup->uncommitted) ? 1 : STREAM_VERSION, &backup->chain);
    uint8_t *frame = frame_open(&w);
    enum frame_kind kind = backup->drained ? FRAME_END : FRAME_CHANGES;
    int err = backup->begun ? put_deltas(backup, &w) : 0;
    if (err)
        return err;
    if (!backup->begun)
        stream_header_put(&w, &backup->header);
    frame_seal(&w, frame, backup->begun ? kind : FRAME_BEGIN, &backup->chain);
    backup->begun = true;
    backup->ended = kind == FRAME_END;
    backup->ready = reader_on(backup->buffer, writer_size(&w));
    return 0;
}

static size_t take_ready(struct backup *backup, uint8_t *buffer, size_t size)
{
    size = MIN(size, reader_left(&backup->ready));
    if (size)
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
    list_each (queued, &backup->committed, struct queued, link)
        dequeue(backup, queued);
    list_each (queued, &backup->uncommitted, struct queued, link)
        dequeue(backup, queued);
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
    backup->store = store;
    backup->header = header;
    list_init(&backup->committed);
    list_init(&backup->uncommitted);
    *source = &backup->source;
    return 0;
}
