/* The part of recovery that chooses a root, and makes the store fit to be written. */
#include "pager/recovery.h"

#include <inttypes.h>

#include "pager/catalogue.h"
#include "pager/checkpoint.h"
#include "pager/upgrade.h"

/* How far beyond the end of a short file its lost pages are still taken for the image's own. */
#define LOST_REACH_PAGES (UINT64_C(1) << 20)

static int load_catalogue(struct store *store)
{
    struct old_lists lists = upgrade_old_lists(store);
    int err = upgrade_store(store, &lists);
    return err ? err : catalogue_load(store);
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
        part = "its catalogue of versions";
        err = load_catalogue(store);
    }
    if (!err && may_have_log) {
        part = "its log, or a page that the log changes,";
        err = recovery_redo(store, NULL);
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

/* Where the other root is gone, it may have been the newer, and not clean. */
static bool is_clean(const struct root_pair *pair)
{
    return pair->root[pair->newest].clean && !pair->status[!pair->newest];
}

static void note_roots(struct store *store, const struct root_pair *pair, unsigned slot)
{
    memcpy(store->recovery.root_status, pair->status, sizeof(pair->status));
    store->recovery.was_clean = is_clean(pair);
    store->recovery.used_older_root = slot != pair->newest;
    store->root_slot = slot;
    store->root.generation = pair->root[pair->newest].generation;
}

int recovery_read_strictly(struct device *device, const struct store_options *options,
                           struct store **store, struct problem *problem)
{
    struct root_pair pair;
    int err = root_find(device, &pair, problem);
    if (err)
        return err;
    unsigned slot = pair.newest;
    const struct root *newest = &pair.root[slot];
    if (!root_pair_is_writable(&pair) && !options->read_only)
        return problem_set(problem, -EPROTONOSUPPORT,
                           "uses features of a newer pactfs; upgrade, or mount it with -o ro");
    err = read_from(device, options, newest, !is_clean(&pair), store, problem);
    struct problem ignored;
    if (err == -EUCLEAN && !pair.status[!slot] &&
        !read_from(device, options, &pair.root[!slot], true, store, &ignored)) {
        slot = !slot;
        err = 0;
    }
    if (err)
        return err;

    note_roots(*store, &pair, slot);
    struct recovery *found = &(*store)->recovery;
    if (newest->seq > (*store)->seq)
        found->lost_commits = MAX(found->lost_commits, newest->seq - (*store)->seq);
    if (found->lost_commits && !options->read_only) {
        err = problem_set(problem, -EUCLEAN,
                          "a damaged log record has cut off %" PRIu64 " commits; run "
                          "'pactfs fsck', or mount it with -o ro to see the state before them",
                          found->lost_commits);
        store_abandon(*store);
    }
    return err;
}

int recovery_open_damaged(struct device *device, const struct store_options *options,
                          const struct root_pair *pair, struct damage *damage, struct store **store)
{
    const struct root *root = &pair->root[pair->newest];
    uint64_t size;
    uint64_t room;
    int err = device->ops->measure(device, &size, &room);
    if (err)
        return err;
    *damage = (struct damage){.length = MIN(size / PAGE_BYTES, root->capacity)};
    damage->cut_short = damage->length < root->length;
    uint64_t reach = damage->length + (device->fixed_size ? 0 : LOST_REACH_PAGES);
    err = store_create(device, options, root, reach, store);
    if (err)
        return err;
    (*store)->recovering = true;
    note_roots(*store, pair, pair->newest);
    damage->map_status = spacemap_load(*store, root->space);
    if (damage->map_status != -ENOMEM)
        return 0;
    store_abandon(*store);
    return -ENOMEM;
}

/* With no map to say which pages are free, the nodes of the log's marks go beyond the image. */
static int make_up_room(struct store *store)
{
    struct space *space = &store->space;
    space->capacity = space->length = MIN(space->length + LOST_REACH_PAGES, PAGE_ADDRESS_LIMIT);
    for (uint64_t addr = space->first; addr < MIN(store->root.length, space->length); addr++)
        if (space_claim(space, (struct extent){addr, 1}) == -ENOMEM)
            return -ENOMEM;
    return 0;
}

/* Reading needs no allocation map, no catalogue, and only the pages that it asks for. */
static int read_regardless(struct device *device, const struct store_options *options,
                           struct store **out)
{
    struct root_pair pair;
    struct problem ignored;
    struct damage damage;
    struct store *store;
    int err = root_find(device, &pair, &ignored);
    if (!err)
        err = recovery_open_damaged(device, options, &pair, &damage, &store);
    if (err)
        return err;
    err = load_catalogue(store);
    damage.skips_history = err != 0;
    err = err == -ENOMEM ? err : 0;
    if (!err && !is_clean(&pair) && !(err = damage.map_status ? make_up_room(store) : 0))
        err = recovery_redo(store, &damage);
    if (err)
        store_abandon(store);
    else
        *out = store;
    return err;
}

int recovery_read(struct device *device, const struct store_options *options, struct store **store,
                  struct problem *problem)
{
    int err = recovery_read_strictly(device, options, store, problem);
    if (!options->read_only || (err != -EUCLEAN && err != -ENODATA) ||
        read_regardless(device, options, store))
        return err;
    logger_say(&options->logger, LOG_WARNING, "reading what is left of a damaged image: %s",
               problem->text);
    return 0;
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

/* The roots and the log, and the homes of the pages that rode in it, bypass the allocator. */
static int reserve_fixed_places(struct store *store)
{
    struct device *device = store->device;
    int err = device->ops->reserve(device, 0, store->space.first * PAGE_BYTES);
    list_each (logged, &store->cache.dirty, struct page, link)
        if (!err)
            err = device->ops->reserve(device, logged->addr * PAGE_BYTES, PAGE_BYTES);
    return err;
}

/* The pages of the host that would restore the reserve, as far as the image's limit allows. */
static uint64_t reserve_shortfall(const struct store *store)
{
    const struct space *space = &store->space;
    uint64_t unused = space->capacity - space->first - space->busy;
    return space_shortfall(space, MIN(store_room_kept(store), unused));
}

static void ask_for_room(const struct store *store, uint64_t pages, struct problem *advice)
{
    struct device *device = store->device;
    if (device->ops->ask_for_room)
        device->ops->ask_for_room(device, pages * PAGE_BYTES, advice);
    else
        problem_set(advice, -ENOSPC, "the host is full");
}

/* The figure assumes the worst: that nothing which must be written has room yet. */
static int refuse_for_room(const struct store *store, struct problem *problem)
{
    const struct space *space = &store->space;
    uint64_t pages = space->first + store->cache.dirty_count + reserve_shortfall(store) +
                     MIN(space->available, store_room_kept(store));
    struct problem advice;
    ask_for_room(store, pages, &advice);
    /* An image without a commit is one that is being made. */
    return problem_set(problem, -ENOSPC, "cannot be written: %s%s", advice.text,
                       store->seq ? ". Until then, it mounts with -o ro" : "");
}

/*
 * An image that was copied has lost the room that it had set aside. It gets that back now, before
 * anything is promised. Only what the first checkpoint needs is a condition.
 */
static int secure_room(struct store *store)
{
    int err = reserve_fixed_places(store);
    if (err)
        return err;
    err = store_room(store, 0, ROOM_TO_GROW);
    if (err != -ENOSPC)
        return err;
    uint64_t missing = reserve_shortfall(store);
    if (!missing || !store_room(store, 0, ROOM_TO_SHRINK))
        return 0;
    err = store_room(store, 0, ROOM_TO_FINISH);
    if (err)
        return err;
    struct problem advice;
    ask_for_room(store, missing, &advice);
    logger_say(&store->options.logger, LOG_WARNING, "deleting files may be refused: %s",
               advice.text);
    return 0;
}

int recovery_take_over(struct store *store, struct problem *problem)
{
    int err = secure_room(store);
    if (!err)
        err = drop_other_root(store);
    if (device_is_out_of_room(err))
        return refuse_for_room(store, problem);
    if (err)
        return problem_set(problem, err, "cannot be written: %s", strerror(-err));
    store->recovering = false;
    /* A whole lap on, no record left in the ring has a position that will be looked for. */
    store->pending.record.position = store->root.log_start + store->root.log_pages;
    return 0;
}

int recovery_resume(struct store *store, struct problem *problem)
{
    int err = recovery_take_over(store, problem);
    if (err)
        return err;
    store_lock(store);
    err = checkpoint_run(store, CHECKPOINT_SETTLE);
    store_unlock(store);
    if (err && device_is_out_of_room(store->failure))
        return refuse_for_room(store, problem);
    return err ? problem_set(problem, store->failure, "%s", store->failure_text) : 0;
}
