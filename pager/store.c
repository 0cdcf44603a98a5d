#include "pager/store.h"

#include <inttypes.h>
#include <stdio.h>
#include <sys/random.h>

#include "pager/checkpoint.h"
#include "pager/recovery.h"
#include "pager/syncer.h"

#define LOG_PAGES_USUAL (16 * MIB / PAGE_BYTES)
#define RESERVE_MIN 48
#define RESERVE_MAX (8 * MIB / PAGE_BYTES)
#define DAMAGE_LOG_LIMIT 100

static int check_size(struct device *device, uint64_t *max_bytes, struct problem *problem)
{
    uint64_t size;
    uint64_t room;
    int err = device->ops->measure(device, &size, &room);
    if (err)
        return problem_set(problem, err, "cannot be read: %s", strerror(-err));
    if (!*max_bytes)
        *max_bytes = device->fixed_size ? MIN(size, STORE_SIZE_MAX) : STORE_SIZE_DEFAULT;
    if (*max_bytes < STORE_SIZE_MIN || *max_bytes > STORE_SIZE_MAX)
        return problem_set(problem, -EINVAL, "the size must be between 1 MiB and 16 TiB");
    if (device->fixed_size && *max_bytes > size)
        return problem_set(problem, -EINVAL, "the device has only %" PRIu64 " bytes", size);
    return 0;
}

/* A sync is much quicker on blocks that were written before than on ones merely reserved. */
static int write_empty_log(struct device *device, const struct root *root)
{
    uint8_t *zeros = calloc(LOG_PAGES_MIN, PAGE_BYTES);
    int err = zeros ? device->ops->reserve(device, 0, root->length * PAGE_BYTES) : -ENOMEM;
    for (uint64_t i = 0; !err && i < root->log_pages; i += LOG_PAGES_MIN)
        err = device_write(device, 1 + i, LOG_PAGES_MIN, zeros);
    free(zeros);
    return err;
}

int store_format(struct device *device, uint64_t max_bytes, struct problem *problem)
{
    int err = check_size(device, &max_bytes, problem);
    if (err)
        return err;
    struct root root = {
        .version = FORMAT_VERSION,
        .clean = true,
        .log_pages = LOG_PAGES_MIN,
        .capacity = max_bytes / PAGE_BYTES,
        .next_id = 1,
    };
    while (root.log_pages < LOG_PAGES_USUAL && root.log_pages * 2 <= root.capacity / 32)
        root.log_pages *= 2;
    root.length = root_first_free(&root);
    err = getentropy(&root.image_id, sizeof(root.image_id)) ? -errno : 0;
    if (!err)
        err = write_empty_log(device, &root);
    for (unsigned slot = 0; !err && slot < 2; slot++)
        err = root_write(device, &root, slot);
    if (!err)
        err = device_sync(device);
    return err ? problem_set(problem, err, "cannot be written: %s", strerror(-err)) : 0;
}

void store_wait(struct store *store, pthread_cond_t *condition, uint64_t until)
{
    store->breaths.allowed = false;
    clock_wait(condition, &store->mutex, until);
    breath_outwait(store);
}

int store_create(struct device *device, const struct store_options *options,
                 const struct root *root, uint64_t length, struct store **created)
{
    struct store *store = calloc(1, sizeof(*store));
    if (!store)
        return -ENOMEM;
    /* It is held for less time than a sleep and a wake take, so it spins first. */
    store->mutex = (pthread_mutex_t)PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
    pthread_cond_init(&store->disk_free, NULL);
    pthread_cond_init(&store->breaths.over, NULL);
    store->device = device;
    store->options = *options;
    store->root = *root;
    store->seq = store->durable_seq = store->checkpoint_seq = root->seq;
    store->next_id = root->next_id;
    store->log_tail = store->pending.record.position = root->log_start;
    store->files = (struct tree){store, TREE_FILES, root->files, .nodes = root->file_nodes};
    store->meta = (struct tree){store, TREE_META, root->meta, .nodes = 0};
    store->saves = (struct tree){store, TREE_SAVES, root->saves, .nodes = root->save_nodes};
    store->shares = (struct tree){store, TREE_SHARES, root->shares, .nodes = root->share_nodes};
    store->catalogue =
        (struct tree){store, TREE_CATALOGUE, root->catalogue, .nodes = root->catalogue_nodes};
    store->files.objects = root->objects;
    store->tally = root->tally;
    uint64_t cache_bytes = options->cache_bytes ? options->cache_bytes : STORE_CACHE_DEFAULT;
    cache_init(&store->cache, device, MAX(cache_bytes, STORE_CACHE_MIN) / PAGE_BYTES);
    space_init(&store->space, device, root_first_free(root), root->capacity, length);
    reclaim_init(&store->reclaim);

    store->log_buffer = aligned_alloc(PAGE_BYTES, log_record_pages_max(root) * PAGE_BYTES);
    store->pending.record.bytes =
        aligned_alloc(PAGE_BYTES, log_record_pages_max(root) * PAGE_BYTES);
    if (!store->log_buffer || !store->pending.record.bytes) {
        store_abandon(store);
        return -ENOMEM;
    }
    *created = store;
    return 0;
}

int store_open(struct device *device, const struct store_options *options, struct store **store,
               struct problem *problem)
{
    uint64_t max_bytes = options->max_bytes;
    int err = max_bytes ? check_size(device, &max_bytes, problem) : 0;
    if (!err)
        err = recovery_read(device, options, store, problem);
    if (err || options->read_only)
        return err;
    struct space *space = &(*store)->space;
    if (max_bytes && max_bytes / PAGE_BYTES < space->capacity) {
        err = problem_set(problem, -EINVAL, "its limit of %" PRIu64 " bytes can only be raised",
                          space->capacity * PAGE_BYTES);
    } else {
        space->capacity = MAX(space->capacity, max_bytes / PAGE_BYTES);
        err = recovery_resume(*store, problem);
    }
    if (err)
        store_abandon(*store);
    return err;
}

int store_close(struct store *store)
{
    syncer_stop(store);
    store_lock(store);
    int err = store->options.read_only ? 0 : checkpoint_run(store, CHECKPOINT_LAST);
    store_unlock(store);
    store_abandon(store);
    return err;
}

void store_abandon(struct store *store)
{
    syncer_stop(store);
    tree_destroy(&store->files);
    tree_destroy(&store->meta);
    tree_destroy(&store->saves);
    tree_destroy(&store->shares);
    tree_destroy(&store->catalogue);
    reclaim_destroy(&store->reclaim);
    cache_destroy(&store->cache);
    spacemap_destroy(&store->spacemap);
    space_destroy(&store->space);
    free(store->pending.record.bytes);
    free(store->log_buffer);
    pthread_cond_destroy(&store->disk_free);
    pthread_cond_destroy(&store->breaths.over);
    pthread_mutex_destroy(&store->mutex);
    free(store);
}

int store_fail(struct store *store, int err, const char *doing)
{
    if (store->failure)
        return -EIO;
    store->failure = err;
    snprintf(store->failure_text, sizeof(store->failure_text), "%s failed: %s", doing,
             strerror(-err));
    logger_say(&store->options.logger, LOG_CRIT,
               "%s; the filesystem is now read-only. Unmount it, %s", store->failure_text,
               device_is_out_of_room(err) ? "make room on the host and mount it again"
                                          : "check the disk and run 'pactfs fsck'");
    return -EIO;
}

int store_damaged(struct store *store, uint64_t addr, int err)
{
    if (err == -ENOMEM)
        return err;
    const char *why = strerror(-err);
    if (err == -EBADMSG || err == -EUCLEAN)
        why = err == -EBADMSG ? "its checksum is wrong" : "it is malformed or out of place";
    if (store->counters.damaged_reads++ < DAMAGE_LOG_LIMIT)
        logger_say(&store->options.logger, LOG_ERR,
                   "page %" PRIu64 " cannot be read: %s; 'pactfs fsck' names the files it hits",
                   addr, why);
    return -EIO;
}

int store_write_dirty(struct store *store)
{
    if (store->failure)
        return -EIO;
    int err = cache_flush(&store->cache);
    if (err)
        return store_fail(store, err, "writing the image");
    syncer_notice(store);
    return 0;
}

int store_write_behind(struct store *store)
{
    size_t batch = MIN(CACHE_BATCH_PAGES, store->cache.limit / 4);
    return store->cache.dirty_count < batch ? 0 : store_write_dirty(store);
}

static uint64_t reserve_pages(const struct store *store)
{
    return MIN(MAX(store->space.capacity / 64, RESERVE_MIN), RESERVE_MAX);
}

/*
 * What the next checkpoint will allocate, at most, if nothing more happens. Any commit may change
 * any node of the shares tree, so all of that is counted.
 */
static uint64_t owed_pages(const struct store *store)
{
    uint64_t shares = MIN(store->shares.nodes, divide_up(store->space.length, SEGMENT_PAGES));
    return store->files.drafts + store->meta.drafts + store->saves.drafts +
           2 * store->catalogue.drafts + MAX(shares, store->shares.drafts) +
           spacemap_pages_max(&store->space);
}

/* The nodes that a commit changes may split, have parents, and be listed as dead: a quarter more.
 */
uint64_t store_room_kept(const struct store *store)
{
    return owed_pages(store) + store->promised + store->promised / 4 + reserve_pages(store);
}

/* The catalogue's copies are owed, but not every commit foresees them. They may use the reserve. */
bool store_has_room_for_mirror(const struct tree *tree)
{
    struct store *store = tree->store;
    uint64_t kept = tree == &store->catalogue ? owed_pages(store) - tree->drafts
                                              : store_room_kept(store) + tree->drafts;
    return !space_ensure(&store->space, kept + 1);
}

int store_room(struct store *store, uint64_t pages, enum room room)
{
    if (!store_is_writable(store))
        return -EROFS;
    uint64_t kept = room == ROOM_TO_FINISH ? owed_pages(store) : store_room_kept(store);
    if (room == ROOM_TO_SHRINK)
        kept -= reserve_pages(store) / 2;
    struct space *space = &store->space;
    uint64_t wanted = kept + pages;
    int err = space_ensure(space, wanted);
    uint64_t unused = space->capacity - space->first - space->busy;
    store->shortfall =
        err == -ENOSPC ? wanted - (wanted > unused ? unused : MIN(space->available, wanted)) : 0;
    return err;
}

struct store_usage store_usage(struct store *store)
{
    const struct space *space = &store->space;
    /* Each share may be a reason for one of the marks' pages to stay. */
    uint64_t marked = store->tally.marked + store->deferred;
    uint64_t history = store_history_pages(store) - MIN(marked, store->tally.shared);
    uint64_t returning = reclaim_aging_pages(&store->reclaim) + MIN(history, space->live);
    uint64_t used = space->busy - returning;
    uint64_t total = space->capacity - space->first;
    uint64_t unused = total - used;
    uint64_t size;
    uint64_t room;
    if (!store->device->ops->measure(store->device, &size, &room))
        unused = MIN(unused, space->available + returning + room / PAGE_BYTES);
    return (struct store_usage){
        .total = used + unused,
        .used = used,
        .available = unused - MIN(unused, store_room_kept(store)),
        .pinned = reclaim_pinned_pages(&store->reclaim),
    };
}
