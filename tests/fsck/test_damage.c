/* Damaged pages, anywhere and in any number, and repairs that are themselves interrupted. */
#include "pager/snapshot.h"
#include "tests/crash/dice.h"
#include "tests/fsck/specimen.h"

#define VERSIONS 3

struct addresses {
    uint64_t at[512];
    size_t count;
};

struct subject {
    struct sim_device *sim;
    struct listing listing;
    struct addresses pages; /* all that are in use, the roots and the log apart */
    struct addresses inner; /* the inner nodes among them */
    struct root root;
};

static struct subject subject_of(struct sim_device *sim)
{
    struct subject subject = {.sim = sim};
    subject.listing = listing_of(subject.sim);
    struct fs *fs = specimen_open(&subject.sim->device, true);
    const struct space *space = &fs->store->space;
    subject.root = fs->store->root;
    for (uint64_t addr = space->first; addr < space->length; addr++) {
        uint8_t page[PAGE_BYTES];
        sim_device_peek(subject.sim, addr, page);
        if (!(space->groups.at[0]->busy[addr / SEGMENT_PAGES] >> addr % SEGMENT_PAGES & 1))
            continue;
        assert_true(subject.pages.count < COUNT_OF(subject.pages.at));
        subject.pages.at[subject.pages.count++] = addr;
        if (node_is_stamped(page, subject.root.image_id, addr) && node_level(page) > 0)
            subject.inner.at[subject.inner.count++] = addr;
    }
    specimen_close(fs);
    return subject;
}

static struct subject subject_new(bool crashed)
{
    return subject_of(specimen_new(crashed));
}

static struct subject subject_with_saves(bool logged)
{
    struct sim_device *sim = specimen_new(false);
    specimen_add_saves(sim, logged);
    return subject_of(sim);
}

static struct subject subject_with_history(bool logged)
{
    struct sim_device *sim = specimen_new(false);
    specimen_add_history(sim, logged);
    return subject_of(sim);
}

static struct subject subject_with_named(bool logged)
{
    struct sim_device *sim = specimen_new(false);
    specimen_add_named(sim, logged);
    return subject_of(sim);
}

static void subject_free(struct subject *subject)
{
    device_close(&subject->sim->device);
    array_free(&subject->listing.facts);
}

static void flip_bit(struct sim_device *sim, uint64_t addr, uint64_t bit)
{
    uint8_t page[PAGE_BYTES];
    sim_device_peek(sim, addr, page);
    page[bit / 8] ^= 1 << bit % 8;
    sim_device_poke(sim, addr, page);
}

static struct sim_device *with_flipped(const struct subject *subject, uint64_t addr)
{
    struct sim_device *sim = sim_device_copy(subject->sim);
    flip_bit(sim, addr, 1000);
    return sim;
}

struct cost {
    uint64_t findings, losses, paths;
};

/* Repairs the image, holds the outcome to all that a repair promises, and frees it. */
static struct cost repair(const struct subject *subject, struct sim_device *sim)
{
    struct outcome outcome = check_as(sim, CHECK_REPAIR);
    assert_clean(sim);
    struct cost cost = {outcome.result.findings, outcome.result.losses,
                        assert_losses_listed(&subject->listing, sim, outcome.text)};
    assert_fit_for_use(sim);
    free(outcome.text);
    device_close(&sim->device);
    return cost;
}

static void an_inner_node_costs_nothing(void **state)
{
    (void)state;
    for (int crashed = 0; crashed < 2; crashed++) {
        struct subject subject = crashed ? subject_new(true) : subject_with_saves(true);
        assert_true(subject.inner.count > VERSIONS);
        for (size_t i = 0; i < subject.inner.count; i++) {
            struct cost cost = repair(&subject, with_flipped(&subject, subject.inner.at[i]));
            assert_true(cost.findings > 0);
            assert_int_equal(cost.losses + cost.paths, 0);
        }
        struct sim_device *sim = sim_device_copy(subject.sim);
        for (size_t i = 0; i < subject.inner.count; i++)
            flip_bit(sim, subject.inner.at[i], 1000);
        /* With its parent gone too, nothing shows that a ruined page was no leaf. */
        assert_int_equal(repair(&subject, sim).paths, 0);
        subject_free(&subject);
    }
}

static struct tree_path path_in_first_snapshot(struct fs *fs, struct key key,
                                               struct snapshot *first)
{
    struct tree_path path;
    assert_ok(snapshot_next(fs->store, 0, first));
    assert_ok(tree_descend(&(struct tree){fs->store, TREE_FILES, first->root}, key, &path));
    return path;
}

/* That another version points to the leaf does not show that this one can do without it. */
static void a_lost_leaf_under_a_lost_inner_node_is_a_loss(void **state)
{
    (void)state;
    struct subject subject = subject_new(false);
    struct sim_device *sim = sim_device_copy(subject.sim);
    struct fs *fs = specimen_open(&subject.sim->device, true);
    struct snapshot first;
    struct tree_path path =
        path_in_first_snapshot(fs, item_key(specimen_ino(fs, "wide/10"), ITEM_INODE, 0), &first);
    flip_bit(sim, path.step[0].ref.addr, 1000);
    flip_bit(sim, path.step[1].ref.addr, 1000);
    specimen_close(fs);
    struct outcome outcome = check_as(sim, CHECK_ONLY);
    assert_non_null(strstr(outcome.text, "tree first: LOSS"));
    free(outcome.text);
    repair(&subject, sim);
    subject_free(&subject);
}

/* What only redo puts into a page leaves on the disk whatever was there before. */
static void plant_stale_leaves(struct subject subject)
{
    struct sim_device *sim = sim_device_copy(subject.sim);
    struct fs *fs = specimen_open(&subject.sim->device, true);
    struct snapshot first;
    struct tree_path path = path_in_first_snapshot(fs, KEY_FIRST, &first);
    assert_true(fs->store->cache.dirty_count > 0);
    list_each (logged, &fs->store->cache.dirty, struct page, link) {
        uint8_t leaf[PAGE_BYTES];
        memcpy(leaf, path.step[0].page->bytes, PAGE_BYTES);
        node_stamp(leaf, subject.root.image_id, logged->addr, first.seq);
        sim_device_poke(sim, logged->addr, leaf);
    }
    flip_bit(sim, path.step[1].ref.addr, 1000);
    specimen_close(fs);
    assert_int_equal(repair(&subject, sim).paths, 0);
    subject_free(&subject);
}

static void a_stale_leaf_under_a_logged_page_is_not_taken(void **state)
{
    (void)state;
    plant_stale_leaves(subject_new(true));
}

static void a_stale_leaf_under_a_redone_mark_is_not_taken(void **state)
{
    (void)state;
    plant_stale_leaves(subject_with_history(true));
}

static struct sim_device *with_much_damage(const struct subject *subject, struct dice *dice)
{
    assert(subject->pages.at && subject->inner.at);
    struct sim_device *sim = sim_device_copy(subject->sim);
    for (uint64_t n = 1 + dice_below(dice, 6); n > 0; n--)
        flip_bit(sim, subject->pages.at[dice_below(dice, subject->pages.count)],
                 dice_below(dice, PAGE_BYTES * 8));
    if (dice_one_in(dice, 2))
        flip_bit(sim, subject->inner.at[dice_below(dice, subject->inner.count)], 999);
    if (dice_one_in(dice, 3))
        flip_bit(sim, subject->root.space.addr, 999);
    if (dice_one_in(dice, 4))
        flip_bit(sim, root_addr(subject->root.log_pages, dice_one_in(dice, 2)), 999);
    if (dice_one_in(dice, 5))
        sim_device_truncate(sim, subject->pages.at[dice_below(dice, subject->pages.count)]);
    return sim;
}

static void any_mix_of_damage_is_repaired_at_once(void **state)
{
    struct dice *dice = *state;
    struct subject subjects[] = {subject_new(true), subject_with_saves(true),
                                 subject_with_history(true), subject_with_named(true)};
    for (struct subject *subject = subjects; subject < subjects + COUNT_OF(subjects); subject++) {
        for (int i = 0; i < 30; i++)
            repair(subject, with_much_damage(subject, dice));
        subject_free(subject);
    }
}

struct cutter {
    struct sim_device *sim;
    struct dice *dice;
    const struct listing *repaired;
    uint64_t states;
};

static void assert_repairs_to(struct sim_device *sim, const struct listing *wanted)
{
    free(check_as(sim, CHECK_REPAIR).text);
    assert_clean(sim);
    struct listing found = listing_of(sim);
    assert_int_equal(found.facts.count, wanted->facts.count);
    for (size_t i = 0; i < found.facts.count; i++) {
        const struct fact *fact = &found.facts.at[i];
        assert_string_equal(fact->path, wanted->facts.at[i].path);
        /* A made-up inode has the time of the repair. */
        if (strstr(fact->path, ":wide/"))
            assert_int_equal(fact->hash, wanted->facts.at[i].hash);
    }
    array_free(&found.facts);
}

static void cut_power(void *context, enum sim_call call)
{
    (void)call;
    struct cutter *cutter = context;
    for (int cut = 0; cut < SIM_CUTS; cut++) {
        struct sim_device *sim = sim_device_cut(cutter->sim, cut, dice_next(cutter->dice));
        assert_repairs_to(sim, cutter->repaired);
        device_close(&sim->device);
        cutter->states++;
    }
}

static struct listing repaired_listing(struct sim_device *damaged)
{
    struct sim_device *sim = sim_device_copy(damaged);
    struct outcome outcome = check_as(sim, CHECK_REPAIR);
    assert_true(outcome.result.written && outcome.result.findings);
    struct listing listing = listing_of(sim);
    free(outcome.text);
    device_close(&sim->device);
    return listing;
}

static uint64_t cut_throughout(struct sim_device *sim, struct dice *dice)
{
    struct listing repaired = repaired_listing(sim);
    struct cutter cutter = {sim, dice, &repaired, 0};
    sim->observer = cut_power;
    sim->context = &cutter;
    free(check_as(sim, CHECK_REPAIR).text);
    array_free(&repaired.facts);
    device_close(&sim->device);
    return cutter.states;
}

static void a_power_cut_leaves_a_repair_to_finish(void **state)
{
    struct dice *dice = *state;
    struct subject subject = subject_new(true);
    assert(subject.pages.at);
    const struct root *root = &subject.root;
    const uint64_t victims[] = {
        root->files.addr,    root->meta.addr,
        root->space.addr,    1 + root->log_start % root->log_pages,
        subject.pages.at[0], subject.pages.at[subject.pages.count / 2],
    };
    uint64_t states = 0;
    for (size_t i = 0; i < COUNT_OF(victims); i++)
        states += cut_throughout(with_flipped(&subject, victims[i]), dice);
    struct sim_device *sim = sim_device_copy(subject.sim);
    sim_device_truncate(sim, subject.pages.at[subject.pages.count - 20]);
    states += cut_throughout(sim, dice);
    printf("%" PRIu64 " power cuts\n", states);
    assert_true(states > 300);
    subject_free(&subject);
}

static void a_power_cut_in_a_repair_spares_the_rescued_files(void **state)
{
    struct subject subject = subject_with_saves(true);
    const struct root *root = &subject.root;
    const uint64_t victims[] = {root->saves.addr, root->shares.addr};
    for (size_t i = 0; i < COUNT_OF(victims); i++) {
        struct sim_device *sim = with_flipped(&subject, victims[i]);
        struct listing repaired = repaired_listing(sim);
        assert_int_equal(repaired.facts.count, subject.listing.facts.count);
        array_free(&repaired.facts);
        assert_true(cut_throughout(sim, *state) > 20);
    }
    subject_free(&subject);
}

static void a_power_cut_in_a_repair_spares_entries_and_named_transactions(void **state)
{
    for (int named = 0; named < 2; named++) {
        struct subject subject = (named ? subject_with_named : subject_with_history)(false);
        struct sim_device *sim = with_flipped(&subject, subject.root.shares.addr);
        struct listing repaired = repaired_listing(sim);
        assert_int_equal(repaired.facts.count, subject.listing.facts.count);
        array_free(&repaired.facts);
        assert_true(cut_throughout(sim, *state) > 20);
        subject_free(&subject);
    }
}

static void a_failed_write_leaves_a_repair_to_finish(void **state)
{
    (void)state;
    struct subject subject = subject_new(true);
    struct sim_device *damaged = with_flipped(&subject, subject.root.files.addr);
    struct listing repaired = repaired_listing(damaged);
    for (enum sim_call call = SIM_WRITE; call <= SIM_RESERVE; call++) {
        uint64_t nth = 0;
        for (bool failed = true; failed;) {
            struct sim_device *sim = sim_device_copy(damaged);
            struct check_result result;
            struct problem problem;
            sim_device_fail(sim, call, ++nth, true);
            failed =
                check_image(&sim->device, &(struct check_options){CHECK_REPAIR}, &result, &problem);
            assert_int_equal(failed, !result.written);
            assert_true(failed || call == SIM_RESERVE || !sim->faults);
            sim_device_fail(sim, call, 0, false);
            assert_repairs_to(sim, &repaired);
            device_close(&sim->device);
        }
        assert_true(nth > 1);
    }
    array_free(&repaired.facts);
    device_close(&damaged->device);
    subject_free(&subject);
}

static void one_failed_read_loses_nothing(void **state)
{
    (void)state;
    struct subject subject = subject_new(true);
    struct sim_device *sim = with_flipped(&subject, subject.root.space.addr);
    uint64_t nth = 0;
    while (sim->faults == nth) {
        struct check_result result;
        struct problem problem;
        sim_device_fail(sim, SIM_READ, ++nth, false);
        assert_ok(check_image(&sim->device, &(struct check_options){0}, &result, &problem));
        assert_int_equal(result.losses, 0);
        assert_true(result.commits_redone >= 9);
    }
    assert_true(nth > subject.pages.count);
    device_close(&sim->device);
    subject_free(&subject);
}

static void a_full_image_can_be_repaired(void **state)
{
    (void)state;
    struct sim_device *sim = sim_device_new();
    struct fs *fs = specimen_format(&sim->device, 2 * MIB);
    uint64_t files[100];
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        char name[8];
        snprintf(name, sizeof(name), "%zu", i);
        files[i] = specimen_file(fs, ROOT_INO, name, 0);
    }
    specimen_snapshot(fs, "empty");
    int err = 0;
    for (size_t i = 0; !err && i < COUNT_OF(files); i++)
        err = specimen_write(fs, files[i], 5 * PAGE_BYTES, 0);
    assert_int_equal(err, -ENOSPC);
    specimen_close(fs);
    struct root_pair pair;
    struct problem problem;
    assert_ok(root_find(&sim->device, &pair, &problem));
    flip_bit(sim, pair.root[0].files.addr, 1000);
    for (uint64_t addr = 100; addr < 400; addr += 30)
        flip_bit(sim, addr, 1000);
    struct outcome outcome = check_as(sim, CHECK_REPAIR);
    assert_true(outcome.result.written && outcome.result.losses);
    assert_clean(sim);
    free(outcome.text);
    device_close(&sim->device);
}

int main(void)
{
    struct dice dice = {dice_seed(1)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_inner_node_costs_nothing),
        cmocka_unit_test(a_lost_leaf_under_a_lost_inner_node_is_a_loss),
        cmocka_unit_test(a_stale_leaf_under_a_logged_page_is_not_taken),
        cmocka_unit_test(a_stale_leaf_under_a_redone_mark_is_not_taken),
        cmocka_unit_test_prestate(any_mix_of_damage_is_repaired_at_once, &dice),
        cmocka_unit_test_prestate(a_power_cut_leaves_a_repair_to_finish, &dice),
        cmocka_unit_test_prestate(a_power_cut_in_a_repair_spares_the_rescued_files, &dice),
        cmocka_unit_test_prestate(a_power_cut_in_a_repair_spares_entries_and_named_transactions,
                                  &dice),
        cmocka_unit_test(a_failed_write_leaves_a_repair_to_finish),
        cmocka_unit_test(one_failed_read_loses_nothing),
        cmocka_unit_test(a_full_image_can_be_repaired),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
