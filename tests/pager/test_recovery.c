/* The log and the two roots. */
#include "tests/pager/rig.h"

static uint64_t next_record_addr(const struct store *store)
{
    return 1 + store->pending.record.position % store->root.log_pages;
}

static uint64_t newest_root_addr(const struct store *store)
{
    return root_addr(store->root.log_pages, store->root_slot);
}

static void put_durably(struct rig *rig, uint64_t first, uint64_t last)
{
    for (uint64_t i = first; i <= last; i++) {
        rig_put(rig, i, i);
        rig_sync(rig);
    }
}

static void expect_items_up_to(struct rig *rig, uint64_t last)
{
    for (uint64_t i = 1; i <= last + 10; i++)
        assert_int_equal(rig_get(&rig->store->files, i), i <= last ? i : 0);
}

static void commits_share_one_write_and_one_sync(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 64 * MIB);
    uint64_t writes = rig.sim->calls[SIM_WRITE];
    uint64_t syncs = rig.sim->calls[SIM_SYNC];
    for (uint64_t i = 1; i <= 5; i++)
        rig_write(&rig, i, 0, 1, i);
    for (uint64_t seq = 1; seq <= 5; seq++)
        assert_ok(store_sync(rig.store, seq));
    assert_int_equal(rig.sim->calls[SIM_WRITE] - writes, 1);
    assert_int_equal(rig.sim->calls[SIM_SYNC] - syncs, 1);
    rig_cut_power(&rig);
    assert_ok(rig_open(&rig));
    assert_int_equal(rig.store->recovery.commits, 5);
    assert_int_equal(rig_read(&rig.store->files, 5, 0), 5);
    rig_end(&rig);
}

/* Records of three pages meet the end of a ring of sixteen at every offset. */
static void log_wraps_and_either_root_is_enough(void **state)
{
    (void)state;
    for (uint64_t commits = 1; commits <= 80; commits++) {
        struct rig rig;
        rig_start(&rig, MIB);
        for (uint64_t i = 1; i <= commits; i++) {
            if (checkpoint_is_due(rig.store))
                assert_ok(checkpoint_run(rig.store, CHECKPOINT_FLIP));
            rig_write(&rig, 1, 0, 2, i);
            rig_sync(&rig);
        }
        uint64_t newest = newest_root_addr(rig.store);
        assert_true(rig.store->counters.records == commits);
        rig_cut_power(&rig);
        if (commits % 3)
            rig_flip_bit(&rig, commits % 3 == 1 ? newest : LOG_PAGES_MIN + 1 - newest, 100);
        assert_ok(rig_open(&rig));
        assert_int_equal(rig_read(&rig.store->files, 1, 1), commits);
        rig_audit(&rig);
        rig_end(&rig);
    }
}

static void full_log_turns_a_sync_into_a_checkpoint(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, MIB);
    put_durably(&rig, 1, 100);
    assert_true(rig.store->counters.checkpoints > 100 / (LOG_PAGES_MIN + 1));
    rig_cut_power(&rig);
    assert_ok(rig_open(&rig));
    expect_items_up_to(&rig, 100);
    rig_end(&rig);
}

static void commit_too_big_for_the_log_reaches_both_roots(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, MIB);
    rig_write(&rig, 1, 0, MAP_PAGES, 7);
    rig_sync(&rig);
    assert_int_equal(rig.store->counters.records, 0);
    uint64_t newest = newest_root_addr(rig.store);
    rig_cut_power(&rig);
    rig_flip_bit(&rig, newest, 0);
    assert_ok(rig_open(&rig));
    assert_int_equal(rig_read(&rig.store->files, 1, 63), 7);
    rig_end(&rig);
}

static void damaged_allocation_map_falls_back_to_the_older_root(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 4 * MIB);
    put_durably(&rig, 1, 3);
    assert_ok(checkpoint_run(rig.store, CHECKPOINT_FLIP));
    put_durably(&rig, 4, 6);
    uint64_t index = rig.store->root.space.addr;
    rig_cut_power(&rig);
    rig_flip_bit(&rig, index, 0);
    assert_ok(rig_open(&rig));
    assert_true(rig.store->recovery.used_older_root);
    expect_items_up_to(&rig, 6);
    rig_audit(&rig);
    rig_end(&rig);
}

static void damage_in_mid_log_is_reported_as_lost_commits(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 4 * MIB);
    put_durably(&rig, 1, 2);
    uint64_t third = next_record_addr(rig.store);
    put_durably(&rig, 3, 6);
    rig_cut_power(&rig);
    rig_flip_bit(&rig, third, LOG_HEADER_BYTES + 10);
    assert_int_equal(rig_open(&rig), -EUCLEAN);
    assert_non_null(strstr(rig.problem.text, "4 commits"));
    rig.options.read_only = true;
    assert_ok(rig_open(&rig));
    assert_int_equal(rig.store->recovery.lost_commits, 4);
    expect_items_up_to(&rig, 2);
    assert_int_equal(rig.sim->calls[SIM_WRITE], 0);
    rig_end(&rig);
}

static void record_without_its_data_is_no_commit_and_never_returns(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 64 * MIB);
    put_durably(&rig, 1, 2);
    rig_write(&rig, 1, 0, 32, 9);
    uint64_t data = rig.store->space.cursor - 1;
    rig_sync(&rig);
    rig_cut_power(&rig);
    rig_flip_bit(&rig, data, 0);
    for (int attempt = 0; attempt < 2; attempt++) {
        assert_ok(rig_open(&rig));
        expect_items_up_to(&rig, 2);
        assert_int_equal(rig_read(&rig.store->files, 1, 0), 0);
        rig_cut_power(&rig);
        rig_flip_bit(&rig, data, 0);
    }
    rig_end(&rig);
}

static void failed_sync_is_never_retried(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 4 * MIB);
    put_durably(&rig, 1, 2);
    rig_put(&rig, 3, 3);
    sim_device_fail(rig.sim, SIM_SYNC, 1, false);
    assert_int_equal(store_sync(rig.store, 3), -EIO);
    uint64_t calls = rig.sim->calls[SIM_WRITE] + rig.sim->calls[SIM_SYNC];
    assert_int_equal(store_sync(rig.store, 3), -EIO);
    assert_int_equal(checkpoint_run(rig.store, CHECKPOINT_LAST), -EIO);
    assert_int_equal(store_room(rig.store, 1, ROOM_TO_GROW), -EROFS);
    assert_int_equal(rig.sim->calls[SIM_WRITE] + rig.sim->calls[SIM_SYNC], calls);
    assert_ok(store_sync(rig.store, 2));
    expect_items_up_to(&rig, 3);
    rig_end(&rig);
}

static void mounting_reads_the_log_and_not_the_tree(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 16 * MIB);
    for (uint64_t i = 1; i <= 40000; i++)
        rig_put(&rig, i, i);
    assert_ok(checkpoint_run(rig.store, CHECKPOINT_SETTLE));
    put_durably(&rig, 40001, 40005);
    rig_cut_power(&rig);
    assert_ok(rig_open(&rig));
    assert_true(rig.store->files.nodes > 1000);
    assert_in_range(rig.sim->calls[SIM_READ], 0, rig.store->root.log_pages + 30);
    rig_end(&rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(commits_share_one_write_and_one_sync),
        cmocka_unit_test(log_wraps_and_either_root_is_enough),
        cmocka_unit_test(full_log_turns_a_sync_into_a_checkpoint),
        cmocka_unit_test(commit_too_big_for_the_log_reaches_both_roots),
        cmocka_unit_test(damaged_allocation_map_falls_back_to_the_older_root),
        cmocka_unit_test(damage_in_mid_log_is_reported_as_lost_commits),
        cmocka_unit_test(record_without_its_data_is_no_commit_and_never_returns),
        cmocka_unit_test(failed_sync_is_never_retried),
        cmocka_unit_test(mounting_reads_the_log_and_not_the_tree),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
