/* The trees, against an array. The cache is far smaller than they are, so they spill. */
#include "tests/pager/rig.h"

#define KEYS 4000
#define PINS 4

struct model {
    uint64_t tag[KEYS]; /* 0 for an absent key */
};

struct old_version {
    struct pin pin;
    struct model model;
    bool held;
};

static int next_difference(const struct tree *a, const struct tree *b, struct key from,
                           struct key *key)
{
    uint64_t steps = UINT64_MAX;
    *key = from;
    return tree_seek_difference(a, b, key, &steps);
}

static struct key key_of(size_t index)
{
    return (struct key){(index / 50 + 1) << 8, index % 50 * (UINT64_MAX / 49)};
}

/* Mostly small, but with enough of the largest to make splits awkward. */
static void value_of(uint64_t tag, struct item *item)
{
    struct dice dice = {tag};
    const size_t limits[] = {40, 40, 400, VALUE_MAX};
    item->size = dice_one_in(&dice, 6) ? VALUE_MAX - dice_below(&dice, 3)
                                       : dice_below(&dice, limits[dice_below(&dice, 4)]);
    dice_fill(&dice, item->value, item->size);
}

static bool same_value(uint64_t tag, const struct item *item)
{
    struct item expected;
    value_of(tag, &expected);
    return item->size == expected.size && !memcmp(item->value, expected.value, item->size);
}

static void check_tree(const struct tree *tree, const struct model *model)
{
    struct item item;
    struct key from = KEY_FIRST;
    for (size_t i = 0; i < KEYS; i++) {
        if (!model->tag[i]) {
            assert_int_equal(tree_get(tree, key_of(i), &item), -ENOENT);
            continue;
        }
        assert_ok(tree_seek(tree, from, KEY_LAST, &item));
        assert_true(key_equal(item.key, key_of(i)) && same_value(model->tag[i], &item));
        from = key_next(item.key);
    }
    assert_int_equal(tree_seek(tree, from, KEY_LAST, &item), -ENOENT);
}

static bool differ(uint64_t a, uint64_t b)
{
    if (a == b || !a || !b)
        return a != b;
    struct item item;
    value_of(a, &item);
    return !same_value(b, &item);
}

static void check_differences(const struct old_version *old, const struct tree *tree,
                              const struct model *model)
{
    struct key key;
    struct key from = KEY_FIRST;
    for (size_t i = 0; i < KEYS; i++) {
        if (!differ(old->model.tag[i], model->tag[i]))
            continue;
        assert_ok(next_difference(&old->pin.tree, tree, from, &key));
        assert_true(key_equal(key, key_of(i)));
        from = key_next(key);
    }
    assert_int_equal(next_difference(tree, &old->pin.tree, from, &key), -ENOENT);
}

static void change(struct tree *tree, struct model *model, size_t index, uint64_t tag)
{
    struct item item = {key_of(index)};
    value_of(tag, &item);
    if (tree->kind == TREE_SCRATCH)
        assert_ok(tag ? tree_put(tree, item.key, item.value, item.size)
                      : tree_delete(tree, item.key));
    else
        assert_ok(tag ? commit_put(tree->store, item.key, item.value, item.size)
                      : commit_delete(tree->store, item.key));
    model->tag[index] = tag;
}

/* Rising, falling or scattered keys; `fill` tenths of the changes are puts. */
static void change_many(struct tree *tree, struct model *model, struct dice *dice, uint64_t fill)
{
    const size_t strides[] = {1, KEYS - 1, 1 + dice_below(dice, KEYS)};
    size_t stride = strides[dice_below(dice, 3)];
    size_t index = dice_below(dice, KEYS);
    for (uint64_t n = dice_below(dice, dice_one_in(dice, 3) ? KEYS : 30); n > 0; n--) {
        change(tree, model, index, dice_below(dice, 10) < fill ? dice_next(dice) | 1 : 0);
        index = (index + stride) % KEYS;
    }
}

static void let_go(struct old_version *version, const struct tree *tree, const struct model *model)
{
    if (!version->held)
        return;
    check_tree(&version->pin.tree, &version->model);
    check_differences(version, tree, model);
    pin_release(&version->pin);
    version->held = false;
}

static void committed_tree_and_its_pins_match_the_model(void **state)
{
    struct dice dice = *(struct dice *)*state;
    struct rig rig;
    rig_start(&rig, 64 * MIB);
    struct model model = {0};
    struct old_version versions[PINS] = {0};
    for (unsigned round = 1; round <= 120; round++) {
        struct store *store = rig.store;
        commit_begin(store);
        change_many(&store->files, &model, &dice, round / 20 % 2 ? 1 : 9);
        assert_ok(commit_end(store, 0));

        struct old_version *version = &versions[dice_below(&dice, PINS)];
        let_go(version, &store->files, &model);
        version->held = dice_one_in(&dice, 2);
        version->model = model;
        if (version->held)
            assert_ok(pin_newest(store, &version->pin));
        if (dice_one_in(&dice, 4))
            assert_ok(checkpoint_run(store, CHECKPOINT_FLIP));
        if (round % 30)
            continue;
        rig_audit(&rig);
        for (size_t i = 0; i < PINS; i++)
            let_go(&versions[i], &store->files, &model);
        rig_audit(&rig);
        rig_cut_power(&rig);
        assert_ok(rig_open(&rig));
        check_tree(&rig.store->files, &model);
    }
    rig_end(&rig);
}

static void scratch_tree_spills_and_gives_everything_back(void **state)
{
    struct dice dice = *(struct dice *)*state;
    struct rig rig;
    rig_start(&rig, 64 * MIB);
    const struct cache *cache = &rig.store->cache;
    uint64_t busy = rig.store->space.busy;
    struct tree tree = {rig.store, TREE_SCRATCH};
    struct model model = {0};
    for (unsigned round = 0; round < 30; round++) {
        change_many(&tree, &model, &dice, 7);
        check_tree(&tree, &model);
        assert_in_range(cache->pages.count + cache->drafts, 0, 2 * cache->limit);
    }
    assert_true(rig.store->space.busy > busy + cache->limit);
    assert_int_equal(rig.store->space.live, 0);
    tree_destroy(&tree);
    assert_int_equal(rig.store->space.busy, busy);
    assert_int_equal(cache->drafts, 0);
    rig_end(&rig);
}

static void emptied_tree_has_no_nodes(void **state)
{
    struct dice dice = *(struct dice *)*state;
    struct rig rig;
    rig_start(&rig, 64 * MIB);
    struct model model = {0};
    commit_begin(rig.store);
    for (size_t i = 0; i < KEYS; i++)
        change(&rig.store->files, &model, i, dice_next(&dice) | 1);
    for (size_t i = 0; i < KEYS; i++)
        change(&rig.store->files, &model, i * 1237 % KEYS, 0);
    assert_ok(commit_end(rig.store, 0));
    assert_true(tree_is_empty(&rig.store->files));
    rig_audit(&rig);
    assert_int_equal(rig.store->space.live, 0);
    rig_end(&rig);
}

static void fill(struct rig *rig)
{
    rig_start(rig, 64 * MIB);
    for (uint64_t i = 0; i < 20000; i++)
        rig_put(rig, i, 1);
    rig_close(rig);
    assert_ok(rig_open(rig));
}

static void differences_skip_what_is_shared(void **state)
{
    (void)state;
    struct rig rig;
    fill(&rig);
    struct pin before;
    assert_ok(pin_newest(rig.store, &before));
    rig_put(&rig, 12345, 2);
    uint64_t reads = rig.sim->calls[SIM_READ];
    struct key key;
    assert_ok(next_difference(&before.tree, &rig.store->files, KEY_FIRST, &key));
    assert_int_equal(key.minor, 12345);
    assert_int_equal(next_difference(&before.tree, &rig.store->files, key_next(key), &key),
                     -ENOENT);
    assert_in_range(rig.sim->calls[SIM_READ] - reads, 0, 20);
    pin_release(&before);
    rig_end(&rig);
}

static void damaged_leaf_costs_only_its_own_items(void **state)
{
    (void)state;
    struct rig rig;
    fill(&rig);
    struct tree_path path;
    assert_ok(tree_descend(&rig.store->files, (struct key){1, 7000}, &path));
    unsigned in_leaf = node_count(path.step[0].page->bytes);
    rig_close(&rig);
    rig_flip_bit(&rig, path.step[0].ref.addr, PAGE_BYTES - 1);
    assert_ok(rig_open(&rig));
    unsigned lost = 0;
    for (uint64_t i = 0; i < 20000; i++) {
        struct item item;
        int err = tree_get(&rig.store->files, (struct key){1, i}, &item);
        assert_true(!err || err == -EIO);
        lost += err != 0;
    }
    assert_int_equal(lost, in_leaf);
    rig_end(&rig);
}

int main(void)
{
    struct dice dice = {dice_seed(1)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(committed_tree_and_its_pins_match_the_model, &dice),
        cmocka_unit_test_prestate(scratch_tree_spills_and_gives_everything_back, &dice),
        cmocka_unit_test_prestate(emptied_tree_has_no_nodes, &dice),
        cmocka_unit_test(differences_skip_what_is_shared),
        cmocka_unit_test(damaged_leaf_costs_only_its_own_items),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
