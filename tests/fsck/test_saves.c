/* Saves and rescued files whose checksums are all right and whose contents are not. */
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/save.h"
#include "pager/checkpoint.h"
#include "pager/commit.h"
#include "pager/share.h"
#include "tests/crash/dice.h"
#include "tests/fsck/specimen.h"

/* An image that is open without its saves having been rescued, and what there is to spoil in it. */
struct scene {
    struct store *store;
    uint64_t seed;
    struct save big, log;  /* saves: of a committed file, and of a new one */
    struct save old, twin; /* a/twin, as it was rescued first and last */
    uint64_t dir;          /* the copy of a */
};

static struct item first_item(const struct tree *tree, uint64_t ino, unsigned type)
{
    struct item item;
    assert_ok(tree_seek(tree, item_key(ino, type, 0), item_last(ino, type), &item));
    return item;
}

static void put(struct scene *s, struct key key, const void *value, size_t size)
{
    assert_ok(tree_put(&s->store->saves, key, value, size));
}

static void erase(struct scene *s, uint64_t ino, unsigned type)
{
    assert_ok(tree_delete(&s->store->saves, first_item(&s->store->saves, ino, type).key));
}

static struct inode inode_of(const struct tree *tree, uint64_t ino)
{
    struct inode inode;
    assert_ok(inode_read(&(struct overlay){tree}, ino, &inode));
    return inode;
}

static void put_inode(struct tree *tree, struct inode inode)
{
    struct item item;
    inode_encode(&inode, &item);
    assert_ok(tree_put(tree, item.key, item.value, item.size));
}

static struct page_map map_of(const struct tree *tree, uint64_t ino)
{
    struct page_map map;
    assert_ok(overlay_map(&(struct overlay){tree}, item_key(ino, ITEM_MAP, 0), &map));
    return map;
}

static void set_page(struct scene *s, uint64_t id, unsigned slot, struct page_ref ref)
{
    struct page_map map;
    uint64_t holes;
    assert_ok(save_read_map(s->store, item_key(id, ITEM_MAP, 0), &map, &holes));
    map.page[slot] = ref;
    assert_ok(save_put_map(s->store, item_key(id, ITEM_MAP, 0), &map, holes));
}

/* The last page of a/twin, which the file, both snapshots and both rescued files have. */
static struct page_ref shared_page(struct scene *s)
{
    return map_of(&s->store->saves, s->twin.id).page[2];
}

#define SPOIL(function, change)           \
    static void function(struct scene *s) \
    {                                     \
        change;                           \
    }

#define SPOIL_INODE(function, tree, ino, change)             \
    static void function(struct scene *s)                    \
    {                                                        \
        struct inode inode = inode_of(&s->store->tree, ino); \
        change;                                              \
        put_inode(&s->store->tree, inode);                   \
    }

#define SPOIL_RECORD(function, which, change) \
    SPOIL(function, struct save save = s->which; change; assert_ok(save_put(s->store, &save)))

SPOIL_INODE(rescued_link_count, saves, s->twin.id, inode.nlink++)
SPOIL_INODE(directory_link_count, saves, s->dir, inode.nlink++)
SPOIL_INODE(save_link_count, saves, s->log.id, inode.nlink++)
SPOIL_INODE(rescued_set_id, saves, s->twin.id, inode.mode |= S_ISUID)
SPOIL_INODE(save_set_id, saves, s->big.id, inode.mode |= S_ISGID)
SPOIL_INODE(rescued_symlink, saves, s->twin.id, (inode.mode = S_IFLNK | 0777, inode.size = 1))
SPOIL_INODE(rescued_beyond_size, saves, s->twin.id, inode.size -= 100)
SPOIL_INODE(save_page_count, saves, s->big.id, inode.pages++)
SPOIL_INODE(save_beyond_size, saves, s->log.id, inode.size = 10)
SPOIL_INODE(save_overhangs, saves, s->log.id, inode.size -= 10)

SPOIL_RECORD(rescued_page_count, twin, save.pages++)
SPOIL_RECORD(save_claims_more_pages, big, save.pages++)
SPOIL_RECORD(save_claims_to_be_rescued, log, save.rescued = 1)
SPOIL_RECORD(rescued_claims_to_be_a_save, twin, save.rescued = 0)
SPOIL_RECORD(save_within_a_file, log, save.dir = s->big.ino)
SPOIL_RECORD(save_in_a_lost_directory, log, save.dir = s->twin.id;
             tree_put(&s->store->files, item_key(ROOT_INO, 99, 0), "", 0))
SPOIL_RECORD(record_of_nothing, twin, save.id = s->store->next_id++)
SPOIL_RECORD(record_of_a_directory, twin, save.id = s->dir)

SPOIL(no_rescued_record, tree_delete(&s->store->saves, item_key(0, ITEM_SAVE, s->twin.id)))
SPOIL(no_save_record, tree_delete(&s->store->saves, item_key(0, ITEM_SAVE, s->log.id)))
SPOIL(malformed_record, put(s, item_key(0, ITEM_SAVE, s->twin.id), "x", 1))
SPOIL(no_rescued_link, erase(s, s->twin.id, ITEM_LINK))
SPOIL(no_rescued_inode, erase(s, s->twin.id, ITEM_INODE))
SPOIL(no_save_inode, erase(s, s->big.id, ITEM_INODE))
SPOIL(no_root, erase(s, ROOT_INO, ITEM_INODE))
SPOIL(no_holes, erase(s, s->big.id, ITEM_HOLES))
SPOIL(no_own_map, erase(s, s->big.id, ITEM_MAP))
SPOIL(malformed_holes, put(s, item_key(s->big.id, ITEM_HOLES, 0), "x", 1))
SPOIL(holes_in_a_rescued_file, put(s, item_key(s->twin.id, ITEM_HOLES, 0), "12345678", 8))
SPOIL(inline_over_inherited, put(s, item_key(s->big.id, ITEM_INLINE, 0), "x", 1))
SPOIL(former_name_of_no_link, put(s, item_key(s->twin.id, ITEM_FORMER, 1), "x", 1))
SPOIL(former_name_is_a_path,
      put(s, first_item(&s->store->saves, s->old.id, ITEM_FORMER).key, "../x", 4))
SPOIL(file_as_former_root, put(s, first_item(&s->store->saves, s->old.id, ITEM_FORMER).key, "", 0))
SPOIL(orphan_among_saves, put(s, item_key(0, ITEM_ORPHAN, s->twin.id), "", 0))
SPOIL(save_among_files, struct item item; save_encode(&s->twin, &item);
      tree_put(&s->store->files, item.key, item.value, item.size))

SPOIL(count_too_high, share_add(s->store, (struct extent){shared_page(s).addr, 1}))
SPOIL(count_too_low, uint64_t addr = shared_page(s).addr;
      share_drop(s->store, addr / SEGMENT_PAGES, &(uint64_t){map_bit(addr % SEGMENT_PAGES)}))
SPOIL(count_of_a_free_page, share_add(s->store, (struct extent){100000, 1}))
SPOIL(malformed_count, tree_put(&s->store->shares, (struct key){1, 1}, "x", 1))
SPOIL(save_node_count, s->store->saves.nodes++)
SPOIL(share_node_count, s->store->shares.nodes++)
SPOIL(saved_page_is_free,
      space_set_live(&s->store->space,
                     (struct extent){map_of(&s->store->saves, s->log.id).page[0].addr, 1}, false))

SPOIL(claims_to_have_written_a_shared_page, struct page_ref ref = shared_page(s); ref.birth = 0;
      set_page(s, s->log.id, 0, ref))
SPOIL(claims_to_share_a_written_page,
      struct page_ref ref = map_of(&s->store->saves, s->old.id).page[1];
      ref.birth = 1; set_page(s, s->twin.id, 1, ref))

static void add_name(struct scene *s, uint64_t ino, uint32_t type)
{
    struct entry entry = {s->dir, ino, entry_hash(s->seed, "odd"), type, "odd"};
    struct item item;
    entry_encode(&entry, &item);
    put(s, item.key, item.value, item.size);
    link_encode(s->seed, &entry, &item);
    put(s, item.key, item.value, item.size);
}

SPOIL(save_with_a_name, add_name(s, s->log.id, S_IFREG))
SPOIL_INODE(empty_directory, saves, s->dir,
            (inode.ino = s->store->next_id++, add_name(s, inode.ino, S_IFDIR)))
SPOIL(next_id_behind, s->store->next_id = s->twin.id)

static const struct flaw {
    void (*make)(struct scene *s);
    const char *finding;
    size_t paths; /* that the repair changes or moves */
} flaws[] = {
    {rescued_link_count, "links " RESCUED "/a/twin safe"},
    {directory_link_count, "links " RESCUED "/a safe"},
    {save_link_count, "links " RESCUED "/a/b/log safe"},
    {rescued_set_id, "rescued " RESCUED "/a/twin safe has a set-id bit"},
    {save_set_id, "rescued " RESCUED "/also-big safe has a set-id bit"},
    {rescued_symlink, "item " RESCUED "/a/twin LOSS", 1},
    {rescued_beyond_size, "data " RESCUED "/a/twin LOSS has data beyond", 1},
    {save_page_count, "data " RESCUED "/a/b/big LOSS pages of data are missing", 2},
    {save_beyond_size, "data " RESCUED "/a/b/log LOSS has data beyond", 1},
    {save_overhangs, "rescued " RESCUED "/a/b/log LOSS cannot be put together", 1},
    {rescued_page_count, "rescued " RESCUED "/a/twin safe the list"},
    {save_claims_more_pages, "rescued " RESCUED "/a/b/big LOSS", 2},
    {save_claims_to_be_rescued, "unreachable " RESCUED "/a/b/log LOSS", 1},
    {rescued_claims_to_be_a_save, "rescued " RESCUED "/a/twin safe the list"},
    {save_within_a_file, "rescued " RESCUED "/log LOSS", 1},
    {save_in_a_lost_directory, "rescued " RESCUED "/log LOSS", 1},
    {record_of_nothing, "inode " RESCUED "/a/twin LOSS is lost"},
    {record_of_a_directory, "rescued " RESCUED "/a safe the list"},
    {no_rescued_record, "rescued " RESCUED "/a/twin safe the list"},
    {no_save_record, "unreachable rescued: LOSS", 1},
    {malformed_record, "item rescued: LOSS"},
    {no_rescued_link, "name " RESCUED "/a/twin safe"},
    {no_rescued_inode, "inode " RESCUED "/a/twin LOSS its owner", 1},
    {no_save_inode, "inode " RESCUED "/a/b/big LOSS its owner", 2},
    {no_root, "inode " RESCUED " LOSS its owner", SIZE_MAX},
    {no_holes, "rescued " RESCUED "/a/b/big LOSS", 2},
    {no_own_map, "rescued " RESCUED "/a/b/big LOSS", 2},
    {malformed_holes, "item " RESCUED "/a/b/big LOSS", 2},
    {holes_in_a_rescued_file, "rescued " RESCUED "/a/twin safe has a record"},
    {inline_over_inherited, "data " RESCUED "/a/b/big LOSS has two first pages", 2},
    {former_name_of_no_link, "rescued " RESCUED "/a/twin safe has a record"},
    {former_name_is_a_path, "item " RESCUED "/a/twin.~1~ LOSS"},
    {file_as_former_root, "rescued " RESCUED "/a/twin.~1~ safe has a record"},
    {orphan_among_saves, "item rescued: LOSS"},
    {save_among_files, "item : LOSS"},
    {count_too_high, "allocation : safe the counts"},
    {count_too_low, "allocation : safe the counts"},
    {count_of_a_free_page, "allocation : safe the counts"},
    {malformed_count, "allocation : safe the counts"},
    {save_node_count, "counter : safe the count of tree pages"},
    {share_node_count, "counter : safe the count of tree pages"},
    {saved_page_is_free, "allocation : safe pages in use"},
    {claims_to_have_written_a_shared_page, "data " RESCUED "/a/b/log LOSS", 1},
    {claims_to_share_a_written_page, "data " RESCUED "/a/twin LOSS", 1},
    {save_with_a_name, "name " RESCUED "/a/odd LOSS has a name that it cannot keep"},
    {empty_directory, "rescued rescued: safe is a directory"},
    {next_id_behind, "counter : safe an inode number"},
};

static struct scene begin_spoiling(struct sim_device *sim)
{
    struct fs *fs = specimen_open(&sim->device, true);
    struct scene s = {.seed = fs->seed};
    uint64_t twin = specimen_ino(fs, "a/twin");
    specimen_crash(fs);

    assert_ok(store_open(&sim->device, &(struct store_options){0}, &s.store, &(struct problem){0}));
    store_lock(s.store);
    for (struct save save = {0}; !save_next(s.store, save.id, &save);) {
        if (!save.rescued)
            *(save.dir ? &s.log : &s.big) = save;
        else if (save.ino == twin)
            *(s.old.id ? &s.twin : &s.old) = save;
    }
    assert_ok(entry_parent(&(struct overlay){&s.store->saves}, s.twin.id, &s.dir));
    commit_begin(s.store);
    commit_bypass_log(s.store);
    return s;
}

static void end_spoiling(struct scene *s)
{
    store_unlock(s->store);
    assert_ok(store_close(s->store));
}

static size_t count_differences(const struct listing *before, struct sim_device *sim)
{
    struct listing after = listing_of(sim);
    size_t differences = 0;
    for (size_t i = 0; i < before->facts.count; i++) {
        const struct fact *was = &before->facts.at[i];
        const struct fact *is = listing_find(&after, was->path);
        bool differs = !is || is->hash != was->hash;
        if (differs && strncmp(was->path, RESCUED, strlen(RESCUED)) != 0)
            fail_msg("the committed %s has suffered", was->path);
        differences += differs;
    }
    array_free(&after.facts);
    return differences;
}

struct subject {
    struct sim_device *sim;
    struct listing listing;
    struct dice dice;
};

static int set_up(void **state)
{
    struct subject *subject = *state = sim_allocate(sizeof(*subject));
    *subject = (struct subject){specimen_new(false), .dice = {dice_seed(1)}};
    specimen_add_saves(subject->sim, true);
    subject->listing = listing_of(subject->sim);
    return 0;
}

static int tear_down(void **state)
{
    struct subject *subject = *state;
    device_close(&subject->sim->device);
    array_free(&subject->listing.facts);
    free(subject);
    return 0;
}

static void saves_are_counted_and_left_as_they_are(void **state)
{
    const struct subject *subject = *state;
    struct sim_device *sim = sim_device_copy(subject->sim);
    struct outcome outcome = check_as(sim, CHECK_PREEN);
    assert_string_equal(outcome.text, "");
    assert_true(outcome.result.written);
    assert_int_equal(outcome.result.rescued, 12);
    assert_non_null(listing_find(&subject->listing, RESCUED "/a/b/log"));
    assert_int_equal(count_differences(&subject->listing, sim), 0);
    assert_fit_for_use(sim);
    free(outcome.text);
    device_close(&sim->device);
}

static void each_flaw_is_found_and_repaired(void **state)
{
    const struct subject *subject = *state;
    for (const struct flaw *flaw = flaws; flaw < flaws + COUNT_OF(flaws); flaw++) {
        struct sim_device *sim = sim_device_copy(subject->sim);
        struct scene scene = begin_spoiling(sim);
        flaw->make(&scene);
        end_spoiling(&scene);
        bool safe = strstr(flaw->finding, " safe");
        struct outcome outcome = check_as(sim, safe ? CHECK_PREEN : CHECK_REPAIR);
        size_t paths = count_differences(&subject->listing, sim);
        if (!strstr(outcome.text, flaw->finding) || !outcome.result.written ||
            (paths != flaw->paths && flaw->paths != SIZE_MAX))
            fail_msg("expected \"%s\", at the cost of %zu paths, not %zu, among:\n%s",
                     flaw->finding, flaw->paths, paths, outcome.text);
        assert_clean(sim);
        assert_fit_for_use(sim);
        free(outcome.text);
        device_close(&sim->device);
    }
}

/* The next opening would drop it, as the save of a file that has changed. */
static void a_save_outlives_the_loss_of_its_file(void **state)
{
    const struct subject *subject = *state;
    struct sim_device *sim = sim_device_copy(subject->sim);
    struct scene s = begin_spoiling(sim);
    assert_ok(tree_delete(&s.store->files, item_key(s.big.ino, ITEM_INODE, 0)));
    end_spoiling(&s);
    free(check_as(sim, CHECK_REPAIR).text);
    assert_clean(sim);
    struct listing after = listing_of(sim);
    char start[sizeof(struct fact)];
    int length = snprintf(start, sizeof(start), RESCUED "/lost+found/%" PRIu64 "-", s.big.id);
    size_t whole = 0;
    for (size_t i = 0; i < after.facts.count; i++)
        whole +=
            !strncmp(after.facts.at[i].path, start, (size_t)length) &&
            after.facts.at[i].hash == listing_find(&subject->listing, RESCUED "/a/b/big")->hash;
    assert_int_equal(whole, 1);
    array_free(&after.facts);
    device_close(&sim->device);
}

static void an_outdated_save_is_no_damage_and_its_damage_no_loss(void **state)
{
    const struct subject *subject = *state;
    struct sim_device *sim = sim_device_copy(subject->sim);
    struct scene s = begin_spoiling(sim);
    uint64_t page = map_of(&s.store->saves, s.big.id).page[4].addr;
    s.big.mtime.tv_sec--;
    assert_ok(save_put(s.store, &s.big));
    end_spoiling(&s);
    struct outcome outcome = check_as(sim, CHECK_ONLY);
    assert_string_equal(outcome.text, "");
    assert_int_equal(outcome.result.rescued, 11);
    free(outcome.text);

    sim_device_poke(sim, page, (uint8_t[PAGE_BYTES]){0});
    outcome = check_as(sim, CHECK_PREEN);
    assert_true(outcome.result.findings && outcome.result.written);
    assert_clean(sim);
    assert_fit_for_use(sim);
    free(outcome.text);
    device_close(&sim->device);
}

static void garble_an_item(struct scene *s, struct dice *dice)
{
    struct tree *saves = &s->store->saves;
    const uint64_t inodes[] = {0, 0, ROOT_INO, s->dir, s->old.id, s->twin.id, s->big.id, s->log.id};
    uint64_t ino = inodes[dice_below(dice, COUNT_OF(inodes))];
    struct item item;
    struct key from = item_key(ino, ino ? dice_below(dice, 12) : ITEM_SAVE,
                               ino ? 0 : inodes[dice_below(dice, COUNT_OF(inodes))]);
    if (tree_seek(saves, from, KEY_LAST, &item))
        return;
    if (dice_one_in(dice, 2))
        assert_ok(tree_delete(saves, item.key));
    if (dice_one_in(dice, 3))
        return;
    if (dice_one_in(dice, 2))
        item.key = item_key(inodes[dice_below(dice, COUNT_OF(inodes))], key_type(item.key),
                            item.key.minor);
    else if (item.size)
        item.value[dice_below(dice, MIN(item.size, 24))] = (uint8_t)dice_below(dice, 14);
    put(s, item.key, item.value, item.size);
}

static void one_repair_mends_any_garbling(void **state)
{
    struct subject *subject = *state;
    unsigned flawed = 0;
    for (int round = 0; round < 200; round++) {
        struct sim_device *sim = sim_device_copy(subject->sim);
        struct scene scene = begin_spoiling(sim);
        for (uint64_t n = 1 + dice_below(&subject->dice, 8); n > 0; n--)
            garble_an_item(&scene, &subject->dice);
        end_spoiling(&scene);
        struct outcome outcome = check_as(sim, CHECK_REPAIR);
        flawed += outcome.result.findings > 0;
        assert_clean(sim);
        count_differences(&subject->listing, sim);
        assert_fit_for_use(sim);
        free(outcome.text);
        device_close(&sim->device);
    }
    assert_true(flawed > 130);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(saves_are_counted_and_left_as_they_are),
        cmocka_unit_test(each_flaw_is_found_and_repaired),
        cmocka_unit_test(a_save_outlives_the_loss_of_its_file),
        cmocka_unit_test(an_outdated_save_is_no_damage_and_its_damage_no_loss),
        cmocka_unit_test(one_repair_mends_any_garbling),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
