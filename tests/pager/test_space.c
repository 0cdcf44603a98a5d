/* The allocator, and what it asks of the host. */
#include "tests/pager/rig.h"

#define FIRST 18
#define CAPACITY (2 * GROUP_PAGES + 1000)

struct ledger {
    struct space space;
    ARRAY(struct extent) held;
    bool busy[CAPACITY];
    uint64_t pages;
};

static void take(struct ledger *ledger, uint64_t wanted)
{
    struct extent extent;
    int err = space_allocate(&ledger->space, wanted, &extent);
    bool full = ledger->pages + ledger->space.releasing.count == CAPACITY - FIRST;
    assert_int_equal(err, full ? -ENOSPC : 0);
    if (err)
        return;
    assert_in_range(extent.count, 1, wanted);
    assert_in_range(extent.addr, FIRST, CAPACITY - extent.count);
    for (uint64_t i = 0; i < extent.count; i++) {
        assert_false(ledger->busy[extent.addr + i]);
        ledger->busy[extent.addr + i] = true;
    }
    ledger->pages += extent.count;
    assert_ok(array_push(&ledger->held, extent));
}

static void give(struct ledger *ledger, size_t index)
{
    struct extent extent = ledger->held.at[index];
    ledger->held.at[index] = ledger->held.at[--ledger->held.count];
    memset(ledger->busy + extent.addr, 0, extent.count);
    ledger->pages -= extent.count;
    space_free(&ledger->space, extent);
}

static void release_unused(struct ledger *ledger)
{
    struct space *space = &ledger->space;
    for (uint64_t below = space->length; space_pick_release(space, 0, below);) {
        struct extent unused = space->releasing;
        take(ledger, 100); /* as another thread may, while the host is busy releasing */
        for (uint64_t i = 0; i < unused.count; i++)
            assert_false(ledger->busy[unused.addr + i]);
        space->device->ops->release(space->device, unused.addr * PAGE_BYTES,
                                    unused.count * PAGE_BYTES);
        space_released(space);
        below = unused.addr;
    }
}

static void every_page_is_handed_out_once_and_has_room_on_the_host(void **state)
{
    struct dice dice = *(struct dice *)*state;
    struct sim_device *sim = sim_device_new();
    struct ledger ledger = {0};
    space_init(&ledger.space, &sim->device, FIRST, CAPACITY, FIRST);
    const uint8_t page[PAGE_BYTES] = {0};
    bool was_full = false;
    for (unsigned step = 1; step <= 24000; step++) {
        bool growing = step / 4000 % 2 == 0;
        if (ledger.held.count && dice_one_in(&dice, 8) == growing)
            give(&ledger, dice_below(&dice, ledger.held.count));
        else
            take(&ledger, 1 + dice_below(&dice, 150));
        if (step % 1000 == 0)
            release_unused(&ledger);
        if (step % 10 == 0 && ledger.held.count)
            assert_ok(
                device_write(&sim->device, ledger.held.at[ledger.held.count - 1].addr, 1, page));
        assert_int_equal(ledger.space.busy, ledger.pages);
        was_full |= ledger.pages == CAPACITY - FIRST;
    }
    assert_true(was_full && sim->calls[SIM_RELEASE] > 0);
    assert_int_equal(sim->unreserved, 0);
    array_free(&ledger.held);
    space_destroy(&ledger.space);
    device_close(&sim->device);
}

static void wrong_claims_are_refused(void **state)
{
    (void)state;
    struct space space;
    space_init(&space, NULL, FIRST, 1000, 500);
    assert_ok(space_claim(&space, (struct extent){100, 70}));
    const struct extent wrong[] = {{169, 2}, {90, 11}, {FIRST - 1, 2}, {499, 2}, {200, UINT64_MAX}};
    for (size_t i = 0; i < COUNT_OF(wrong); i++) {
        assert_int_equal(space_claim(&space, wrong[i]), -EUCLEAN);
        assert_int_equal(space_set_live(&space, wrong[i], true), -EUCLEAN);
    }
    assert_int_equal(space_set_live(&space, (struct extent){100, 1}, false), -EUCLEAN);
    assert_int_equal(space.busy, 70);
    assert_int_equal(space.live, 0);
    space_destroy(&space);
}

static void live_bits_of_many_groups_survive_reopening(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 512 * MIB);
    for (uint64_t object = 1; object <= 3; object++) {
        struct extent gap;
        assert_ok(space_ensure(&rig.store->space, GROUP_PAGES));
        assert_ok(space_allocate(&rig.store->space, GROUP_PAGES - 30, &gap));
        rig_write(&rig, object, 0, MAP_PAGES, object);
    }
    assert_true(rig.store->space.groups.count >= 3);
    rig_close(&rig);
    assert_ok(rig_open(&rig));
    rig_audit(&rig);
    assert_int_equal(rig.store->space.live, 3 * MAP_PAGES + 1);
    rig_end(&rig);
}

static void overwriting_does_not_grow_the_image(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 1024 * MIB);
    uint64_t halfway = 0;
    for (uint64_t i = 1; i <= 10000; i++) {
        rig_write(&rig, 1, 0, 2, i);
        if (checkpoint_is_due(rig.store))
            assert_ok(checkpoint_run(rig.store, CHECKPOINT_FLIP));
        if (i == 5000)
            halfway = sim_device_pages(rig.sim);
    }
    assert_int_equal(sim_device_pages(rig.sim), halfway);
    rig_end(&rig);
}

static void freed_space_goes_back_to_the_host(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 32 * MIB);
    uint64_t empty = rig.sim->allocated;
    for (uint64_t object = 1; object <= 50; object++)
        rig_write(&rig, object, 0, MAP_PAGES, object);
    for (uint64_t object = 1; object < 50; object++)
        rig_punch(&rig, object, 0, MAP_PAGES);
    assert_ok(checkpoint_run(rig.store, CHECKPOINT_IDLE));
    assert_in_range(rig.sim->allocated, 0, empty + 8 * SEGMENT_PAGES);
    assert_int_equal(rig_read(&rig.store->files, 50, 63), 50);
    rig_end(&rig);
}

static void full_host_refuses_early_and_still_recovers(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, 32 * MIB);
    rig.sim->host_pages = rig.sim->allocated + 500;
    uint64_t objects = 0;
    while (!store_room(rig.store, 20, ROOM_TO_GROW)) {
        objects++;
        rig_write(&rig, objects, 0, 10, objects);
        rig_sync(&rig);
    }
    assert_in_range(objects, 30, 80);
    rig_cut_power(&rig);
    assert_ok(rig_open(&rig));
    for (uint64_t object = 1; object <= objects; object++)
        assert_int_equal(rig_read(&rig.store->files, object, 9), object);
    assert_ok(store_room(rig.store, 1, ROOM_TO_SHRINK));
    rig_end(&rig);
}

static void room_beyond_many_holes_is_found_on_a_full_host_and_sought_once(void **state)
{
    (void)state;
    const uint64_t holes = 5000;
    const uint64_t length = (holes + 1) * SEGMENT_PAGES;
    struct sim_device *sim = sim_device_new();
    assert_ok(sim->device.ops->reserve(&sim->device, holes * DEVICE_GRAIN, DEVICE_GRAIN));
    sim->host_pages = sim->allocated;
    struct space space;
    space_init(&space, &sim->device, FIRST, 2 * length, length);
    assert_ok(space_ensure(&space, SEGMENT_PAGES));

    uint64_t asked = sim->calls[SIM_RESERVE];
    assert_int_equal(space_ensure(&space, SEGMENT_PAGES + 1), -ENOSPC);
    assert_in_range(sim->calls[SIM_RESERVE] - asked, 1, 2);
    sim->host_pages += space_shortfall(&space, 3 * SEGMENT_PAGES);
    assert_ok(space_ensure(&space, 3 * SEGMENT_PAGES));
    space_destroy(&space);
    device_close(&sim->device);
}

static void what_an_earlier_mount_left_unused_goes_back_but_for_what_is_kept(void **state)
{
    (void)state;
    const uint64_t length = GROUP_PAGES + 10 * SEGMENT_PAGES;
    struct sim_device *sim = sim_device_new();
    assert_ok(sim->device.ops->reserve(&sim->device, 0, length * PAGE_BYTES));
    struct space space;
    space_init(&space, &sim->device, FIRST, CAPACITY, length);
    assert_ok(space_claim(&space, (struct extent){100 * SEGMENT_PAGES + 5, 1}));
    for (uint64_t below = length; space_pick_release(&space, 2 * SEGMENT_PAGES, below);) {
        below = space.releasing.addr;
        sim->device.ops->release(&sim->device, below * PAGE_BYTES,
                                 space.releasing.count * PAGE_BYTES);
        space_released(&space);
    }
    /* Three segments hold two segments' worth after FIRST, and one holds the busy page. */
    assert_int_equal(sim->allocated, 4 * SEGMENT_PAGES);
    assert_true(space.available >= 2 * SEGMENT_PAGES);
    space_destroy(&space);
    device_close(&sim->device);
}

int main(void)
{
    struct dice dice = {dice_seed(1)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(every_page_is_handed_out_once_and_has_room_on_the_host, &dice),
        cmocka_unit_test(wrong_claims_are_refused),
        cmocka_unit_test(live_bits_of_many_groups_survive_reopening),
        cmocka_unit_test(overwriting_does_not_grow_the_image),
        cmocka_unit_test(freed_space_goes_back_to_the_host),
        cmocka_unit_test(full_host_refuses_early_and_still_recovers),
        cmocka_unit_test(room_beyond_many_holes_is_found_on_a_full_host_and_sought_once),
        cmocka_unit_test(what_an_earlier_mount_left_unused_goes_back_but_for_what_is_kept),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
