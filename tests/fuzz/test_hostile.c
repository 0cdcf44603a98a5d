/*
 * Images made to do harm, with right checksums: cycles, huge counts and overlapping extents. Each
 * must be found unclean, and get through specimen_exercise() without reading or taking much.
 */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fs/records/history_entry.h"
#include "fs/records/save.h"
#include "pager/commit.h"
#include "pager/share.h"
#include "pager/snapshot.h"
#include "tests/crash/wrap.h"
#include "tests/fuzz/forge.h"
#include "tests/fuzz/specimen.h"

#define READS_MAX 5000
#define ALLOCATION_MAX (16 * MIB)
#define SELF_SUM UINT64_C(0x5e1f5e1f5e1f5e1f)

/* XXH3 does not resist forgery: this stands for a page made to hold its own checksum. */
WRAP(uint64_t, checksum, const void *bytes, size_t size)
{
    uint8_t mark[8];
    save64(mark, SELF_SUM);
    return size == PAGE_BYTES && memmem(bytes, size, mark, 8) ? SELF_SUM
                                                              : real_checksum(bytes, size);
}

WRAP(void *, malloc, size_t size)
{
    REQUIRE(size <= ALLOCATION_MAX);
    return real_malloc(size);
}

WRAP(void *, calloc, size_t count, size_t size)
{
    REQUIRE(count * size <= ALLOCATION_MAX);
    return real_calloc(count, size);
}

struct victim {
    struct sim_device *sim;
    struct root root;
};

static int set_up(void **state)
{
    struct victim *victim = *state = sim_allocate(sizeof(*victim));
    victim->sim = specimen_new(false);
    victim->root = forge_newest_root(victim->sim);
    return 0;
}

static int tear_down(void **state)
{
    struct victim *victim = *state;
    device_close(&victim->sim->device);
    free(victim);
    return 0;
}

static void save_roots(struct victim *victim)
{
    for (unsigned slot = 0; slot < 2; slot++)
        assert_int_equal(root_write(&victim->sim->device, &victim->root, slot), 0);
    assert_int_equal(device_sync(&victim->sim->device), 0);
}

static struct verdict expect_unclean(struct victim *victim)
{
    uint64_t reads = victim->sim->calls[SIM_READ];
    struct verdict verdict = specimen_exercise(victim->sim);
    assert_false(verdict.clean);
    assert_in_range(victim->sim->calls[SIM_READ] - reads, 1, READS_MAX);
    return verdict;
}

static void forge(struct victim *victim)
{
    struct forge_pages pages;
    forge_image(victim->sim, victim->root.log_pages, &pages);
}

/* Finds the item at or after `key`; the leaf is then in `page`. Returns the leaf's address. */
static uint64_t find(struct victim *victim, struct page_ref ref, struct key key, uint8_t *page,
                     struct item *item)
{
    sim_device_peek(victim->sim, ref.addr, page);
    unsigned index = node_search(page, node_level(page) ? key_next(key) : key);
    if (node_level(page))
        return find(victim, node_child(page, index - 1), key, page, item);
    assert_true(index < node_count(page));
    node_item(page, index, item);
    return ref.addr;
}

static struct item get(struct victim *victim, struct page_ref tree, struct key key)
{
    uint8_t page[PAGE_BYTES];
    struct item item;
    find(victim, tree, key, page, &item);
    return item;
}

static void replace(struct victim *victim, struct page_ref tree, const struct item *item)
{
    uint8_t page[PAGE_BYTES];
    struct item old;
    uint64_t addr = find(victim, tree, item->key, page, &old);
    unsigned index = node_search(page, item->key);
    node_remove(page, index);
    node_insert(page, index, item->key, item->value, item->size);
    sim_device_poke(victim->sim, addr, page);
    forge(victim);
}

static void forging_alone_changes_nothing(void **state)
{
    struct victim *victim = *state;
    forge(victim);
    struct verdict verdict = specimen_exercise(victim->sim);
    assert_true(verdict.clean);
    assert_int_equal(verdict.read, 0);
}

static void node_that_is_its_own_child(void **state)
{
    struct victim *victim = *state;
    uint8_t page[PAGE_BYTES];
    sim_device_peek(victim->sim, victim->root.files.addr, page);
    assert_true(node_level(page) > 0);
    victim->root.files.sum = SELF_SUM;
    node_set_child(page, node_count(page) - 1, victim->root.files);
    sim_device_poke(victim->sim, victim->root.files.addr, page);
    save_roots(victim);
    assert_int_equal(expect_unclean(victim).read, -EIO);
}

/* Spoils the top node of an image with a log, for each child but the first in turn. */
static void spoil_each_child(void (*spoil)(struct sim_device *sim, uint8_t *top, unsigned index))
{
    struct sim_device *sound = specimen_new(true);
    struct root root = forge_newest_root(sound);
    uint8_t page[PAGE_BYTES];
    sim_device_peek(sound, root.files.addr, page);
    for (unsigned i = 1, count = node_count(page); i < count; i++) {
        struct victim victim = {sim_device_copy(sound), root};
        sim_device_peek(sound, root.files.addr, page);
        spoil(sound, page, i);
        sim_device_poke(victim.sim, root.files.addr, page);
        forge(&victim);
        expect_unclean(&victim);
        device_close(&victim.sim->device);
    }
    device_close(&sound->device);
}

static void list_again(struct sim_device *sim, uint8_t *top, unsigned index)
{
    (void)sim;
    struct item twin;
    node_item(top, index, &twin);
    twin.key.major ^= 1;
    node_insert(top, node_search(top, twin.key), twin.key, twin.value, twin.size);
}

/* Redoing the log thins a leaf, which must not then be merged with its own twin. */
static void child_that_is_listed_twice(void **state)
{
    (void)state;
    spoil_each_child(list_again);
}

static void raise_key(struct sim_device *sim, uint8_t *top, unsigned index)
{
    uint8_t child[PAGE_BYTES];
    sim_device_peek(sim, node_child(top, index).addr, child);
    node_set_key(top, index, node_key(child, node_count(child) / 2));
}

/* The same for a neighbour that strays on its far side. A node merged with it would leak. */
static void child_that_begins_before_its_key(void **state)
{
    (void)state;
    spoil_each_child(raise_key);
}

static void allocation_index_that_follows_itself(void **state)
{
    struct victim *victim = *state;
    uint8_t page[PAGE_BYTES];
    sim_device_peek(victim->sim, victim->root.space.addr, page);
    victim->root.space.sum = SELF_SUM;
    page_ref_save(page, victim->root.space);
    sim_device_poke(victim->sim, victim->root.space.addr, page);
    save_roots(victim);
    assert_int_equal(expect_unclean(victim).open, -EUCLEAN);
}

static void directory_that_holds_its_parent(void **state)
{
    struct victim *victim = *state;
    struct entry entry;
    struct item item = get(victim, victim->root.files, item_key(SPECIMEN_INNER, ITEM_ENTRY, 0));
    assert_int_equal(entry_decode(&item, &entry), 0);
    entry.ino = SPECIMEN_OUTER;
    entry.type = S_IFDIR;
    entry_encode(&entry, &item);
    replace(victim, victim->root.files, &item);
    assert_int_not_equal(expect_unclean(victim).read, 0);
}

static void directories_that_are_each_others_parent(void **state)
{
    struct victim *victim = *state;
    struct entry link;
    struct item item = get(victim, victim->root.files, item_key(SPECIMEN_OUTER, ITEM_LINK, 0));
    struct key key = item.key;
    assert_int_equal(link_decode(&item, &link), 0);
    link.dir = SPECIMEN_INNER;
    link_encode(0, &link, &item);
    item.key = key;
    replace(victim, victim->root.files, &item);
    expect_unclean(victim);
}

static void node_with_a_huge_count(void **state)
{
    struct victim *victim = *state;
    uint8_t page[PAGE_BYTES];
    sim_device_peek(victim->sim, victim->root.files.addr, page);
    save16(page + 14, UINT16_MAX);
    assert_int_equal(node_count(page), UINT16_MAX);
    sim_device_poke(victim->sim, victim->root.files.addr, page);
    forge(victim);
    assert_int_equal(expect_unclean(victim).open, -EUCLEAN);
}

static void root_with_a_huge_length(void **state)
{
    struct victim *victim = *state;
    victim->root.capacity = victim->root.length = PAGE_ADDRESS_LIMIT;
    save_roots(victim);
    assert_int_equal(expect_unclean(victim).open, -ENODATA);
}

/* The files that are then made have huge numbers, and fsck must not take them for damage. */
static void root_with_a_huge_next_inode(void **state)
{
    struct victim *victim = *state;
    victim->root.next_id = ROOT_COUNTER_LIMIT / 2;
    save_roots(victim);
    assert_true(specimen_exercise(victim->sim).clean);
}

static void older_root_with_unknown_features(void **state)
{
    struct victim *victim = *state;
    struct root older = victim->root;
    older.generation--;
    older.write_features = 1;
    victim->root.space.sum++; /* so that recovery turns to the older one */
    save_roots(victim);
    assert_int_equal(root_write(&victim->sim->device, &older, 0), 0);
    assert_int_equal(device_sync(&victim->sim->device), 0);
    assert_int_equal(expect_unclean(victim).open, -EPROTONOSUPPORT);
}

static void file_with_huge_counts(void **state)
{
    struct victim *victim = *state;
    struct inode inode;
    struct item item = get(victim, victim->root.files, item_key(SPECIMEN_SPARSE, ITEM_INODE, 0));
    assert_int_equal(inode_decode(&item, &inode), 0);
    inode.size = FILE_SIZE_MAX;
    inode.pages = FILE_SIZE_MAX / PAGE_BYTES;
    inode_encode(&inode, &item);
    replace(victim, victim->root.files, &item);
    expect_unclean(victim);
}

static void snapshot_that_keeps_a_huge_extent(void **state)
{
    struct victim *victim = *state;
    struct item item = get(victim, victim->root.meta, (struct key){1, 0});
    struct writer w = writer_on(item.value, VALUE_MAX);
    put_varint(&w, UINT64_MAX - 5);
    put_varint(&w, 1);
    item.size = writer_size(&w);
    replace(victim, victim->root.meta, &item);
    expect_unclean(victim);
}

static struct item dense_map(struct victim *victim)
{
    return get(victim, victim->root.files, item_key(SPECIMEN_DENSE, ITEM_MAP, 0));
}

static void files_that_share_pages(void **state)
{
    struct victim *victim = *state;
    struct item item = dense_map(victim);
    item.key = item_key(SPECIMEN_SPARSE, ITEM_MAP, 0);
    replace(victim, victim->root.files, &item);
    expect_unclean(victim);
}

static void map_whose_extents_overlap(void **state)
{
    struct victim *victim = *state;
    struct item item = dense_map(victim);
    memcpy(item.value + item.size, item.value, item.size);
    item.size *= 2;
    replace(victim, victim->root.files, &item);
    assert_int_equal(expect_unclean(victim).read, -EIO);
}

static void first_save(struct victim *victim, struct save *save)
{
    struct item item = get(victim, victim->root.saves, item_key(0, ITEM_SAVE, 0));
    assert_int_equal(save_decode(&item, save), 0);
}

static void rescued_file_that_claims_committed_pages(void **state)
{
    struct victim *victim = *state;
    struct save save;
    first_save(victim, &save);
    struct item item = dense_map(victim);
    item.key = item_key(save.id, ITEM_MAP, 0);
    replace(victim, victim->root.saves, &item);
    expect_unclean(victim);
}

static void rescued_directories_that_are_their_own_parents(void **state)
{
    struct victim *victim = *state;
    struct save save;
    struct entry link;
    first_save(victim, &save);
    struct item item = get(victim, victim->root.saves, item_key(save.id, ITEM_LINK, 0));
    assert_int_equal(link_decode(&item, &link), 0);
    item = get(victim, victim->root.saves, item_key(link.dir, ITEM_LINK, 0));
    struct key key = item.key;
    link_encode(0, &link, &item);
    item.key = key;
    replace(victim, victim->root.saves, &item);
    expect_unclean(victim);
}

static void shares_with_huge_counts(void **state)
{
    struct victim *victim = *state;
    struct item item = get(victim, victim->root.shares, KEY_FIRST);
    item.size = SHARE_PLANES * sizeof(uint64_t);
    memset(item.value, 0xff, item.size);
    replace(victim, victim->root.shares, &item);
    expect_unclean(victim);
}

static void saves_tree_that_is_the_files_tree(void **state)
{
    struct victim *victim = *state;
    victim->root.saves = victim->root.shares = victim->root.files;
    save_roots(victim);
    expect_unclean(victim);
}

static void expect_log_refused(struct victim *victim, const struct change *change)
{
    uint8_t bytes[PAGE_BYTES];
    uint64_t seq = victim->root.seq + 1;
    struct log_record record = {victim->root.log_start, seq, seq, 1, .bytes = bytes};
    log_add_change(&record, change);
    assert_int_equal(log_write(&victim->sim->device, &victim->root, &record), 0);
    assert_int_equal(expect_unclean(victim).open, -EUCLEAN);
}

/* With a birth the page is said to be shared, and without one to be new. */
static void expect_page_refused(struct victim *victim, struct page_ref page)
{
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    map_patch_encode(&w, &(struct map_patch){1, {1, {page}}});
    expect_log_refused(victim, &(struct change){CHANGE_MAP, item_key(SPECIMEN_SPARSE, ITEM_MAP, 0),
                                                value, writer_size(&w)});
}

static void log_record_that_takes_live_pages(void **state)
{
    struct victim *victim = *state;
    expect_page_refused(
        victim, (struct page_ref){.addr = victim->root.files.addr, .sum = victim->root.files.sum});
}

static void log_record_that_shares_a_free_page(void **state)
{
    struct victim *victim = *state;
    expect_page_refused(victim, (struct page_ref){.addr = victim->root.length - 1, .birth = 1});
}

static void log_record_with_a_mark_in_the_past(void **state)
{
    expect_log_refused(*state,
                       &(struct change){CHANGE_MARK, {LOG_MARK_MAJOR, 1}, (const uint8_t *)"", 0});
}

static void change_first_entry(struct victim *victim, uint64_t before, uint64_t after)
{
    struct history_entry entry;
    struct item item = get(victim, victim->root.catalogue, catalogue_key(0, CATALOGUE_ENTRY, 1));
    assert_int_equal(history_entry_decode(&item, &entry), 0);
    entry.before = before ? before : entry.before;
    entry.after = after ? after : entry.after;
    history_entry_encode(&entry, &item);
    replace(victim, victim->root.catalogue, &item);
}

static void entry_whose_mark_is_a_snapshot(void **state)
{
    struct victim *victim = *state;
    change_first_entry(
        victim,
        get(victim, victim->root.catalogue, catalogue_key(0, CATALOGUE_SNAPSHOT, 0)).key.minor, 0);
    expect_unclean(victim);
}

static void entries_that_have_one_mark(void **state)
{
    struct victim *victim = *state;
    struct history_entry second;
    struct item item = get(victim, victim->root.catalogue, catalogue_key(0, CATALOGUE_ENTRY, 2));
    assert_int_equal(history_entry_decode(&item, &second), 0);
    change_first_entry(victim, 0, second.after);
    expect_unclean(victim);
}

static void mark_that_is_the_catalogue(void **state)
{
    struct victim *victim = *state;
    struct item item = get(victim, victim->root.catalogue, catalogue_key(0, CATALOGUE_MARK, 0));
    page_ref_save(item.value, victim->root.catalogue);
    replace(victim, victim->root.catalogue, &item);
    expect_unclean(victim);
}

static void log_record_with_huge_counts_is_no_record(void **state)
{
    struct victim *victim = *state;
    uint8_t bytes[PAGE_BYTES];
    struct log_record record = {victim->root.log_start, 1, 1, 1, .bytes = bytes};
    assert_int_equal(log_write(&victim->sim->device, &victim->root, &record), 0);
    memset(bytes + 48, 0xff, 8); /* the size of the changes, and the number of pages */
    sim_device_poke(victim->sim, 1 + record.position % victim->root.log_pages, bytes);
    assert_int_equal(log_read(&victim->sim->device, &victim->root, record.position, &record),
                     -ENOENT);
    assert_int_equal(record.logged_pages, UINT32_MAX);
}

#define HOSTILE(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        HOSTILE(forging_alone_changes_nothing),
        HOSTILE(node_that_is_its_own_child),
        HOSTILE(child_that_is_listed_twice),
        HOSTILE(child_that_begins_before_its_key),
        HOSTILE(allocation_index_that_follows_itself),
        HOSTILE(directory_that_holds_its_parent),
        HOSTILE(directories_that_are_each_others_parent),
        HOSTILE(node_with_a_huge_count),
        HOSTILE(root_with_a_huge_length),
        HOSTILE(root_with_a_huge_next_inode),
        HOSTILE(older_root_with_unknown_features),
        HOSTILE(file_with_huge_counts),
        HOSTILE(snapshot_that_keeps_a_huge_extent),
        HOSTILE(files_that_share_pages),
        HOSTILE(map_whose_extents_overlap),
        HOSTILE(rescued_file_that_claims_committed_pages),
        HOSTILE(rescued_directories_that_are_their_own_parents),
        HOSTILE(shares_with_huge_counts),
        HOSTILE(saves_tree_that_is_the_files_tree),
        HOSTILE(log_record_that_takes_live_pages),
        HOSTILE(log_record_that_shares_a_free_page),
        HOSTILE(log_record_with_a_mark_in_the_past),
        HOSTILE(entry_whose_mark_is_a_snapshot),
        HOSTILE(entries_that_have_one_mark),
        HOSTILE(mark_that_is_the_catalogue),
        HOSTILE(log_record_with_huge_counts_is_no_record),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
