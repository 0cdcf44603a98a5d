#include "fs/check/check.h"

#include "fs/check/checker.h"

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
static int open_store(struct checker *checker, struct device *device, const struct root_pair *pair,
                      struct problem *problem)
{
    struct store_options options = {.read_only = true, .cache_bytes = CACHE_BYTES};
    struct store *store;
    int err =
        checker->rootless ? -EUCLEAN : recovery_read_strictly(device, &options, &store, problem);
    /* A damaged newest checkpoint is worth more than an older one that cannot catch up with it. */
    if (!err && store->recovery.used_older_root && store->recovery.lost_commits) {
        store_abandon(store);
        err = -EUCLEAN;
    }
    checker->unmountable = err == -EUCLEAN || err == -ENODATA;
    if (checker->unmountable) {
        err = recovery_rescue(device, &options, pair, &checker->rescue, &store);
        if (err)
            return problem_set(problem, err, "cannot be read: %s", strerror(-err));
    } else if (!err) {
        checker->rescue.length = store->space.length;
    }
    checker->store = err ? NULL : store;
    return err;
}

static int begin(struct checker *checker)
{
    struct store *store = checker->store;
    const struct space *space = &store->space;
    checker->meta = (struct version){.snapshot.seq = store->seq, .tree = &store->meta};
    checker->shares = (struct version){.snapshot.seq = store->seq, .tree = &store->shares};
    checker->history = (struct version){.snapshot.seq = store->seq, .tree = &store->history};
    checker->branches = (struct version){.snapshot.seq = store->seq, .tree = &store->branches};
    /* A save leaves no trace in the files tree, from which a lost root's commit is guessed. */
    uint64_t last_save = checker->rootless ? ROOT_COUNTER_LIMIT : store->seq;
    checker->saves = (struct version){.snapshot.seq = last_save, .tree = &store->saves};
    checker->work_expected = space->live + 2 * MIN(store->files.nodes, space->live);
    if (page_set_init(&checker->structure, space->length) ||
        page_set_init(&checker->mentioned, space->length))
        return -ENOMEM;
    for (size_t i = 0; i < store->spacemap.index.count; i++)
        page_set_add(&checker->structure, store->spacemap.index.at[i].addr);
    for (size_t i = 0; i < space->groups.count; i++)
        page_set_add(&checker->structure, space->groups.at[i]->saved.addr);
    return checker->rootless ? rootless_guess_tree(checker) : 0;
}

static int make_trees_readable(struct checker *checker)
{
    int err = survey_version(checker, &checker->meta);
    if (!err)
        err = damaged_tree_reassemble(checker, &checker->meta);
    if (!err)
        err = snapshots_read(checker);
    if (!err)
        err = survey_version(checker, &checker->history);
    if (!err)
        err = survey_version(checker, &checker->branches);
    for (size_t i = 0; !err && i < checker->versions.count; i++)
        err = survey_version(checker, checker->versions.at[i]);
    if (!err)
        err = survey_version(checker, &checker->saves);
    if (!err)
        err = survey_version(checker, &checker->shares);
    if (!err)
        err = damaged_tree_reassemble(checker, &checker->history);
    if (!err)
        err = damaged_tree_reassemble(checker, &checker->branches);
    if (!err)
        err = branches_read(checker);
    if (!err)
        err = branches_survey(checker);
    if (!err)
        err = marks_read(checker);
    if (!err)
        err = marks_survey(checker);
    if (!err)
        err = snapshots_recover(checker);
    for (size_t i = 0; !err && i < checker->versions.count; i++)
        err = damaged_tree_reassemble(checker, checker->versions.at[i]);
    if (!err)
        err = damaged_tree_reassemble(checker, &checker->saves);
    if (!err)
        err = damaged_tree_reassemble(checker, &checker->shares);
    survey_forget(checker);
    array_free(&checker->found);
    return err;
}

/* Salvage wants all that can be had, even where no single moment ever looked like that. */
static int finish_log(struct checker *checker)
{
    struct store *store = checker->store;
    struct version *newest = checker_newest(checker);
    int err = 0;
    if (checker->unmountable && !checker->rootless && !store->recovery.was_clean)
        err = recovery_redo(store, &checker->rescue);
    bool guesswork = checker->rootless || store->recovery.lost_commits;
    if (!err && guesswork && checker->options->mode == CHECK_SALVAGE) {
        /* A node can be sealed in the middle of the commit that is its birth. */
        err = recovery_redo_stranded(store, &checker->rescue,
                                     store->seq - (checker->rootless && store->seq));
        newest->uncertain.count = 0;
        if (!err)
            err = array_push(&newest->uncertain, KEY_RANGE_ALL);
    }
    newest->snapshot.seq = store->seq;
    return err;
}

/* Until the image is closed, the log may use more than the trees do. */
static bool has_right_features(const struct checker *checker)
{
    const struct root *root = &checker->store->root;
    uint64_t set = root->write_features & FEATURES_WRITABLE;
    uint64_t needed =
        (root->saves.addr ? FEATURE_SAVES : 0) | (root->shares.addr ? FEATURE_SHARES : 0) |
        (root->history.addr ? FEATURE_HISTORY : 0) | (root->branches.addr ? FEATURE_BRANCHES : 0);
    uint64_t allowed = needed | (root->clean ? 0 : FEATURE_SHARES | FEATURE_HISTORY);
    if (checker->store->tally.twin_deaths || checker->unmountable)
        allowed |= FEATURE_SHARES;
    return !(needed & ~set) && !(set & ~allowed);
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
    if (!has_right_features(checker))
        findings_add(checker, NULL, FAULT_FEATURES, plain);
    if (checker->rescue.cut_short)
        findings_add(checker, NULL, FAULT_TRUNCATED, plain);
    if (checker->rescue.map_status)
        findings_add(checker, NULL, FAULT_MAP, plain);
    if (recovery->lost_commits)
        findings_add(checker, NULL, FAULT_LOST_COMMITS,
                     (struct check_finding){.count = recovery->lost_commits});
}

static int read_seed(const struct version *version, uint64_t *seed)
{
    struct item item;
    int err = tree_get(version->tree, SETTINGS_KEY, &item);
    return !err && settings_decode(&item, seed) ? -ENOENT : err;
}

/* All versions have one seed. If none has kept it, any will do: the names are filed anew. */
static int agree_on_seed(struct checker *checker)
{
    bool known = false;
    checker->seed = checker->store->root.image_id;
    for (size_t i = checker->versions.count; i-- > 0;) {
        struct version *version = checker->versions.at[i];
        uint64_t seed = 0;
        int err = read_seed(version, &seed);
        if (err && err != -ENOENT)
            return err;
        if (!err && !known)
            checker->seed = seed;
        known |= !err;
        version->has_odd_items = err || seed != checker->seed;
    }
    return 0;
}

/* Damage upsets the accounts as a matter of course, and any repair draws them up anew. */
static int report_pages(struct checker *checker)
{
    bool all_leaves_found = checker->scanned && accounts_all_explained(checker);
    bool comparable = !checker->unmountable && !version_is_damaged(&checker->meta);
    damaged_tree_report(checker, &checker->meta, all_leaves_found);
    for (size_t i = checker->versions.count; i-- > 0;) {
        damaged_tree_report(checker, checker->versions.at[i], all_leaves_found);
        comparable &= !version_is_damaged(checker->versions.at[i]);
    }
    damaged_tree_report(checker, &checker->saves, all_leaves_found);
    damaged_tree_report(checker, &checker->shares, all_leaves_found);
    damaged_tree_report(checker, &checker->history, all_leaves_found);
    damaged_tree_report(checker, &checker->branches, all_leaves_found);
    comparable &= !checker->branches_lost && !version_is_damaged(&checker->branches);
    comparable &= !checker->forgotten.count && !checker->history_damaged &&
                  !version_is_damaged(&checker->history) && !version_is_damaged(&checker->saves) &&
                  !version_is_damaged(&checker->shares);
    return comparable ? accounts_compare(checker) : shares_settle(checker);
}

/*
 * A snapshot was once the newest version, so its names are looked at only if it is damaged: that
 * keeps the time linear in the image. A guessed leaf may be older than any snapshot and yet in
 * none, so after a guess all of them count as repaired.
 */
static int check_names(struct checker *checker)
{
    bool guessed = false;
    for (size_t i = 0; i < checker->versions.count; i++)
        guessed |= checker->versions.at[i]->uncertain.count > 0;
    int err = marks_conclude(checker, guessed);
    if (!err)
        err = branches_conclude(checker, guessed);
    if (!err)
        err = hierarchy_check(checker, checker_newest(checker));
    for (size_t i = 0; !err && i + 1 < checker->versions.count; i++) {
        struct version *snapshot = checker->versions.at[i];
        if (snapshot->is_disposable)
            continue;
        checker->result->snapshots++;
        if (version_is_damaged(snapshot) || checker->options->every_snapshot)
            err = hierarchy_check(checker, snapshot);
        if (!err && (guessed || version_is_damaged(snapshot) || snapshot->tree->drafts)) {
            struct item item;
            settings_encode(checker->seed, &item);
            err = tree_put(snapshot->tree, item.key, item.value, item.size);
        }
    }
    return err ? err : hierarchy_check(checker, &checker->saves);
}

static int examine(struct checker *checker)
{
    int err = begin(checker);
    if (!err)
        err = make_trees_readable(checker);
    if (!err)
        err = finish_log(checker);
    if (!err)
        err = agree_on_seed(checker);
    if (err)
        return err;
    report_opening(checker);
    err = pages_walk(checker, true);
    if (!err)
        err = report_pages(checker);
    if (err)
        return err;
    err = check_names(checker);

    struct check_result *result = checker->result;
    if (!err && checker->unmountable && !result->findings)
        findings_add(checker, NULL, FAULT_LOG_DISAGREES, (struct check_finding){0});
    result->commits_redone = checker->store->recovery.commits;
    for (uint64_t i = 0; i < page_set_words(&checker->reached); i++)
        result->pages += (uint64_t)__builtin_popcountll(checker->reached.words[i]);
    return err;
}

static int conclude(struct checker *checker, struct problem *problem)
{
    const struct check_options *options = checker->options;
    const struct check_result *result = checker->result;
    if (options->mode == CHECK_SALVAGE)
        return options->salvage(options->context, checker->store, problem);
    bool needed = result->findings || !checker->store->recovery.was_clean;
    bool allowed =
        options->mode == CHECK_REPAIR || (options->mode == CHECK_PREEN && !result->losses);
    return needed && allowed ? rewrite_image(checker, problem) : 0;
}

static void checker_destroy(struct checker *checker)
{
    snapshots_clear_version(&checker->meta);
    snapshots_clear_version(&checker->saves);
    snapshots_clear_version(&checker->shares);
    snapshots_clear_version(&checker->history);
    snapshots_clear_version(&checker->branches);
    for (size_t i = 0; i < checker->versions.count; i++) {
        snapshots_clear_version(checker->versions.at[i]);
        free(checker->versions.at[i]);
    }
    array_free(&checker->versions);
    array_free(&checker->found);
    array_free(&checker->lost_leaves);
    array_free(&checker->dead_listed);
    array_free(&checker->dead_walked);
    array_free(&checker->forgotten);
    array_free(&checker->further);
    array_free(&checker->shared);
    free(checker->structure.words);
    free(checker->mentioned.words);
    free(checker->reached.words);
    store_abandon(checker->store);
}

int check_image(struct device *device, const struct check_options *options,
                struct check_result *result, struct problem *problem)
{
    *result = (struct check_result){0};
    struct checker checker = {.options = options, .result = result};
    struct root_pair pair;
    int err = find_roots(&checker, device, &pair, problem);
    if (!err)
        err = open_store(&checker, device, &pair, problem);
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
    return err;
}
