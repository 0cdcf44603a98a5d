/* Which pages snapshots keep, against a walk of everything they reach. */
#include "pager/deaths.h"
#include "tests/pager/rig.h"

#define OBJECTS 6
#define ITEMS 600
#define SNAPSHOTS 8
#define IMAGE_PAGES (64 * MIB / PAGE_BYTES)

struct contents {
    uint64_t item[ITEMS];
    uint64_t page[OBJECTS][MAP_PAGES];
};

struct kept {
    bool exists;
    struct snapshot snapshot;
    struct contents contents;
};

static void expect(const struct tree *tree, const struct contents *contents)
{
    for (uint64_t i = 0; i < ITEMS; i++)
        assert_int_equal(rig_get(tree, i), contents->item[i]);
    for (unsigned object = 0; object < OBJECTS; object++)
        for (unsigned slot = 0; slot < MAP_PAGES; slot++)
            assert_int_equal(rig_read(tree, object, slot), contents->page[object][slot]);
}

static void change(struct rig *rig, struct contents *now, struct dice *dice)
{
    uint64_t tag = dice_one_in(dice, 4) ? 0 : rig->store->seq + 1;
    uint64_t object = dice_below(dice, OBJECTS);
    unsigned first = (unsigned)dice_below(dice, MAP_PAGES);
    unsigned count = 1 + (unsigned)dice_below(dice, MIN(20, MAP_PAGES - first));
    if (tag)
        rig_write(rig, object, first, count, tag);
    else
        rig_punch(rig, object, first, count);
    for (unsigned i = 0; i < count; i++)
        now->page[object][first + i] = tag;
    uint64_t item = dice_below(dice, ITEMS);
    rig_put(rig, item, now->item[item] = rig->store->seq);
}

/* Counts the pages that only `which` reaches, and finds the snapshot before it. */
static uint64_t count_own(struct rig *rig, const struct snapshot *which, uint64_t *previous)
{
    uint16_t own[IMAGE_PAGES] = {0};
    uint16_t others[IMAGE_PAGES] = {0};
    rig_mark(&rig->store->files, others);
    struct snapshot snapshot = {0};
    for (*previous = 0; !snapshot_next(rig->store, snapshot.seq, &snapshot);) {
        struct tree tree = {rig->store, TREE_FILES, snapshot.root};
        rig_mark(&tree, snapshot.seq == which->seq ? own : others);
        if (snapshot.seq < which->seq)
            *previous = snapshot.seq;
    }
    uint64_t pages = 0;
    for (size_t addr = 0; addr < IMAGE_PAGES; addr++)
        pages += own[addr] && !others[addr];
    return pages;
}

/* A reader has the snapshot open throughout, and it must outlast the reuse of free pages. */
static void check_and_delete(struct rig *rig, struct kept *kept, struct contents *now,
                             struct dice *dice)
{
    rig_audit(rig);
    uint64_t previous;
    uint64_t said;
    uint64_t own = count_own(rig, &kept->snapshot, &previous);
    assert_ok(deaths_count_own(rig->store, kept->snapshot.seq, &said));
    assert_int_equal(said, own);

    struct pin reader;
    pin_version(rig->store, &reader, kept->snapshot.root, kept->snapshot.seq);
    assert_ok(snapshot_delete(rig->store, kept->snapshot.name));
    assert_int_equal(reclaim_pinned_pages(&rig->store->reclaim), own);
    rig_audit(rig);
    rig->store->space.cursor = 0;
    change(rig, now, dice);
    expect(&reader.tree, &kept->contents);
    pin_release(&reader);
}

static void deleting_in_any_order_frees_exactly_what_nothing_else_needs(void **state)
{
    struct dice dice = *(struct dice *)*state;
    struct rig rig;
    rig_start(&rig, IMAGE_PAGES * PAGE_BYTES);
    struct contents now = {0};
    struct kept all[SNAPSHOTS] = {0};
    for (unsigned round = 0; round < 200; round++) {
        for (uint64_t n = dice_below(&dice, 12); n > 0; n--)
            change(&rig, &now, &dice);
        if (dice_one_in(&dice, 5)) {
            rig_sync(&rig);
            rig_cut_power(&rig);
            assert_ok(rig_open(&rig));
        }
        struct kept *kept = &all[dice_below(&dice, SNAPSHOTS)];
        if (kept->exists) {
            check_and_delete(&rig, kept, &now, &dice);
        } else {
            *kept = (struct kept){.contents = now};
            snprintf(kept->snapshot.name, sizeof(kept->snapshot.name), "%u", round);
            assert_ok(snapshot_create(rig.store, &kept->snapshot));
        }
        kept->exists = !kept->exists;
        if (dice_one_in(&dice, 2))
            rig_sync(&rig);
    }
    for (size_t i = 0; i < SNAPSHOTS; i++)
        if (all[i].exists)
            check_and_delete(&rig, &all[i], &now, &dice);
    rig_audit(&rig);
    assert_true(tree_is_empty(&rig.store->meta));
    expect(&rig.store->files, &now);
    rig_end(&rig);
}

static void bad_and_repeated_names_are_refused(void **state)
{
    (void)state;
    struct rig rig;
    rig_start(&rig, MIB);
    struct snapshot bad[] = {{.name = ""}, {.name = "."}, {.name = ".."}, {.name = "a/b"}};
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_int_equal(snapshot_create(rig.store, &bad[i]), -EINVAL);
    assert_ok(snapshot_create(rig.store, &(struct snapshot){.name = "a"}));
    assert_int_equal(snapshot_create(rig.store, &(struct snapshot){.name = "a"}), -EEXIST);
    assert_int_equal(snapshot_delete(rig.store, "b"), -ENOENT);
    rig_end(&rig);
}

int main(void)
{
    struct dice dice = {dice_seed(1)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(deleting_in_any_order_frees_exactly_what_nothing_else_needs,
                                  &dice),
        cmocka_unit_test(bad_and_repeated_names_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
