/*
 * Writing a repair. The allocation map, and the trees that only list things, are not patched but
 * made anew from a walk of the repaired trees, so nothing that was wrong in them can survive.
 */
#include "fs/check/checker.h"
#include "pager/checkpoint.h"
#include "pager/deaths.h"

/* A rescued store pretends to pages beyond the device's end; only those in use are made real. */
static int settle_length(struct checker *checker)
{
    struct space *space = &checker->store->space;
    struct device *device = checker->store->device;
    uint64_t had = checker->rescue.length;
    uint64_t length = MAX(had, space->first);
    for (uint64_t addr = had; page_set_next(&checker->reached, &addr); addr++)
        length = addr + 1;
    space->length = length;
    if (device->fixed_size && checker->rescue.cut_short)
        space->capacity = had;
    if (length == had)
        return 0;
    if (device->fixed_size)
        return -ENOSPC;
    return device->ops->reserve(device, had * PAGE_BYTES, (length - had) * PAGE_BYTES);
}

/* Whatever the old state reaches stays as it is, so that a repair cut short can start again. */
static int protect_old_state(struct checker *checker)
{
    struct store *store = checker->store;
    list_each (rider, &store->cache.dirty, struct page, link)
        if (!page_set_has(&checker->reached, rider->addr))
            cache_forget(&store->cache, (struct extent){rider->addr, 1});
    for (uint64_t addr = 0; page_set_next(&checker->mentioned, &addr); addr++)
        if (space_claim(&store->space, (struct extent){addr, 1}) == -ENOMEM)
            return -ENOMEM;
    return 0;
}

/* A snapshot's new nodes are born with it, and so belong to no other version. */
static int seal_versions(struct checker *checker)
{
    struct store *store = checker->store;
    int err = 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++) {
        struct version *version = checker->versions.at[i];
        store->seq = version->snapshot.seq;
        err = tree_seal(version->tree);
        version->snapshot.root = version->tree->root;
        /* An incremental backup must not take this for the state that it knew. */
        if (version->has_lost)
            version->snapshot.id = hash_number(version->snapshot.id) | 1;
    }
    if (!err)
        err = tree_seal(&store->history);
    if (!err)
        err = tree_seal(&store->branches);
    return err ? err : tree_seal(&store->saves);
}

static int rebuild_live_bits(struct checker *checker)
{
    struct space *space = &checker->store->space;
    for (size_t i = 0; i < space->groups.count; i++) {
        memset(space->groups.at[i]->live, 0, sizeof(space->groups.at[i]->live));
        space->groups.at[i]->changed = true;
    }
    space->live = 0;
    int err = 0;
    for (uint64_t addr = 0; !err && page_set_next(&checker->reached, &addr); addr++)
        err = space_set_live(space, (struct extent){addr, 1}, true);
    return err;
}

static int rebuild_meta(struct checker *checker)
{
    struct store *store = checker->store;
    int err = 0;
    store->tally.twin_deaths = 0;
    for (size_t i = 0; !err && i + 1 < checker->versions.count; i++)
        err = checker->versions.at[i]->is_disposable
                  ? 0
                  : snapshot_put(store, &checker->versions.at[i]->snapshot);
    for (size_t i = 0; !err && i < checker->dead_walked.count; i++) {
        err = array_push(&store->reclaim.for_snapshots.extents, checker->dead_walked.at[i]);
        if (!err)
            err = deaths_record(store);
    }
    return err;
}

static int write_repair(struct checker *checker)
{
    struct store *store = checker->store;
    tree_destroy(&store->meta);
    tree_destroy(&store->shares);
    /* What the repair has dropped stays busy, which is all the aging that it needs. */
    reclaim_destroy(&store->reclaim);
    reclaim_init(&store->reclaim);
    int err = marks_rebuild(checker);
    if (!err)
        err = branches_rebuild(checker);
    if (!err)
        err = seal_versions(checker);
    if (!err)
        err = pages_walk(checker, false);
    if (!err)
        err = shares_settle(checker);
    if (!err)
        err = rebuild_live_bits(checker);
    if (!err)
        err = shares_rebuild(checker);
    if (!err)
        err = rebuild_meta(checker);
    store->files.nodes = checker_newest(checker)->nodes;
    store->saves.nodes = checker->saves.nodes;
    store->objects = 0;
    store->scrubbed = (struct scrub_record){0};
    return err;
}

static int explain(const struct store *store, int err, struct problem *problem)
{
    err = store->failure ? store->failure : err;
    if (err == -ENOSPC)
        return problem_set(problem, err,
                           "there is no room for the repair; free space on the host, or copy the "
                           "files out with 'pactfs fsck --salvage DIR'");
    return problem_set(problem, err == -ENOMEM ? err : -EIO,
                       "the repair cannot be written: %s; copy the image to a sound disk and "
                       "repair it there",
                       strerror(-err));
}

int rewrite_image(struct checker *checker, struct problem *problem)
{
    struct store *store = checker->store;
    bool repair = checker->result->findings > 0;
    /* The repair is a commit of its own, and later than any that was lost. */
    uint64_t seq = store->seq + store->recovery.lost_commits + 1;
    checker_newest(checker)->snapshot.seq = seq;
    int err = (seq | store->next_id) < ROOT_COUNTER_LIMIT ? 0 : -EOVERFLOW;
    if (!err && repair)
        err = settle_length(checker);
    if (!err && repair)
        err = protect_old_state(checker);
    if (err)
        return explain(store, err, problem);

    store->options.read_only = false;
    err = recovery_take_over(store, problem);
    if (err)
        return err;
    if (repair)
        err = write_repair(checker);
    if (!err)
        err = checkpoint_run(store, CHECKPOINT_LAST);
    checker->result->written = !err;
    return err ? explain(store, err, problem) : 0;
}
