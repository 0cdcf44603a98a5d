/* The steps of a scrub. */
#include "fs/check/scrubber.h"
#include "pager/checkpoint.h"
#include "pager/commit.h"

#define RUN_PAGES 256
#define MAP_STEP_GROUPS 64

struct scrub *scrub_create(struct fs *fs)
{
    struct scrub *scrub = calloc(1, sizeof(*scrub));
    uint8_t *buffer = aligned_alloc(PAGE_BYTES, RUN_PAGES * PAGE_BYTES);
    if (!scrub || !buffer) {
        free(scrub);
        free(buffer);
        return NULL;
    }
    *scrub = (struct scrub){fs, .buffer = buffer, .progress.total = fs->store->space.live};
    return scrub;
}

void scrub_free(struct scrub *scrub)
{
    if (!scrub)
        return;
    free(scrub->checked.words);
    free(scrub->damaged.words);
    free(scrub->finished.words);
    free(scrub->buffer);
    array_free(&scrub->bad_map);
    array_free(&scrub->batch);
    array_free(&scrub->lost);
    free(scrub);
}

/* Needs no mutex. Returns whether any is bad. */
static bool verify_run(struct scrub *scrub, struct scrub_page *pages, size_t count)
{
    int err = device_read_through(scrub->fs->store->device, pages->ref.addr, count, scrub->buffer);
    bool any = false;
    for (size_t i = 0; i < count; i++) {
        if (err && count > 1)
            verify_run(scrub, &pages[i], 1);
        else
            pages[i].is_bad |=
                err || checksum(scrub->buffer + i * PAGE_BYTES, PAGE_BYTES) != pages[i].ref.sum;
        any |= pages[i].is_bad;
    }
    return any;
}

static bool verify_batch(struct scrub *scrub)
{
    bool any = false;
    for (size_t i = 0, count; i < scrub->batch.count; i += count) {
        struct scrub_page *first = &scrub->batch.at[i];
        for (count = 1; count < MIN(RUN_PAGES, scrub->batch.count - i) &&
                        first[count].ref.addr == first->ref.addr + count;)
            count++;
        any |= verify_run(scrub, first, count);
    }
    return any;
}

/* If it finds anything, the batch is one that was gathered and read with the mutex held. */
static int verify(struct scrub *scrub, int (*gather)(struct scrub *scrub))
{
    int err = gather(scrub);
    if (err || !scrub->batch.count)
        return err;
    store_unlock(scrub->fs->store);
    bool is_doubtful = verify_batch(scrub);
    store_lock(scrub->fs->store);
    if (is_doubtful && !(err = gather(scrub)))
        verify_batch(scrub);
    scrub->progress.done += scrub->batch.count;
    return err;
}

static int add_map_page(struct scrub *scrub, struct page_ref ref)
{
    const struct page *cached = cache_find(&scrub->fs->store->cache, ref.addr);
    return ref.addr && !(cached && cached->dirty)
               ? array_push(&scrub->batch, (struct scrub_page){ref})
               : 0;
}

/* The cursor counts groups. There are fewer index pages than those. */
static int gather_map(struct scrub *scrub)
{
    const struct store *store = scrub->fs->store;
    size_t end = MIN(scrub->cursor.minor + MAP_STEP_GROUPS, store->space.groups.count);
    int err = 0;
    scrub->batch.count = 0;
    for (size_t i = scrub->cursor.minor; !err && i < end; i++) {
        err = add_map_page(scrub, store->space.groups.at[i]->saved);
        if (!err && i < store->spacemap.index.count)
            err = add_map_page(scrub, store->spacemap.index.at[i]);
    }
    scrub->next = end < store->space.groups.count ? (struct key){0, end} : KEY_LAST;
    return err;
}

static void enter(struct scrub *scrub, enum scrub_part part)
{
    scrub->part = part;
    scrub->listed = scrub->cursor = KEY_FIRST;
}

static int step_in_map(struct scrub *scrub)
{
    int err = verify(scrub, gather_map);
    for (size_t i = 0; !err && i < scrub->batch.count; i++)
        err = scrub->batch.at[i].is_bad ? array_push(&scrub->bad_map, scrub->batch.at[i].ref.addr)
                                        : 0;
    scrub->cursor = scrub->next;
    if (key_equal(scrub->cursor, KEY_LAST))
        enter(scrub, SCRUB_CHECKPOINT);
    return err;
}

/*
 * A checkpoint writes both roots, and as much of the map as is taken for changed. It also puts all
 * that has been committed where the walk finds it, and leaves nothing to the log.
 */
static int settle(struct scrub *scrub)
{
    struct store *store = scrub->fs->store;
    for (size_t i = 0; scrub->bad_map.count && i < store->space.groups.count; i++)
        store->space.groups.at[i]->changed = true;
    bool is_written = store_is_writable(store) && !checkpoint_run(store, CHECKPOINT_SETTLE);
    bool is_mended =
        is_written && !(scrub->bad_roots && checkpoint_verify_roots(store, scrub->buffer));
    scrub_report_repairs(scrub, is_mended);
    scrub->start = store->seq;
    scrub->progress.total = store->space.live;
    enter(scrub, SCRUB_TREES);
    uint64_t length = store->space.length;
    return page_set_init(&scrub->checked, length) || page_set_init(&scrub->damaged, length) ||
                   page_set_init(&scrub->finished, length)
               ? -ENOMEM
               : 0;
}

/* The version may have gone while the mutex was let go. */
static int gather_in_version(struct scrub *scrub)
{
    if (scrub_find_version(scrub))
        return scrub_gather(scrub);
    scrub->batch.count = 0;
    scrub->next = KEY_LAST;
    return 0;
}

/* Bad data is read again for each file that has it, to name them all. */
static void note_verified(struct scrub *scrub)
{
    for (size_t i = 0; i < scrub->batch.count; i++) {
        const struct scrub_page *page = &scrub->batch.at[i];
        if (!page->ref.birth || page->ref.birth > scrub->start || (page->is_bad && !page->is_node))
            continue;
        page_set_add(&scrub->checked, page->ref.addr);
        if (page->is_leaf)
            page_set_add(&scrub->finished, page->ref.addr);
    }
}

static int step_in_version(struct scrub *scrub)
{
    int err = scrub->is_naming ? scrub_visit_entries(scrub, scrub_report_if_lost)
                               : verify(scrub, gather_in_version);
    if (err || (err = scrub_report_batch(scrub)))
        return err;
    note_verified(scrub);
    scrub->cursor = scrub->next;
    if (key_less(scrub->cursor, KEY_LAST))
        return 0;
    scrub->cursor = KEY_FIRST;
    scrub->is_naming = !scrub->is_naming && scrub->lost.count;
    if (!scrub->is_naming) {
        scrub->lost.count = 0;
        scrub->listed = key_next(scrub->listed);
    }
    return 0;
}

#define RECORD_KEY catalogue_key(0, CATALOGUE_SCRUB, 0)

struct scrub_record scrub_last(const struct fs *fs)
{
    struct item item;
    struct scrub_record record = fs->scrubbed;
    if (record.time || tree_get(&fs->store->catalogue, RECORD_KEY, &item))
        return record;
    struct reader r = reader_on(item.value, item.size);
    record.time = get64(&r);
    record.repaired = get64(&r);
    record.left = get64(&r);
    return record;
}

/* If it cannot be written, the status still has it until the unmount. */
static void record(struct scrub *scrub)
{
    struct store *store = scrub->fs->store;
    struct scrub_record *record = &scrub->progress.record;
    record->time = (uint64_t)MAX(time(NULL), 1);
    scrub->fs->scrubbed = *record;
    enter(scrub, SCRUB_OVER);
    if (store_room(store, CATALOGUE_CHANGE_PAGES, ROOM_TO_SHRINK))
        return;
    uint8_t value[3 * sizeof(uint64_t)];
    struct writer w = writer_on(value, sizeof(value));
    put64(&w, record->time);
    put64(&w, record->repaired);
    put64(&w, record->left);
    commit_begin(store);
    commit_bypass_log(store);
    catalogue_put(store, RECORD_KEY, value, sizeof(value));
    if (!commit_end(store, 0)) /* a put that fails changes nothing */
        store_sync(store, store->seq);
}

static int take_step(struct scrub *scrub)
{
    switch (scrub->part) {
    case SCRUB_ROOTS:
        scrub->bad_roots = checkpoint_verify_roots(scrub->fs->store, scrub->buffer);
        enter(scrub, SCRUB_MAP);
        return scrub->fs->store->options.read_only ? scrub_report_opening(scrub) : 0;
    case SCRUB_MAP:
        return step_in_map(scrub);
    case SCRUB_CHECKPOINT:
        return settle(scrub);
    case SCRUB_TREES:
        if (scrub_find_version(scrub))
            return step_in_version(scrub);
        enter(scrub, SCRUB_RECORD);
        return 0;
    case SCRUB_RECORD:
        record(scrub);
        return 0;
    default:
        return 0;
    }
}

int scrub_step(struct scrub *scrub, const struct scrub_listener *listener,
               struct scrub_progress *progress)
{
    if (scrub->listener || scrub->error)
        return scrub->error ? scrub->error : -EBUSY;
    scrub->listener = listener;
    scrub->error = take_step(scrub);
    scrub->listener = NULL;
    *progress = scrub->progress;
    return scrub->error;
}
