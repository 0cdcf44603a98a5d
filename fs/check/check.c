#include "fs/check/check.h"

#include "fs/check/checker.h"
#include "pager/upgrade.h"

/* The passes read in key order, so little more than the inner nodes is worth keeping. */
#define CACHE_BYTES (32 * MIB)

static int find_roots(struct checker *checker, struct device *device, struct root_pair *pair,
                      struct problem *problem)
{
    int err = root_find(device, pair, problem);
    if (!err && !root_pair_is_writable(pair) && checker->options->mode != CHECK_SALVAGE)
        return problem_set(problem, -EPROTONOSUPPORT,
                           "uses features of a newer pactfs; upgrade pactfs to check it");
    if ((err != -EUCLEAN && err != -EMEDIUMTYPE) || checker->options->mode != CHECK_SALVAGE)
        return err;
    *pair = (struct root_pair){0};
    err = rootless_guess_root(device, &pair->root[0]);
    if (err == -EMEDIUMTYPE)
        return problem_set(problem, err, "holds no trace of a pactfs image; check the path");
    if (err)
        return problem_set(problem, err, "cannot be searched: %s", strerror(-err));
    checker->rootless = true;
    return 0;
}

/* Opens the image as a mount would, or failing that as best it can. */
static int open_store(struct checker *checker, struct device *device,
                      const struct store_options *options, struct problem *problem)
{
    struct root_pair pair;
    struct store *store;
    int err = find_roots(checker, device, &pair, problem);
    if (err)
        return err;
    err = checker->rootless ? -EUCLEAN : recovery_read_strictly(device, options, &store, problem);
    /* A damaged newest checkpoint is worth more than an older one that cannot catch up with it. */
    if (!err && store->recovery.used_older_root && store->recovery.lost_commits) {
        store_abandon(store);
        err = -EUCLEAN;
    }
    checker->unmountable = err == -EUCLEAN || err == -ENODATA;
    if (checker->unmountable) {
        err = recovery_open_damaged(device, options, &pair, &checker->damage, &store);
        if (err)
            return problem_set(problem, err, "cannot be read: %s", strerror(-err));
    } else if (!err) {
        checker->damage.length = store->space.length;
    }
    checker->store = err ? NULL : store;
    return err;
}

static int begin(struct checker *checker)
{
    struct store *store = checker->store;
    const struct space *space = &store->space;
    checker->now = time(NULL);
    checker->newest = (struct checked){.listed.seq = store->seq, .tree = &store->files};
    checker->meta = (struct checked){.listed.seq = store->seq, .tree = &store->meta};
    checker->shares = (struct checked){.listed.seq = store->seq, .tree = &store->shares};
    checker->catalogue = (struct checked){.listed.seq = store->seq, .tree = &store->catalogue};
    /* A save leaves no trace in the files tree, from which a lost root's commit is guessed. */
    uint64_t last_save = checker->rootless ? ROOT_COUNTER_LIMIT : store->seq;
    checker->saves = (struct checked){.listed.seq = last_save, .tree = &store->saves};
    checker->work_expected = space->live + 2 * MIN(store->files.nodes, space->live);
    if (page_set_init(&checker->structure, space->length) ||
        page_set_init(&checker->mentioned, space->length))
        return -ENOMEM;
    for (size_t i = 0; i < store->spacemap.index.count; i++)
        page_set_add(&checker->structure, store->spacemap.index.at[i].addr);
    for (size_t i = 0; i < space->groups.count; i++)
        page_set_add(&checker->structure, space->groups.at[i]->saved.addr);
    int err = checker->rootless ? rootless_guess_tree(checker) : 0;
    checker->newest.listed.seq = store->seq;
    return err;
}

typedef int pass_fn(struct checker *checker, struct checked *version);

/* The trees of files: the newest version, the others from the oldest on, and the saves tree. */
static int each_version(struct checker *checker, pass_fn *pass)
{
    int err = pass(checker, &checker->newest);
    for (size_t i = 0; !err && i < checker->versions.count; i++)
        err = pass(checker, checker->versions.at[i]);
    return err ? err : pass(checker, &checker->saves);
}

static int make_readable(struct checker *checker, struct checked *list)
{
    int err = survey_version(checker, list);
    return err ? err : damaged_tree_reassemble(checker, list);
}

/* The lists of format 1 have no copies, but a scan finds the leaves under their lost nodes. */
static int upgrade_rescued(struct checker *checker)
{
    struct store *store = checker->store;
    struct old_lists old = upgrade_old_lists(store);
    struct checked lists[] = {{.listed.seq = store->seq, .tree = &old.history},
                              {.listed.seq = store->seq, .tree = &old.branches}};
    struct key_range snapshots = {KEY_FIRST, {1, 0}};
    int err = 0;
    for (size_t i = 0; i < COUNT_OF(lists); i++) {
        err = err ? err : make_readable(checker, &lists[i]);
        if (damaged_tree_has_real_gap(&lists[i], KEY_RANGE_ALL))
            findings_add(checker, NULL, i ? FAULT_NAMED_LOST : FAULT_HISTORY_LOST,
                         (struct check_finding){0});
        versions_clear(&lists[i]);
    }
    if (store->root.version < FORMAT_VERSION &&
        damaged_tree_has_real_gap(&checker->meta, snapshots))
        findings_add(checker, NULL, FAULT_SNAPSHOTS_LOST, (struct check_finding){0});
    int upgraded = upgrade_store(store, &old);
    return err || upgraded == -EIO ? err : upgraded;
}

static int make_trees_readable(struct checker *checker)
{
    int err = make_readable(checker, &checker->meta);
    if (!err)
        err = make_readable(checker, &checker->shares);
    if (!err && checker->unmountable)
        err = upgrade_rescued(checker);
    if (!err)
        err = make_readable(checker, &checker->catalogue);
    if (!err)
        err = accounts_read(checker);
    if (!err)
        err = versions_read(checker);
    if (!err)
        err = each_version(checker, survey_version);
    if (!err)
        err = each_version(checker, damaged_tree_reassemble);
    array_free(&checker->found);
    return err;
}

/* Salvage wants all that can be had, even where no single moment ever looked like that. */
static int finish_log(struct checker *checker)
{
    struct store *store = checker->store;
    struct checked *newest = &checker->newest;
    int err = 0;
    if (checker->unmountable && !checker->rootless && !store->recovery.was_clean &&
        !(err = rewrite_protect(checker)) && !(err = recovery_redo(store, &checker->damage)))
        err = versions_add_redone(checker);
    survey_forget(checker);
    bool guesswork = checker->rootless || store->recovery.lost_commits;
    if (!err && guesswork && checker->options->mode == CHECK_SALVAGE) {
        /* A node can be sealed in the middle of the commit that is its birth. */
        err = recovery_redo_stranded(store, &checker->damage,
                                     store->seq - (checker->rootless && store->seq));
        newest->uncertain.count = 0;
        if (!err)
            err = array_push(&newest->uncertain, KEY_RANGE_ALL);
    }
    newest->listed.seq = checker->catalogue.listed.seq = store->seq;
    return err;
}

static void report_opening(struct checker *checker)
{
    const struct recovery *recovery = &checker->store->recovery;
    struct check_finding plain = {0};
    for (unsigned slot = 0; slot < 2; slot++)
        if (recovery->root_status[slot])
            findings_add(
                checker, NULL, FAULT_ROOT,
                (struct check_finding){.page = root_addr(checker->store->root.log_pages, slot)});
    if (checker->rootless)
        findings_add(checker, NULL, FAULT_NO_ROOTS, plain);
    if (recovery->used_older_root)
        findings_add(checker, NULL, FAULT_CHECKPOINT, plain);
    if (checker->damage.cut_short)
        findings_add(checker, NULL, FAULT_TRUNCATED, plain);
    if (checker->damage.map_status)
        findings_add(checker, NULL, FAULT_MAP, plain);
    if (recovery->lost_commits)
        findings_add(checker, NULL, FAULT_LOST_COMMITS,
                     (struct check_finding){.count = recovery->lost_commits});
}

/* All versions have one seed. If none has kept it, any will do: the names are filed anew. */
static int agree_on_seed(struct checker *checker)
{
    bool known = false;
    checker->seed = checker->store->root.image_id;
    for (size_t i = checker->versions.count + 1; i-- > 0;) {
        struct checked *version =
            i < checker->versions.count ? checker->versions.at[i] : &checker->newest;
        struct item item;
        uint64_t seed = 0;
        if (version_is_excerpt(version))
            continue;
        int err = tree_get(version->tree, SETTINGS_KEY, &item);
        if (err && err != -ENOENT)
            return err;
        bool has_one = !err && !settings_decode(&item, &seed);
        if (has_one && !known)
            checker->seed = seed;
        known |= has_one;
        version->has_odd_items = !has_one || seed != checker->seed;
    }
    return 0;
}

/* Afterwards every tree can be read throughout, and the log is in the newest. */
static int prepare(struct checker *checker)
{
    int err = begin(checker);
    if (!err)
        err = make_trees_readable(checker);
    if (!err)
        err = finish_log(checker);
    if (!err)
        err = versions_read_notes(checker);
    return err ? err : agree_on_seed(checker);
}

/* Damage upsets the accounts as a matter of course, and any repair draws them up anew. */
static int report_pages(struct checker *checker)
{
    struct checked *own[] = {&checker->catalogue, &checker->meta, &checker->shares, &checker->saves,
                             &checker->newest};
    bool all_leaves_found = checker->scanned && accounts_all_explained(checker);
    bool comparable = !checker->unmountable && !checker->struck;
    for (size_t i = 0; i < COUNT_OF(own) + checker->versions.count; i++) {
        struct checked *tree = i < COUNT_OF(own) ? own[i] : checker->versions.at[i - COUNT_OF(own)];
        damaged_tree_report(checker, tree, all_leaves_found);
        comparable &= !version_is_damaged(tree);
    }
    return comparable ? accounts_compare(checker) : shares_settle(checker);
}

/*
 * An old version was once the newest, so its names are looked at only if it is damaged: that keeps
 * the time linear in the image. A quiet version's findings do not depend on them, so they are
 * looked at only if it is to be written, or copied from.
 */
static bool needs_names_checked(const struct checker *checker, const struct checked *version)
{
    const struct check_options *options = checker->options;
    bool is_thorough = version->listed.kind == CATALOGUE_SNAPSHOT
                           ? options->every_snapshot
                           : options->every_mark && !version_is_excerpt(version);
    bool repairs = options->mode == CHECK_PREEN || options->mode == CHECK_REPAIR;
    bool is_used = repairs || !version_is_quiet(version) ||
                   (version->base && version == version->base->settled);
    return !version->listed.kind || is_thorough || (is_used && version_is_damaged(version));
}

/*
 * A past state that has been repaired is known by its new root. A guessed leaf may be older than
 * any of them and yet in none, so after a guess all of them count as repaired.
 */
static int check_names(struct checker *checker, struct checked *version)
{
    int err = needs_names_checked(checker, version) ? hierarchy_check(checker, version) : 0;
    if (err || !catalogue_is_past_state(version->listed.kind) ||
        !(checker->has_guessed || version_is_damaged(version) || version->tree->drafts))
        return err;
    struct item item;
    settings_encode(checker->seed, &item);
    return tree_put(version->tree, item.key, item.value, item.size);
}

/* One finding for each named transaction, and one for the history. */
static void report_quiet_versions(struct checker *checker)
{
    struct check_finding history = {0};
    for (size_t i = checker->versions.count; i-- > 0;) {
        const struct checked *version = checker->versions.at[i];
        struct checked *base = version->base;
        if (!version_is_quiet(version) || !version_is_damaged(version))
            continue;
        if (!base) {
            const struct checked *other = version->partner;
            history.count += !other->entry || !version_is_damaged(other) ||
                             other->listed.seq > version->listed.seq;
        } else {
            base->steps_are_damaged = true;
            base->steps_have_lost |= version->bad_maps.count || version->gaps.count;
        }
    }
    for (size_t i = 0; i < checker->trunk.count; i++) {
        const struct checked *base = checker->trunk.at[i];
        if (base->steps_are_damaged)
            findings_add(checker, NULL, base->steps_have_lost ? FAULT_STEPS : FAULT_STEPS_REBUILT,
                         (struct check_finding){.named = base->name});
    }
    if (history.count)
        findings_add(checker, NULL, FAULT_HISTORY, history);
}

static int examine(struct checker *checker)
{
    int err = prepare(checker);
    if (err || (err = each_version(checker, fill_gaps)))
        return err;
    report_opening(checker);
    if ((err = pages_walk(checker, true)) || (err = report_pages(checker)) ||
        (err = each_version(checker, check_names)))
        return err;
    report_quiet_versions(checker);

    struct check_result *result = checker->result;
    if (checker->unmountable && !result->findings)
        findings_add(checker, NULL, FAULT_LOG_DISAGREES, (struct check_finding){0});
    result->commits_redone = checker->store->recovery.commits;
    for (uint64_t i = 0; i < page_set_words(&checker->reached); i++)
        result->pages += (uint64_t)__builtin_popcountll(checker->reached.words[i]);
    return 0;
}

static int salvage(struct checker *checker, struct problem *problem)
{
    check_named_array named = {0};
    int err = 0;
    for (size_t i = 0; !err && i < checker->trunk.count; i++) {
        const struct checked *base = checker->trunk.at[i];
        if (base->head)
            err = array_push(
                &named, (struct check_named){base->name, base->head->tree, base->settled->tree});
    }
    err =
        err ? problem_set(problem, err, "out of memory")
            : checker->options->salvage(checker->options->context, checker->store, &named, problem);
    array_free(&named);
    return err;
}

static int conclude(struct checker *checker, struct problem *problem)
{
    const struct check_options *options = checker->options;
    const struct check_result *result = checker->result;
    if (options->mode == CHECK_SALVAGE)
        return salvage(checker, problem);
    bool needed = result->findings || !checker->store->recovery.was_clean;
    bool allowed =
        options->mode == CHECK_REPAIR || (options->mode == CHECK_PREEN && !result->losses);
    return needed && allowed ? rewrite_image(checker, problem) : 0;
}

static void checker_destroy(struct checker *checker)
{
    struct checked *own[] = {&checker->newest, &checker->saves, &checker->meta, &checker->shares,
                             &checker->catalogue};
    for (size_t i = 0; i < COUNT_OF(own); i++)
        versions_clear(own[i]);
    for (size_t i = 0; i < checker->versions.count; i++) {
        versions_clear(checker->versions.at[i]);
        free(checker->versions.at[i]);
    }
    array_free(&checker->versions);
    array_free(&checker->found);
    array_free(&checker->lost_leaves);
    array_free(&checker->dead_listed);
    array_free(&checker->dead_walked);
    array_free(&checker->trunk);
    survey_forget(checker);
    array_free(&checker->further);
    array_free(&checker->shared);
    free(checker->structure.words);
    free(checker->mentioned.words);
    free(checker->reached.words);
}

int check_image(struct device *device, const struct check_options *options,
                struct check_result *result, struct problem *problem)
{
    *result = (struct check_result){0};
    struct checker checker = {.options = options, .result = result};
    int err =
        open_store(&checker, device,
                   &(struct store_options){.read_only = true, .cache_bytes = CACHE_BYTES}, problem);
    if (err)
        return err;
    store_lock(checker.store);
    err = examine(&checker);
    if (err == -ENOMEM)
        problem_set(problem, err, "out of memory");
    else if (err)
        err = problem_set(problem, -EIO,
                          "it cannot be read to the end; copy it to a sound disk, with ddrescue "
                          "for instance, and check the copy");
    else
        err = conclude(&checker, problem);
    store_unlock(checker.store);
    checker_destroy(&checker);
    store_abandon(checker.store);
    return err;
}

/* The data is not read: a bad page of that gives an error to whoever asks for it. */
static int mend_for_reading(struct checker *checker)
{
    struct store *store = checker->store;
    int err = prepare(checker);
    if (err || checker->newest.uncertain.count || checker->saves.uncertain.count)
        return err ? err : -EUCLEAN;
    checker->newest.has_odd_items = checker->saves.has_odd_items = true;
    if ((err = hierarchy_check(checker, &checker->newest)) ||
        (err = hierarchy_check(checker, &checker->saves)))
        return err;
    reclaim_destroy(&store->reclaim);
    reclaim_init(&store->reclaim);
    store->files.objects = 0;
    store->tally = checker->tally;
    store->recovery.is_mended = true;
    return catalogue_load(store);
}

int check_open(struct device *device, const struct fs_options *options, struct fs **opened,
               struct problem *problem)
{
    int err = fs_open(device, options, opened, problem);
    struct checker checker = {&(struct check_options){CHECK_ONLY}, &(struct check_result){0}};
    if (err != -EUCLEAN || !options->store.read_only ||
        open_store(&checker, device, &options->store, &(struct problem){0}))
        return err;
    store_lock(checker.store);
    bool is_mended = !mend_for_reading(&checker) &&
                     (checker.unmountable || checker.struck || checker.newest.has_lost_nodes);
    checker_destroy(&checker);
    store_unlock(checker.store);
    if (!is_mended) {
        store_abandon(checker.store);
        return err;
    }
    logger_say(&options->store.logger, LOG_WARNING,
               "showing a damaged image as a repair would leave it: %s", problem->text);
    return fs_open_store(checker.store, options, opened, problem);
}
