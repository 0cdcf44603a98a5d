/* Versions and stamps must go while other transactions are open. The argument says how many. */
#include <malloc.h>

#include "pager/checkpoint.h"
#include "tests/txn/rig.h"

#define LANES 4
#define CHECKPOINT_EVERY 500

/* Claims a resource that nobody has used before, and replaces the page of its lane. */
static void renew(struct rig *rig, uint64_t number)
{
    static const enum rig_kind kinds[LANES] = {RIG_SERIALIZABLE, RIG_OPTIMISTIC, RIG_SERIALIZABLE,
                                               RIG_READ_ONLY};
    int lane = (int)(number % LANES);
    if (rig->txn[lane])
        assert_int_equal(txn_commit(rig->txn[lane]), 0);
    rig_begin(rig, lane, kinds[lane]);
    if (kinds[lane] == RIG_READ_ONLY)
        return;
    struct txn *txn = rig->txn[lane];
    struct resource fresh = {{3, number}, NULL};
    struct key map = {MAP_KEY_TAG, (uint64_t)lane};
    uint8_t page[PAGE_BYTES] = {1};
    assert_int_equal(store_room(rig->store, 1, ROOM_TO_GROW), 0);
    assert_int_equal(txn_access(txn, &fresh, 1, ACCESS_WRITE), 0);
    assert_int_equal(workspace_write(&txn->workspace, map, 0, 1, page), 0);
}

struct peaks {
    uint64_t heap, image, stamps;
};

static struct peaks run(struct rig *rig, uint64_t first, uint64_t count)
{
    struct peaks peaks = {0};
    for (uint64_t number = first; number < first + count; number++) {
        renew(rig, number);
        uint64_t stamps = rig->manager.times.table.count + rig->manager.versions.table.count;
        peaks.stamps = MAX(peaks.stamps, stamps);
        if (number % CHECKPOINT_EVERY)
            continue;
        uint64_t size;
        uint64_t room;
        assert_int_equal(rig->device->ops->measure(rig->device, &size, &room), 0);
        peaks.image = MAX(peaks.image, size);
        peaks.heap = MAX(peaks.heap, mallinfo2().uordblks);
        assert_int_equal(checkpoint_run(rig->store, CHECKPOINT_FLIP), 0);
    }
    print_message("peaks: heap %" PRIu64 ", image %" PRIu64 ", stamps %" PRIu64 "\n", peaks.heap,
                  peaks.image, peaks.stamps);
    return peaks;
}

static void nothing_builds_up_under_any_scheduler(void **state)
{
    uint64_t half = *(const uint64_t *)*state / 2;
    for (int scheduling = SCHEDULING_2PL; scheduling <= SCHEDULING_MVTO; scheduling++) {
        void *rig = NULL;
        assert_int_equal(rig_setup(&rig), 0);
        rig_reset(rig, scheduling, DEADLOCK_DETECT);
        struct peaks early = run(rig, 0, half);
        struct peaks late = run(rig, half, half);
        assert_in_range(late.stamps, 1, 3000);
        assert_in_range(late.heap, 0, early.heap + 128 * KIB);
        assert_in_range(late.image, 1, early.image);
        rig_teardown(&rig);
    }
}

int main(int argc, char **argv)
{
    uint64_t transactions = argc > 1 ? strtoull(argv[1], NULL, 10) : 12000;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(nothing_builds_up_under_any_scheduler, &transactions),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
