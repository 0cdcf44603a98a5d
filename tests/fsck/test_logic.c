/* Images whose checksums are all right and whose contents are not: each check is shown to fail. */
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "pager/checkpoint.h"
#include "pager/commit.h"
#include "pager/deaths.h"
#include "pager/snapshot.h"
#include "tests/crash/dice.h"
#include "tests/fsck/specimen.h"

static void put(struct fs *fs, const struct item *item)
{
    assert_ok(tree_put(&fs->store->files, item->key, item->value, item->size));
}

static void erase(struct fs *fs, struct key key)
{
    assert_ok(tree_delete(&fs->store->files, key));
}

static struct item first_item(struct fs *fs, const char *path, unsigned type)
{
    uint64_t ino = specimen_ino(fs, path);
    struct item item;
    assert_ok(tree_seek(&fs->store->files, item_key(ino, type, 0), item_last(ino, type), &item));
    return item;
}

static struct inode inode_of(struct fs *fs, const char *path)
{
    struct inode inode;
    assert_ok(inode_read(&(struct overlay){&fs->store->files}, specimen_ino(fs, path), &inode));
    return inode;
}

static void put_inode(struct fs *fs, struct inode inode)
{
    struct item item;
    inode_encode(&inode, &item);
    put(fs, &item);
}

/* Both records of a name. */
struct pair {
    struct entry name;
    struct item entry, link;
};

static struct pair pair_for(struct fs *fs, const char *dir, const char *name, const char *target)
{
    struct inode inode = inode_of(fs, target);
    struct pair pair = {
        {specimen_ino(fs, dir), inode.ino, entry_hash(fs->seed, name), inode.mode & S_IFMT}};
    snprintf(pair.name.name, sizeof(pair.name.name), "%s", name);
    entry_encode(&pair.name, &pair.entry);
    link_encode(fs->seed, &pair.name, &pair.link);
    return pair;
}

static void put_pair(struct fs *fs, struct pair pair)
{
    put(fs, &pair.entry);
    put(fs, &pair.link);
}

static void erase_pair(struct fs *fs, struct pair pair)
{
    erase(fs, pair.entry.key);
    erase(fs, pair.link.key);
}

static struct pair small_pair(struct fs *fs)
{
    return pair_for(fs, "a", "small", "a/small");
}

static struct page_map map_of(const struct item *item)
{
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    assert_ok(map_decode(&r, &map));
    return map;
}

static void put_map(struct fs *fs, struct item *item, const struct page_map *map)
{
    struct writer w = writer_on(item->value, VALUE_MAX);
    map_encode(&w, map);
    item->size = writer_size(&w);
    put(fs, item);
}

#define SPOIL_INODE(function, path, change)      \
    static void function(struct fs *fs)          \
    {                                            \
        struct inode inode = inode_of(fs, path); \
        change;                                  \
        put_inode(fs, inode);                    \
    }

SPOIL_INODE(file_link_count, "a/small", inode.nlink++)
SPOIL_INODE(directory_link_count, "a", inode.nlink--)
SPOIL_INODE(page_count, "a/twin", inode.pages--)
SPOIL_INODE(pages_missing, "a/twin", inode.pages++)
SPOIL_INODE(page_beyond_size, "a/twin", inode.size = PAGE_BYTES)
SPOIL_INODE(bytes_beyond_size, "a/twin", inode.size -= 100)
SPOIL_INODE(inline_beyond_size, "a/small", inode.size = 10)
SPOIL_INODE(unmarked_xattrs, "a/b", inode.flags = 0)
SPOIL_INODE(directory_with_size, "a/b", inode.size = 1)
SPOIL_INODE(fifo_with_data, "a/small", (inode.mode = S_IFIFO, inode.size = 0))
SPOIL_INODE(file_with_entries, "a/b", inode.mode = S_IFREG)

#define SPOIL_BY_ERASING(function, path, type)     \
    static void function(struct fs *fs)            \
    {                                              \
        erase(fs, first_item(fs, path, type).key); \
    }

SPOIL_BY_ERASING(no_link, "a/small", ITEM_LINK)
SPOIL_BY_ERASING(no_directory_inode, "a/b/c", ITEM_INODE)
SPOIL_BY_ERASING(no_inode, "a/twin", ITEM_INODE)
SPOIL_BY_ERASING(nothing_but_a_name, "a/empty", ITEM_INODE)
SPOIL_BY_ERASING(no_root_inode, "", ITEM_INODE)
SPOIL_BY_ERASING(no_target, "a/symlink", ITEM_INLINE)
SPOIL_BY_ERASING(no_xattr_head, "a/b/big", ITEM_XATTR)

static void no_xattr_part(struct fs *fs)
{
    erase(fs, key_next(first_item(fs, "a/b/big", ITEM_XATTR).key));
}

static void entry_missing(struct fs *fs)
{
    erase(fs, small_pair(fs).entry.key);
}

static void entry_of_wrong_type(struct fs *fs)
{
    struct pair pair = small_pair(fs);
    pair.name.type = S_IFSOCK;
    entry_encode(&pair.name, &pair.entry);
    put(fs, &pair.entry);
}

static void entry_misplaced(struct fs *fs)
{
    struct pair pair = small_pair(fs);
    erase(fs, pair.entry.key);
    pair.entry.key.minor += ENTRY_SLOTS;
    put(fs, &pair.entry);
}

static void one_name_twice(struct fs *fs)
{
    struct pair pair = pair_for(fs, "a", "small", "a/twin");
    pair.entry.key.minor++;
    put_pair(fs, pair);
}

static void unreachable(struct fs *fs)
{
    erase_pair(fs, pair_for(fs, "a", "b", "a/b"));
}

static void cycle(struct fs *fs)
{
    struct pair inside = pair_for(fs, "a/b/c", "loop", "a/b");
    unreachable(fs);
    put_pair(fs, inside);
}

static void directory_with_two_names(struct fs *fs)
{
    put_pair(fs, pair_for(fs, "wide", "alias", "a/b"));
}

static void unlisted_orphan(struct fs *fs)
{
    struct inode inode = inode_of(fs, "a/small");
    erase_pair(fs, small_pair(fs));
    inode.nlink = 0;
    put_inode(fs, inode);
}

static void named_orphan(struct fs *fs)
{
    put(fs, &(struct item){item_key(0, ITEM_ORPHAN, specimen_ino(fs, "a/small"))});
}

static void orphan_that_is_gone(struct fs *fs)
{
    put(fs, &(struct item){item_key(0, ITEM_ORPHAN, fs->store->next_id++)});
}

static void two_first_pages(struct fs *fs)
{
    put(fs, &(struct item){item_key(specimen_ino(fs, "a/twin"), ITEM_INLINE, 0), 1, {1}});
}

static void unknown_item(struct fs *fs)
{
    put(fs, &(struct item){item_key(specimen_ino(fs, "a/small"), 99, 0)});
}

static void no_seed(struct fs *fs)
{
    erase(fs, SETTINGS_KEY);
}

static void another_seed(struct fs *fs)
{
    struct item item;
    settings_encode(fs->seed + 1, &item);
    put(fs, &item);
}

static void page_owned_twice(struct fs *fs)
{
    struct item from = first_item(fs, "a/twin", ITEM_MAP);
    struct item to = first_item(fs, "a/b/big", ITEM_MAP);
    struct page_map map = map_of(&to);
    map.page[1] = map_of(&from).page[1];
    put_map(fs, &to, &map);
}

static void born_in_the_future(struct fs *fs)
{
    struct item item = first_item(fs, "a/twin", ITEM_MAP);
    struct page_map map = map_of(&item);
    map.page[0].birth = fs->store->seq + 100;
    put_map(fs, &item, &map);
}

static void page_in_the_log(struct fs *fs)
{
    struct item item = first_item(fs, "a/twin", ITEM_MAP);
    struct page_map map = map_of(&item);
    map.page[0].addr = 1;
    put_map(fs, &item, &map);
}

static void keys_out_of_bounds(struct fs *fs)
{
    struct item item = first_item(fs, "wide/100", ITEM_INODE);
    struct tree_path path;
    put(fs, &item);
    assert_ok(tree_descend(&fs->store->files, item.key, &path));
    node_set_key(path.step[0].page->bytes, 0, SETTINGS_KEY);
}

static void keys_out_of_order(struct fs *fs)
{
    struct item item = first_item(fs, "wide/100", ITEM_INODE);
    struct tree_path path;
    put(fs, &item);
    assert_ok(tree_descend(&fs->store->files, item.key, &path));
    node_set_key(path.step[0].page->bytes, 1, node_key(path.step[0].page->bytes, 0));
}

static void leaked_page(struct fs *fs)
{
    struct extent extent;
    assert_ok(space_allocate(&fs->store->space, 1, &extent));
    assert_ok(space_set_live(&fs->store->space, extent, true));
}

static void used_page_is_free(struct fs *fs)
{
    struct item item = first_item(fs, "a/twin", ITEM_MAP);
    assert_ok(
        space_set_live(&fs->store->space, (struct extent){map_of(&item).page[0].addr, 1}, false));
}

static struct item first_dead(struct fs *fs)
{
    struct item item;
    assert_ok(tree_seek(&fs->store->meta, (struct key){1, 0}, KEY_LAST, &item));
    return item;
}

static void dead_extent_missing(struct fs *fs)
{
    assert_ok(tree_delete(&fs->store->meta, first_dead(fs).key));
}

static void dead_extent_outlives_snapshot(struct fs *fs)
{
    struct item item = first_dead(fs);
    dead_extent_missing(fs);
    item.key.major = fs->store->seq;
    assert_ok(tree_put(&fs->store->meta, item.key, item.value, item.size));
}

static void live_page_listed_as_dead(struct fs *fs)
{
    struct item item = first_item(fs, "a/twin", ITEM_MAP);
    struct page_ref page = map_of(&item).page[0];
    reclaim_data(fs->store, (struct extent){page.addr, 1}, page.birth);
}

static void malformed_snapshot(struct fs *fs)
{
    struct snapshot snapshot;
    assert_ok(snapshot_find(fs->store, "first", &snapshot));
    assert_ok(catalogue_put(fs->store, catalogue_key(0, CATALOGUE_SNAPSHOT, snapshot.seq), "", 0));
}

static void node_count_wrong(struct fs *fs)
{
    fs->store->files.nodes++;
}

static void tally_wrong(struct fs *fs)
{
    fs->store->tally.marked++;
}

static void next_id_behind(struct fs *fs)
{
    fs->store->next_id = 5;
}

static const struct flaw {
    void (*make)(struct fs *fs);
    const char *finding;
} flaws[] = {
    {file_link_count, "links :a/small safe"},
    {directory_link_count, "links :a safe"},
    {page_count, "counter :a/twin safe"},
    {pages_missing, "data :a/twin LOSS pages of data are missing"},
    {page_beyond_size, "data :a/twin LOSS has data beyond"},
    {bytes_beyond_size, "data :a/twin LOSS has data beyond"},
    {inline_beyond_size, "data :a/small LOSS has data beyond"},
    {unmarked_xattrs, "xattr :a/b safe"},
    {directory_with_size, "item :a/b LOSS"},
    {fifo_with_data, "item :a/small LOSS"},
    {file_with_entries, "name :a/b/big LOSS"},
    {no_link, "name :a/small safe"},
    {no_directory_inode, "inode :a/b/c LOSS its owner"},
    {no_inode, "inode :a/twin LOSS its owner"},
    {nothing_but_a_name, "inode :a/empty LOSS is lost"},
    {no_root_inode, "inode :. LOSS"},
    {no_target, "inode :a/symlink LOSS is lost"},
    {no_xattr_head, "xattr :also-big LOSS"},
    {no_xattr_part, "xattr :a/b/big LOSS"},
    {entry_missing, "name :a/small safe"},
    {entry_of_wrong_type, "name :a/small safe"},
    {entry_misplaced, "item : safe names are filed"},
    {one_name_twice, "name :a/small LOSS"},
    {unreachable, "unreachable : LOSS"},
    {cycle, "directory : LOSS is its own ancestor"},
    {directory_with_two_names, "LOSS has a name that it cannot keep"},
    {unlisted_orphan, "orphan : safe"},
    {named_orphan, "orphan :a/small safe"},
    {orphan_that_is_gone, "orphan : safe"},
    {two_first_pages, "data :a/twin LOSS has two first pages"},
    {unknown_item, "item :a/small LOSS"},
    {no_seed, "item : safe the seed"},
    {another_seed, "item first: safe names are filed"},
    {page_owned_twice, "allocation : safe the counts of shared"},
    {born_in_the_future, "data :a/twin LOSS"},
    {page_in_the_log, "data :a/twin LOSS"},
    {keys_out_of_bounds, "tree : LOSS"},
    {keys_out_of_order, "tree : LOSS"},
    {leaked_page, "allocation : safe pages are allocated"},
    {used_page_is_free, "allocation : safe pages in use"},
    {dead_extent_missing, "allocation : safe the list"},
    {dead_extent_outlives_snapshot, "allocation : safe the list"},
    {live_page_listed_as_dead, "allocation : safe the list"},
    {malformed_snapshot, "snapshot : LOSS"},
    {node_count_wrong, "counter : safe the count"},
    {tally_wrong, "counter : safe the totals"},
    {next_id_behind, "counter : safe an inode number"},
};

static struct fs *begin_spoiling(struct sim_device *sim)
{
    struct fs *fs = specimen_open(&sim->device, false);
    commit_begin(fs->store);
    commit_bypass_log(fs->store);
    return fs;
}

static void end_spoiling(struct fs *fs)
{
    assert_ok(deaths_record(fs->store));
    assert_ok(checkpoint_run(fs->store, CHECKPOINT_LAST));
    specimen_crash(fs);
}

static void try_flaw(struct sim_device *sim, const struct flaw *flaw)
{
    struct fs *fs = begin_spoiling(sim);
    flaw->make(fs);
    end_spoiling(fs);

    uint64_t writes = sim->calls[SIM_WRITE];
    struct outcome seen = check_as(sim, CHECK_ONLY);
    if (!strstr(seen.text, flaw->finding))
        fail_msg("expected \"%s\" among:\n%s", flaw->finding, seen.text);
    assert_int_equal(sim->calls[SIM_WRITE], writes);

    bool safe = strstr(flaw->finding, " safe");
    struct outcome preened = check_as(sim, CHECK_PREEN);
    assert_string_equal(preened.text, seen.text);
    assert_int_equal(preened.result.written, safe);
    assert_int_equal(sim->calls[SIM_WRITE] > writes, safe);
    if (!safe)
        free(check_as(sim, CHECK_REPAIR).text);
    assert_clean(sim);
    free(seen.text);
    free(preened.text);
}

static void each_flaw_is_found_and_repaired(void **state)
{
    (void)state;
    struct sim_device *sound = specimen_new(false);
    struct listing before = listing_of(sound);
    assert_clean(sound);
    for (size_t i = 0; i < COUNT_OF(flaws); i++) {
        struct sim_device *sim = sim_device_copy(sound);
        try_flaw(sim, &flaws[i]);
        if (strstr(flaws[i].finding, " safe") && flaws[i].make != unlisted_orphan &&
            flaws[i].make != page_owned_twice)
            assert_losses_listed(&before, sim, "");
        assert_fit_for_use(sim);
        device_close(&sim->device);
    }
    array_free(&before.facts);
    device_close(&sound->device);
}

static void what_has_no_name_is_kept_whole(void **state)
{
    (void)state;
    struct sim_device *sim = specimen_new(false);
    struct listing before = listing_of(sim);
    struct fs *fs = specimen_open(&sim->device, false);
    char path[64];
    snprintf(path, sizeof(path), ":lost+found.1/%" PRIu64 "/big", specimen_ino(fs, "a/b"));
    specimen_file(fs, ROOT_INO, "lost+found", 0);
    specimen_close(fs);
    try_flaw(sim, &(struct flaw){unreachable, "unreachable : LOSS"});
    struct listing after = listing_of(sim);
    assert_non_null(listing_find(&after, path));
    assert_int_equal(listing_find(&after, path)->hash, listing_find(&before, ":a/b/big")->hash);
    array_free(&before.facts);
    array_free(&after.facts);
    device_close(&sim->device);
}

/* Among the first inodes, which have the variety. */
static void garble_an_item(struct fs *fs, struct dice *dice)
{
    struct item item;
    struct key from = item_key(dice_below(dice, 14), dice_below(dice, 9), 0);
    assert_ok(tree_seek(&fs->store->files, from, KEY_LAST, &item));
    if (dice_one_in(dice, 2))
        erase(fs, item.key);
    if (dice_one_in(dice, 3))
        return;
    if (dice_one_in(dice, 2))
        item.key = item_key(dice_below(dice, 14), key_type(item.key), item.key.minor);
    else if (item.size)
        item.value[dice_below(dice, MIN(item.size, 12))] = (uint8_t)dice_below(dice, 14);
    put(fs, &item);
}

static void one_repair_mends_any_garbling(void **state)
{
    struct dice *dice = *state;
    struct sim_device *sound = specimen_new(false);
    unsigned flawed = 0;
    for (int round = 0; round < 300; round++) {
        struct sim_device *sim = sim_device_copy(sound);
        struct fs *fs = begin_spoiling(sim);
        for (uint64_t n = 1 + dice_below(dice, 12); n > 0; n--)
            garble_an_item(fs, dice);
        end_spoiling(fs);
        struct outcome outcome = check_as(sim, CHECK_REPAIR);
        flawed += outcome.result.findings > 0;
        assert_clean(sim);
        free(outcome.text);
        device_close(&sim->device);
    }
    assert_true(flawed > 200);
    device_close(&sound->device);
}

/* Deletes an item, moves it, gives it another's value, or changes a byte after the pointer. */
static void garble_the_catalogue(struct store *store, struct dice *dice)
{
    struct item items[2] = {0};
    for (size_t i = 0; i < COUNT_OF(items); i++)
        for (uint64_t n = 1 + dice_below(dice, 50); n > 0; n--)
            if (tree_seek(&store->catalogue, key_next(items[i].key), KEY_LAST, &items[i]))
                assert_ok(tree_seek(&store->catalogue, KEY_FIRST, KEY_LAST, &items[i]));
    struct item *item = &items[0];
    if (dice_one_in(dice, 2))
        assert_ok(tree_delete(&store->catalogue, item->key));
    struct key was = item->key;
    uint64_t how = dice_below(dice, 5);
    size_t skipped = catalogue_is_version(item->key) ? PAGE_REF_BYTES : 0;
    if (how == 0)
        item->key = items[1].key;
    else if (how == 1)
        item->key.major = items[1].key.major;
    else if (how == 2)
        item->key.minor = items[1].key.minor + dice_below(dice, 2);
    else if (how == 3 && item->size > skipped)
        item->value[skipped + dice_below(dice, MIN(item->size - skipped, 6))] ^= 1;
    else
        return;
    /* A past state that is moved in time is sound, until deleting another shows what it lacks. */
    if (catalogue_is_past_state(catalogue_kind_of(was)) && item->key.minor != was.minor)
        return;
    assert_ok(tree_put(&store->catalogue, item->key, item->value, item->size));
}

static void one_repair_mends_any_catalogue(void **state)
{
    struct dice *dice = *state;
    struct sim_device *sound = specimen_with_everything(false);
    unsigned flawed = 0;
    for (int round = 0; round < 40; round++) {
        struct sim_device *sim = sim_device_copy(sound);
        struct fs *fs = begin_spoiling(sim);
        for (uint64_t n = 1 + dice_below(dice, 4); n > 0; n--)
            garble_the_catalogue(fs->store, dice);
        end_spoiling(fs);
        struct outcome outcome = check_as(sim, CHECK_REPAIR);
        flawed += outcome.result.findings > 0;
        assert_clean(sim);
        assert_fit_for_use(sim);
        free(outcome.text);
        device_close(&sim->device);
    }
    assert_true(flawed > 15);
    device_close(&sound->device);
}

int main(void)
{
    struct dice dice = {dice_seed(1)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_flaw_is_found_and_repaired),
        cmocka_unit_test(what_has_no_name_is_kept_whole),
        cmocka_unit_test_prestate(one_repair_mends_any_garbling, &dice),
        cmocka_unit_test_prestate(one_repair_mends_any_catalogue, &dice),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
