#include "pager/checkpoint.h"

/* Up to here, copying pages into the record costs less than a second place to sync. */
#define LOGGED_PAGES_MAX 64
#define AGING_DUE_PAGES (8 * MIB / PAGE_BYTES)
#define AGING_OVERDUE_PAGES (10 * AGING_DUE_PAGES)
/* Redoing a mark keeps its new nodes in memory. */
#define MARKED_DUE_PAGES (8 * MIB / PAGE_BYTES)
/* What a busy store keeps of the host's space, so as not to give back what it soon needs. */
#define BUSY_SLACK_PAGES (64 * MIB / PAGE_BYTES)

static void take_disk(struct store *store)
{
    while (store->disk_taken)
        store_wait(store, &store->disk_free, NEVER);
    store->disk_taken = true;
}

static void give_disk(struct store *store)
{
    store->disk_taken = false;
    pthread_cond_broadcast(&store->disk_free);
}

/* Whether the record, with this many pages, leaves alone what the older root needs of the ring. */
static bool fits_log(const struct store *store, size_t logged_pages)
{
    struct log_record record = store->pending.record;
    record.logged_pages = (uint32_t)logged_pages;
    uint64_t pages = log_record_pages(&record);
    return !store->pending.overflowed && pages <= log_record_pages_max(&store->root) &&
           record.position + pages - store->log_tail <= store->root.log_pages;
}

/* Hands over the pending record for writing, and starts the next one. */
static struct log_record cut_record(struct store *store, bool logged)
{
    struct log_record record = store->pending.record;
    record.next_id = store->next_id;
    store->pending = (struct pending){
        .record.position = record.position + (logged ? log_record_pages(&record) : 0),
        .record.bytes = store->log_buffer,
    };
    store->log_buffer = record.bytes;
    store->counters.records += logged;
    return record;
}

static int log_data_pages(struct store *store)
{
    struct cache *cache = &store->cache;
    if (cache->unlogged_count > LOGGED_PAGES_MAX || !fits_log(store, cache->unlogged_count))
        return store_write_dirty(store);
    for (struct list *link = cache->dirty.prev; cache->unlogged_count; link = link->prev) {
        struct page *page = container_of(link, struct page, link);
        if (page->unlogged)
            log_add_page(&store->pending.record, page->addr, page->bytes);
        cache_set_unlogged(cache, page, false);
    }
    return 0;
}

/* Writes the record or the root, if given one, and syncs. */
static int write_and_sync(struct store *store, const struct log_record *record,
                          const struct root *root)
{
    struct root geometry = store->root;
    unsigned slot = !store->root_slot;
    store->written_at_sync = store->cache.written;
    store_unlock(store);
    int err = record ? log_write(store->device, &geometry, record) : 0;
    if (root)
        err = root_write(store->device, root, slot);
    const char *doing = err ? "writing the image" : "syncing the image";
    if (!err)
        err = device_sync(store->device);
    store_lock(store);
    store->counters.syncs++;
    return err ? store_fail(store, err, doing) : 0;
}

static int write_record(struct store *store)
{
    int err = log_data_pages(store);
    if (err)
        return err;
    struct log_record record = cut_record(store, true);
    err = write_and_sync(store, &record, NULL);
    if (!err)
        store->durable_seq = record.last_seq;
    return err;
}

/* Writes out the newest version, and describes it. */
static int capture(struct store *store, struct root *root)
{
    *root = store->root;
    struct tree *trees[] = {&store->files, &store->meta, &store->saves, &store->shares,
                            &store->catalogue};
    int err = 0;
    breath_allow(store);
    for (size_t i = 0; !err && i < COUNT_OF(trees); i++)
        err = tree_seal(trees[i]);
    if (!err)
        err = spacemap_save(store, &root->space);
    if (!err)
        err = store_write_dirty(store);
    if (err)
        return store_fail(store, err, "a checkpoint");
    root->capacity = store->space.capacity;
    root->length = store->space.length;
    root->seq = store->checkpoint_seq = store->seq;
    root->next_id = store->next_id;
    root->file_nodes = store->files.nodes;
    root->files = store->files.root;
    root->meta = store->meta.root;
    root->saves = store->saves.root;
    root->shares = store->shares.root;
    root->save_nodes = store->saves.nodes;
    root->share_nodes = store->shares.nodes;
    root->objects = store->files.objects;
    root->catalogue = store->catalogue.root;
    root->catalogue_nodes = store->catalogue.nodes;
    root->tally = store->tally;
    root->version = FORMAT_VERSION;
    root->read_features = root->write_features = 0;
    root->old = (struct old_root){0};
    store->sealed = 0;
    reclaim_checkpoint_begun(store);
    return 0;
}

static int flip(struct store *store, struct root *root)
{
    root->generation++;
    int err = write_and_sync(store, NULL, root);
    if (err)
        return err;
    store->log_tail = store->root.log_start;
    store->root = *root;
    store->root_slot = !store->root_slot;
    return 0;
}

static void release_space(struct store *store, uint64_t slack)
{
    struct space *space = &store->space;
    uint64_t below = space->length;
    while (space_pick_release(space, store_room_kept(store) + slack, below)) {
        struct extent unused = space->releasing;
        store_unlock(store);
        store->device->ops->release(store->device, unused.addr * PAGE_BYTES,
                                    unused.count * PAGE_BYTES);
        store_lock(store);
        space_released(space);
        below = unused.addr;
    }
}

static int write_checkpoint(struct store *store, enum checkpoint_kind kind)
{
    struct root root;
    int err = store->failure ? -EIO : capture(store, &root);
    if (err)
        return err;
    /* The older root must reach these commits too: through the log, or by being replaced. */
    bool any_pending = store->pending.record.first_seq != 0;
    bool both_roots = kind != CHECKPOINT_FLIP || (any_pending && !fits_log(store, 0));
    bool logged = any_pending && !both_roots;
    struct log_record record = cut_record(store, logged);
    root.log_start = store->pending.record.position;
    root.clean = kind == CHECKPOINT_LAST;

    err = write_and_sync(store, logged ? &record : NULL, NULL);
    if (!err)
        err = flip(store, &root);
    if (!err && both_roots)
        err = flip(store, &root);
    if (err)
        return err;
    store->durable_seq = root.seq;
    store->counters.checkpoints++;
    reclaim_checkpoint_done(store, both_roots);
    return 0;
}

int checkpoint_run(struct store *store, enum checkpoint_kind kind)
{
    take_disk(store);
    int err = write_checkpoint(store, kind);
    if (!err && kind != CHECKPOINT_SETTLE)
        release_space(store, kind == CHECKPOINT_FLIP ? BUSY_SLACK_PAGES : 0);
    give_disk(store);
    return err;
}

int store_sync(struct store *store, uint64_t seq)
{
    while (store->durable_seq < seq && store->disk_taken)
        store_wait(store, &store->disk_free, NEVER);
    if (store->durable_seq >= seq)
        return 0;
    if (store->failure)
        return -EIO;
    take_disk(store);
    int err = fits_log(store, 0) ? write_record(store) : write_checkpoint(store, CHECKPOINT_SETTLE);
    give_disk(store);
    return err;
}

int store_sync_ahead(struct store *store)
{
    take_disk(store);
    int err = store->failure ? -EIO : write_and_sync(store, NULL, NULL);
    give_disk(store);
    return err;
}

unsigned checkpoint_verify_roots(struct store *store, uint8_t *page)
{
    take_disk(store);
    struct root newer = store->root;
    unsigned newer_slot = store->root_slot;
    unsigned bad = 0;
    store_unlock(store);
    for (unsigned slot = 0; slot < 2; slot++) {
        struct root root;
        if (device_read_through(store->device, root_addr(newer.log_pages, slot), 1, page) ||
            root_decode(page, &root) || root.image_id != newer.image_id ||
            (slot == newer_slot && root.seq != newer.seq))
            bad |= 1U << slot;
    }
    store_lock(store);
    give_disk(store);
    return bad;
}

bool checkpoint_is_due(const struct store *store)
{
    uint64_t logged = store->pending.record.position - store->root.log_start;
    uint64_t aging_due = MIN(AGING_DUE_PAGES, store->space.capacity / 16);
    return logged >= store->root.log_pages / 3 || store->reclaim.fresh.pages >= aging_due ||
           store->files.drafts >= store->cache.limit / 4 ||
           (store->newest_mark > store->checkpoint_seq && store->sealed >= MARKED_DUE_PAGES);
}

bool checkpoint_is_overdue(const struct store *store, uint64_t pages)
{
    return reclaim_aging_pages(&store->reclaim) >= AGING_OVERDUE_PAGES &&
           store->space.available < store_room_kept(store) + pages;
}

bool checkpoint_make_room(struct store *store)
{
    bool hopeful = reclaim_aging_pages(&store->reclaim) > 0 || store->disk_taken;
    return hopeful && store_is_writable(store) && !checkpoint_run(store, CHECKPOINT_SETTLE);
}
