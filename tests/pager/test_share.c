/* Pages with several owners, against a count of who has what. */
#include "pager/data.h"
#include "pager/share.h"
#include "tests/pager/rig.h"

#define OBJECTS 4
#define OWNERS 40

/* Somebody besides the files tree who has a run of pages. */
struct owner {
    struct extent run;
    struct page_ref page[MAP_PAGES];
};

static void take_share(struct rig *rig, struct owner *owner, uint64_t object)
{
    struct item item;
    struct page_map map;
    assert_ok(tree_get(&rig->store->files, (struct key){object << 8 | MAP_KEY_TAG, 0}, &item));
    struct reader r = reader_on(item.value, item.size);
    assert_ok(map_decode(&r, &map));
    uint64_t slots = map.present;
    unsigned first = map_take_run(&map, &slots, &owner->run);
    memcpy(owner->page, &map.page[first], owner->run.count * sizeof(*owner->page));
    commit_begin(rig->store);
    commit_bypass_log(rig->store);
    assert_ok(commit_end(rig->store, share_add(rig->store, owner->run)));
}

static void let_go(struct rig *rig, struct owner *owner)
{
    struct store *store = rig->store;
    uint8_t page[PAGE_BYTES];
    for (size_t i = 0; i < owner->run.count; i++) {
        assert_true(space_is_live(&store->space, owner->page[i].addr));
        assert_ok(data_read(store, &owner->page[i], 1, page));
    }
    commit_begin(store);
    commit_bypass_log(store);
    reclaim_release(store, (struct dead_extent){owner->run, owner->page[0].birth, store->seq});
    assert_ok(commit_end(store, 0));
    owner->run.count = 0;
}

static void crash(struct rig *rig)
{
    rig_sync(rig);
    rig_cut_power(rig);
    assert_ok(rig_open(rig));
}

static void the_last_owner_frees_a_page_across_crashes_and_snapshots(void **state)
{
    struct dice *dice = *state;
    struct rig rig;
    struct owner owners[OWNERS] = {0};
    rig_start(&rig, 64 * MIB);
    for (uint64_t object = 0; object < OBJECTS; object++)
        rig_write(&rig, object, 0, MAP_PAGES, 1);
    for (unsigned step = 0; step < 1500; step++) {
        struct owner *owner = &owners[dice_below(dice, OWNERS)];
        uint64_t object = dice_below(dice, OBJECTS);
        unsigned first = (unsigned)dice_below(dice, MAP_PAGES);
        if (dice_one_in(dice, 3))
            rig_write(&rig, object, first, 1 + (unsigned)dice_below(dice, MAP_PAGES - first), 2);
        else if (owner->run.count)
            let_go(&rig, owner);
        else
            take_share(&rig, owner, object);
        if (dice_one_in(dice, 40) && snapshot_delete(rig.store, "s"))
            assert_ok(snapshot_create(rig.store, &(struct snapshot){.name = "s"}));
        if (dice_one_in(dice, 10))
            rig_sync(&rig);
        if (dice_one_in(dice, 25))
            crash(&rig);
    }
    for (struct owner *owner = owners; owner < owners + OWNERS; owner++)
        if (owner->run.count)
            let_go(&rig, owner);
    assert_true(tree_is_empty(&rig.store->shares));
    rig_audit(&rig);
    rig_end(&rig);
}

static void redo_lowers_the_counts(void **state)
{
    (void)state;
    struct rig rig;
    struct owner owner;
    uint64_t total;
    rig_start(&rig, 64 * MIB);
    rig_write(&rig, 0, 0, 10, 1);
    take_share(&rig, &owner, 0);
    rig_sync(&rig);
    rig_punch(&rig, 0, 0, 4);
    crash(&rig);
    assert_int_equal(rig.store->recovery.commits, 1);
    assert_ok(share_total(rig.store, &total));
    assert_int_equal(total, 6);
    let_go(&rig, &owner);
    rig_audit(&rig);
    rig_end(&rig);
}

static void a_pin_keeps_what_the_last_owner_lets_go(void **state)
{
    (void)state;
    struct rig rig;
    struct owner owner;
    struct pin pin;
    rig_start(&rig, 64 * MIB);
    rig_write(&rig, 0, 0, 10, 1);
    assert_ok(pin_newest(rig.store, &pin));
    take_share(&rig, &owner, 0);
    rig_punch(&rig, 0, 0, 10);
    uint64_t held = pin_held_pages(&pin);
    let_go(&rig, &owner);
    assert_int_equal(pin_held_pages(&pin), held + 10);
    pin_release(&pin);
    rig_audit(&rig);
    rig_end(&rig);
}

static void counts_that_cannot_be_read_free_nothing(void **state)
{
    (void)state;
    struct rig rig;
    struct owner owner;
    rig_start(&rig, 64 * MIB);
    rig_write(&rig, 0, 0, 10, 1);
    take_share(&rig, &owner, 0);
    rig_sync(&rig);
    uint64_t node = rig.store->shares.root.addr;
    rig_close(&rig);
    rig_flip_bit(&rig, node, 100);
    assert_ok(rig_open(&rig));
    rig_punch(&rig, 0, 0, 10);
    crash(&rig);
    assert_true(space_is_live(&rig.store->space, owner.run.addr));
    rig_end(&rig);
}

int main(void)
{
    struct dice dice = {dice_seed(1)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(the_last_owner_frees_a_page_across_crashes_and_snapshots, &dice),
        cmocka_unit_test(redo_lowers_the_counts),
        cmocka_unit_test(a_pin_keeps_what_the_last_owner_lets_go),
        cmocka_unit_test(counts_that_cannot_be_read_free_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
