/*
 * Writing a repair. The allocation map, and the trees that only keep accounts, are not patched but
 * made anew from a walk of the repaired trees, so nothing that was wrong in them can survive.
 */
#include "fs/check/checker.h"
#include "pager/branch.h"
#include "pager/checkpoint.h"
#include "pager/deaths.h"
#include "pager/snapshot.h"

/* A damaged store pretends to pages beyond the device's end; only those in use are made real. */
static int settle_length(struct checker *checker)
{
    struct space *space = &checker->store->space;
    struct device *device = checker->store->device;
    uint64_t had = checker->damage.length;
    uint64_t length = MAX(had, space->first);
    for (uint64_t addr = had; page_set_next(&checker->reached, &addr); addr++)
        length = addr + 1;
    space->length = length;
    if (device->fixed_size && checker->damage.cut_short)
        space->capacity = had;
    if (length == had)
        return 0;
    if (device->fixed_size)
        return -ENOSPC;
    return device->ops->reserve(device, had * PAGE_BYTES, (length - had) * PAGE_BYTES);
}

int rewrite_protect(struct checker *checker)
{
    for (uint64_t addr = 0; page_set_next(&checker->mentioned, &addr); addr++)
        if (space_claim(&checker->store->space, (struct extent){addr, 1}) == -ENOMEM)
            return -ENOMEM;
    return 0;
}

/* Whatever the old state reaches stays as it is, so that a repair cut short can start again. */
static int protect_old_state(struct checker *checker)
{
    struct store *store = checker->store;
    list_each (logged, &store->cache.dirty, struct page, link)
        if (!page_set_has(&checker->reached, logged->addr))
            cache_forget(&store->cache, (struct extent){logged->addr, 1});
    return rewrite_protect(checker);
}

static int copy_item(const struct checked *fork, const struct tree *older, struct tree *tree,
                     struct key key)
{
    struct item item;
    struct page_map map;
    int err = tree_get(fork->tree, key, &item);
    if (err)
        return err == -ENOENT ? tree_delete(tree, key) : err;
    if (key_is_map(key)) {
        if ((err = overlay_map(&(struct overlay){.base = older}, key, &map)))
            return err;
        fill_renew_map(&item, &map, fork->listed.seq);
    }
    struct item same;
    if (!tree_get(older, key, &same) && same.size == item.size &&
        !memcmp(same.value, item.value, item.size))
        return 0;
    return tree_put(tree, key, item.value, item.size);
}

/* A fork must share only what the version before it has, so it is made anew from that. */
static int fork_again(struct store *store, struct checked *fork)
{
    const struct tree older =
        branch_tree(store, fork->previous ? fork->previous->tree->root : (struct page_ref){0});
    struct tree tree = older;
    int err;
    for (struct key at = KEY_FIRST;
         !(err = tree_seek_difference_until(&older, fork->tree, &at, KEY_LAST)) &&
         !(err = copy_item(fork, &older, &tree, at));)
        at = key_next(at);
    tree_destroy(fork->tree);
    *fork->tree = tree;
    return err == -ENOENT ? 0 : err;
}

/* A version's new nodes are born with it, and so belong to no other past state. */
static int seal_version(struct store *store, struct checked *version)
{
    version->is_rewritten = version->tree->drafts || version_is_damaged(version) ||
                            version->is_astray ||
                            (version->previous && version->previous->is_rewritten);
    if (!version->is_rewritten)
        return 0;
    store->seq = version->listed.seq;
    version->was_repaired = !version_is_fork(version);
    int err = version_is_fork(version) ? fork_again(store, version) : 0;
    return err ? err : tree_seal(version->tree);
}

static int list_again(struct store *store, struct checked *version)
{
    struct version *listed = &version->listed;
    struct snapshot snapshot;
    if (version->previous)
        listed->pages = branch_count(version->tree, version_since(version));
    /* An incremental backup must not take a snapshot that has lost for the state that it knew. */
    if (listed->kind == CATALOGUE_SNAPSHOT && version->has_lost &&
        !snapshot_decode(listed, &snapshot)) {
        snapshot.id = hash_number(snapshot.id) | 1;
        snapshot_encode(&snapshot, listed);
    }
    return catalogue_put_version(store, listed);
}

static int seal_trees(struct checker *checker)
{
    struct store *store = checker->store;
    int err = 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++)
        err = seal_version(store, checker->versions.at[i]);
    store->seq = checker->newest.listed.seq;
    for (size_t i = 0; !err && i < checker->versions.count; i++)
        err =
            checker->versions.at[i]->is_rewritten ? list_again(store, checker->versions.at[i]) : 0;
    if (!err)
        err = catalogue_delete(store, catalogue_key(0, CATALOGUE_SCRUB, 0));
    struct tree *trees[] = {&store->files, &store->saves, &store->catalogue};
    for (size_t i = 0; !err && i < COUNT_OF(trees); i++)
        err = tree_seal(trees[i]);
    return err;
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
    for (size_t i = 0; !err && i < checker->dead_walked.count; i++) {
        err = array_push(&store->reclaim.for_snapshots.extents, checker->dead_walked.at[i]);
        if (!err)
            err = deaths_record(store);
    }
    return err ? err : deaths_count(store, &store->tally.marked);
}

static int write_repair(struct checker *checker)
{
    struct store *store = checker->store;
    tree_destroy(&store->meta);
    tree_destroy(&store->shares);
    /* What the repair has dropped stays busy, which is all the aging that it needs. */
    reclaim_destroy(&store->reclaim);
    reclaim_init(&store->reclaim);
    store->tally = checker->tally;
    store->tally.shared = 0;
    int err = seal_trees(checker);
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
    store->files.nodes = checker->newest.nodes;
    store->saves.nodes = checker->saves.nodes;
    store->catalogue.nodes = checker->catalogue.nodes;
    store->files.objects = 0;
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
    checker->newest.listed.seq = seq;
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
