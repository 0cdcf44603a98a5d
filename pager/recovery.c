#include "pager/recovery.h"

#include <inttypes.h>

#include "pager/checkpoint.h"
#include "pager/commit.h"
#include "pager/snapshot.h"

static bool rides(const struct log_record *record, uint64_t addr)
{
    for (uint32_t i = 0; i < record->riders; i++) {
        uint64_t home;
        log_rider(record, i, &home);
        if (home == addr)
            return true;
    }
    return false;
}

/* -ENOENT if a page did not reach the disk. A read error is no proof of that, and is passed on. */
static int check_vouched(struct store *store, const struct log_record *record,
                         const struct page_map *map, uint64_t *budget)
{
    for (uint64_t slots = map->present; slots; slots &= slots - 1) {
        struct page_ref ref = map->page[__builtin_ctzll(slots)];
        if ((*budget)-- == 0)
            return -EUCLEAN;
        if (!space_contains(&store->space, (struct extent){ref.addr, 1}))
            return -ENOENT; /* the growth of the image was lost */
        if (rides(record, ref.addr))
            continue;
        uint8_t page[PAGE_BYTES];
        int err = device_read(store->device, ref.addr, 1, page);
        if (err)
            return err;
        if (checksum(page, PAGE_BYTES) != ref.sum)
            return -ENOENT;
    }
    return 0;
}

static int check_whole(struct store *store, const struct log_record *record)
{
    uint64_t budget = store->root.log_pages;
    int err = 0;
    for (struct reader changes = log_changes(record); !err && reader_left(&changes);) {
        struct change change;
        err = log_next_change(&changes, &change);
        if (err || change.kind != CHANGE_MAP)
            continue;
        struct map_patch patch;
        struct reader r = reader_on(change.value, change.size);
        err = map_patch_decode(&r, &patch) ? -EUCLEAN
                                           : check_vouched(store, record, &patch.map, &budget);
    }
    return err;
}

static int redo(struct store *store, const struct log_record *record)
{
    store->seq = store->durable_seq = record->last_seq;
    store->next_id = MAX(store->next_id, record->next_id);
    int err = 0;
    for (struct reader changes = log_changes(record); !err && reader_left(&changes);) {
        struct change change;
        err = log_next_change(&changes, &change);
        if (!err)
            err = commit_apply(store, &change);
    }
    for (uint32_t i = 0; !err && i < record->riders; i++) {
        uint64_t addr;
        const uint8_t *bytes = log_rider(record, i, &addr);
        err = cache_stock(&store->cache, 1);
        /* A rider that a later commit of the same record replaced is not needed. */
        if (err || !space_is_live(&store->space, addr))
            continue;
        struct page *page = cache_take(&store->cache);
        memcpy(page->bytes, bytes, PAGE_BYTES);
        cache_add(&store->cache, page, addr);
    }
    store->recovery.records++;
    store->recovery.commits += record->last_seq - record->first_seq + 1;
    return err;
}

/* The last commit in any sound record at or after `position`, or 0. */
static int find_stranded(struct store *store, uint64_t position, uint64_t *last_seq)
{
    const struct root *root = &store->root;
    struct log_record record = {.bytes = store->log_buffer};
    *last_seq = 0;
    while (position < root->log_start + root->log_pages) {
        int err = log_read(store->device, root, position, &record);
        if (err && err != -ENOENT)
            return err;
        position += err ? 1 : log_record_pages(&record);
        if (!err)
            *last_seq = MAX(*last_seq, record.last_seq);
    }
    return 0;
}

static int redo_log(struct store *store)
{
    const struct root *root = &store->root;
    uint64_t position = root->log_start;
    struct log_record record = {.bytes = store->pending.record.bytes};
    uint64_t known_seq;
    int err = find_stranded(store, position, &known_seq);
    while (!err && store->seq < known_seq) {
        err = log_read(store->device, root, position, &record);
        if (!err && record.first_seq != store->seq + 1)
            err = -ENOENT;
        if (err == -ENOENT) {
            store->recovery.lost_commits = known_seq - store->seq;
            return 0;
        }
        /* Only the last record can have been cut short of its data pages. */
        if (!err && record.last_seq == known_seq)
            err = check_whole(store, &record);
        if (err == -ENOENT)
            return 0;
        if (!err)
            err = redo(store, &record);
        position += log_record_pages(&record);
    }
    return err;
}

static int read_from(struct device *device, const struct store_options *options,
                     const struct root *root, bool may_have_log, struct store **out,
                     struct problem *problem)
{
    uint64_t size;
    uint64_t room;
    int err = device->ops->measure(device, &size, &room);
    if (err)
        return problem_set(problem, err, "cannot be read: %s", strerror(-err));
    if (size / PAGE_BYTES < root->length)
        return problem_set(problem, -ENODATA,
                           "truncated: it has %" PRIu64 " of its %" PRIu64 " bytes; copy it again, "
                           "or see what is left with 'pactfs fsck'",
                           size, root->length * PAGE_BYTES);
    struct store *store;
    err = store_create(device, options, root, size / PAGE_BYTES, &store);
    if (err)
        return problem_set(problem, err, "out of memory");
    store->recovering = true;
    store_lock(store);
    const char *part = "its allocation map";
    err = spacemap_load(store, root->space);
    if (!err) {
        part = "its list of snapshots";
        err = snapshot_load(store);
    }
    if (!err && may_have_log) {
        part = "its log, or a page that the log changes,";
        err = redo_log(store);
    }
    store_unlock(store);
    if (!err) {
        *out = store;
        return 0;
    }
    store_abandon(store);
    if (err == -ENOMEM)
        return problem_set(problem, err, "out of memory");
    return problem_set(problem, -EUCLEAN, "%s cannot be read; run 'pactfs fsck'", part);
}

int recovery_read(struct device *device, const struct store_options *options, struct store **store,
                  struct problem *problem)
{
    struct root_pair pair;
    int err = root_find(device, &pair, problem);
    if (err)
        return err;
    unsigned slot = pair.newest;
    const struct root *newest = &pair.root[slot];
    if (newest->write_features && !options->read_only)
        return problem_set(problem, -EPROTONOSUPPORT,
                           "uses features of a newer pactfs; upgrade, or mount it with -o ro");
    /* Where the other root is gone, it may have been the newer, and not clean. */
    bool clean = newest->clean && !pair.status[!slot];
    err = read_from(device, options, newest, !clean, store, problem);
    struct problem ignored;
    if (err == -EUCLEAN && !pair.status[!slot] &&
        !read_from(device, options, &pair.root[!slot], true, store, &ignored)) {
        slot = !slot;
        err = 0;
    }
    if (err)
        return err;

    struct recovery *found = &(*store)->recovery;
    memcpy(found->root_status, pair.status, sizeof(pair.status));
    found->was_clean = clean;
    found->used_older_root = slot != pair.newest;
    if (newest->seq > (*store)->seq)
        found->lost_commits = MAX(found->lost_commits, newest->seq - (*store)->seq);
    (*store)->root_slot = slot;
    (*store)->root.generation = newest->generation;
    if (found->lost_commits && !options->read_only) {
        err = problem_set(problem, -EUCLEAN,
                          "a damaged log record has cut off %" PRIu64 " commits; run "
                          "'pactfs fsck', or mount it with -o ro to see the state before them",
                          found->lost_commits);
        store_abandon(*store);
    }
    return err;
}

/*
 * The busy bits protect the pages of one root only, so the other must become a copy of it before
 * anything is allocated. The first sync covers what a killed daemon left in the host's cache.
 */
static int drop_other_root(struct store *store)
{
    store->root.generation++;
    store->root.clean = false;
    int err = device_sync(store->device);
    if (!err)
        err = root_write(store->device, &store->root, !store->root_slot);
    if (!err)
        err = device_sync(store->device);
    store->root_slot = !store->root_slot;
    return err;
}

int recovery_resume(struct store *store, struct problem *problem)
{
    int err = drop_other_root(store);
    if (err)
        return problem_set(problem, err, "cannot be written: %s", strerror(-err));
    store_lock(store);
    store->recovering = false;
    /* A whole lap on, no record left in the ring has a position that will be looked for. */
    store->pending.record.position = store->root.log_start + store->root.log_pages;
    err = checkpoint_run(store, CHECKPOINT_SETTLE);
    store_unlock(store);
    return err ? problem_set(problem, store->failure, "%s", store->failure_text) : 0;
}
