/*
 * Damages each page in turn of an image that has every kind of version, and holds what is left
 * against what lay on that page.
 */
#include <inttypes.h>

#include "fs/check/scrub.h"
#include "fs/records/history_entry.h"
#include "fs/records/save.h"
#include "pager/catalogue.h"
#include "tests/crash/dice.h"
#include "tests/fsck/specimen.h"

#define NEWEST (ROOT_COUNTER_LIMIT + 1)
#define SAVES (ROOT_COUNTER_LIMIT + 2)
#define CHECKPOINT (ROOT_COUNTER_LIMIT + 3) /* the files tree before the log is redone */

/* One inode of one version. The entries of a directory count as its children's. */
struct file {
    struct key key; /* the version's seq, and the inode */
    uint64_t hash;
    uint64_t origin; /* of a save: its committed file, or else its directory */
    uint64_t record; /* of a saved or rescued file: the leaf that lists it */
    bool is_directory, is_deleted;
    size_t first_page, pages; /* that it lies on, among the census's */
};

struct census {
    ARRAY(struct file) files; /* in order */
    ARRAY(uint64_t) pages;
    ARRAY(struct key)
    changes;            /* the seqs of two versions: a commit or an undo goes to the second */
    uint64_t notes;     /* a hash of what the catalogue says */
    uint64_t old_notes; /* the same, of what the log cannot change */
    uint64_t named, checkpoint, version;
};

static void add_page(struct census *census, uint64_t addr)
{
    assert_ok(array_push(&census->pages, addr));
    census->files.at[census->files.count - 1].pages++;
}

static uint64_t hash_map(struct census *census, const struct item *item)
{
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    uint64_t hash = 0;
    assert_ok(map_decode(&r, &map));
    for (uint64_t slots = map.present; slots; slots &= slots - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(slots);
        hash += hash_number(map.page[slot].sum + item->key.minor * MAP_PAGES + slot);
        add_page(census, map.page[slot].addr);
    }
    return hash;
}

static int count_item(void *context, const struct tree_place *at, const struct item *found)
{
    struct census *census = context;
    struct key key = {census->version, key_ino(found->key)};
    if (!key.minor || key_type(found->key) == ITEM_ENTRY)
        return 0;
    if (!census->files.count || !key_equal(census->files.at[census->files.count - 1].key, key))
        assert_ok(
            array_push(&census->files, (struct file){key, .first_page = census->pages.count}));
    struct file *file = &census->files.at[census->files.count - 1];
    struct item item = *found;
    struct inode inode;
    add_page(census, at->ref.addr);
    if (key_type(item.key) == ITEM_INODE) {
        assert_ok(inode_decode(&item, &inode));
        file->is_directory = S_ISDIR(inode.mode);
        file->is_deleted = !inode.nlink;
        inode.nlink = file->is_directory ? 0 : inode.nlink;
        inode_encode(&inode, &item);
    }
    file->hash += key_is_map(item.key) ? hash_map(census, &item)
                                       : checksum_seeded(item.value, item.size, item.key.minor);
    return 0;
}

static void count_tree(struct census *census, const struct tree *tree, uint64_t version)
{
    census->version = version;
    assert_ok(tree_walk(tree, &(struct tree_walker){.item = count_item}, census));
}

static void count_listed(struct census *census, struct store *store, struct item *item)
{
    struct version version;
    struct history_entry entry;
    bool is_logged = item->key.major == CATALOGUE_ENTRY;
    if (catalogue_is_version(item->key)) {
        assert_ok(catalogue_decode(store, item, &version));
        count_tree(census, &version.tree, version.seq);
        census->named += version.kind == CATALOGUE_BASE;
        is_logged = version.seq > census->checkpoint;
        size_t id_bytes = version.kind == CATALOGUE_SNAPSHOT ? sizeof(uint64_t) : 0;
        item->size = version.note_size - id_bytes;
        memcpy(item->value, version.note + id_bytes, item->size);
    } else if (key_less(item->key, CATALOGUE_INDEX) &&
               catalogue_kind_of(item->key) == CATALOGUE_ENTRY) {
        assert_ok(history_entry_decode(item, &entry));
        assert_ok(array_push(&census->changes, (struct key){entry.before, entry.after}));
        if (!catalogue_branch_of(item->key))
            assert_ok(array_push(&census->changes, (struct key){entry.after, entry.before}));
    }
    uint64_t hash =
        checksum_seeded(item->value, item->size, hash_number(item->key.major) + item->key.minor);
    census->notes += hash;
    census->old_notes += is_logged ? 0 : hash;
}

static int by_key(const void *a, const void *b)
{
    const struct key *x = a;
    const struct key *y = b;
    return key_less(*y, *x) - key_less(*x, *y);
}

static struct file *find(const struct census *census, uint64_t version, uint64_t ino)
{
    struct key key = {version, ino};
    return bsearch(&key, census->files.at, census->files.count, sizeof(struct file), by_key);
}

/* `checkpoint` is that of the sound image, or 0 if this is it. */
static struct census census_of(struct sim_device *sim, uint64_t checkpoint)
{
    struct store *store;
    struct problem problem;
    struct item item;
    assert_ok(
        store_open(&sim->device, &(struct store_options){.read_only = true}, &store, &problem));
    struct census census = {.checkpoint = checkpoint ? checkpoint : store->root.seq};
    for (struct key at = KEY_FIRST; !tree_seek(&store->catalogue, at, KEY_LAST, &item);
         at = key_next(item.key))
        count_listed(&census, store, &item);
    count_tree(&census, &store->files, NEWEST);
    count_tree(&census, &store->saves, SAVES);
    count_tree(&census, &(struct tree){store, TREE_FILES, store->root.files}, CHECKPOINT);
    assert(census.files.at);
    qsort(census.files.at, census.files.count, sizeof(struct file), by_key);
    for (struct save save = {0}; !save_next(store, save.id, &save);) {
        struct file *file = find(&census, SAVES, save.id);
        struct tree_path path;
        assert_ok(tree_descend(&store->saves, item_key(0, ITEM_SAVE, save.id), &path));
        file->record = path.step[0].ref.addr;
        if (!save.rescued)
            file->origin = save.dir ? save.dir : save.ino;
    }
    store_abandon(store);
    return census;
}

static void census_free(struct census *census)
{
    array_free(&census->files);
    array_free(&census->pages);
    array_free(&census->changes);
}

/* What the log has changed is made of what the checkpoint had, and a save of its committed file. */
static bool lies_on(const struct census *census, const struct file *file, uint64_t addr)
{
    if (!file)
        return false;
    for (size_t i = 0; i < file->pages; i++)
        if (census->pages.at[file->first_page + i] == addr)
            return true;
    if (file->key.major == SAVES)
        return file->record == addr || lies_on(census, find(census, NEWEST, file->origin), addr);
    return file->key.major > census->checkpoint && file->key.major != CHECKPOINT &&
           lies_on(census, find(census, CHECKPOINT, file->key.minor), addr);
}

/* Returns how many files have changed. With `cut_off`, what was only in the log is not compared. */
static size_t compare(const struct census *before, const struct census *after, uint64_t addr,
                      bool cut_off)
{
    size_t changed = 0;
    assert_true(cut_off ? before->old_notes == after->old_notes : before->notes == after->notes);
    for (const struct file *was = before->files.at; was->key.major < CHECKPOINT; was++) {
        const struct file *is = find(after, was->key.major, was->key.minor);
        bool is_copy = was->key.major == SAVES && was->is_directory;
        if ((is && is->hash == was->hash) || is_copy ||
            (cut_off && was->key.major > before->checkpoint && was->key.major != SAVES))
            continue;
        if (!lies_on(before, was, addr))
            fail_msg("page %" PRIu64 " has cost inode %" PRIu64 " of version %" PRIu64, addr,
                     was->key.minor, was->key.major);
        changed++;
    }
    return changed;
}

/* Or a commit or an undo would spread the damage, by removing a sound file. */
static void assert_no_new_removals(const struct census *before, const struct census *after,
                                   uint64_t addr)
{
    for (size_t i = 0; i < after->changes.count; i++) {
        struct key change = after->changes.at[i];
        for (size_t j = 0; j < after->files.count; j++) {
            struct key file = after->files.at[j].key;
            if (file.major != change.major || find(after, change.minor, file.minor))
                continue;
            const struct file *is = &after->files.at[j];
            const struct file *was = find(before, change.major, file.minor);
            const struct file *kept = find(before, change.minor, file.minor);
            if (was && was->hash == is->hash && !is->is_deleted && kept && !kept->is_deleted)
                fail_msg("with page %" PRIu64 " lost, version %" PRIu64 " removes inode %" PRIu64,
                         addr, change.minor, file.minor);
        }
    }
}

static void ignore_finding(void *context, const struct scrub_finding *found)
{
    (void)context, (void)found;
}

static bool scrub_finds_damage(struct sim_device *sim, uint64_t named)
{
    struct fs *fs;
    struct problem problem;
    struct scrub_progress progress = {0};
    if (check_open(&sim->device, &(struct fs_options){.store.read_only = true}, &fs, &problem))
        fail_msg("no read-only mount: %s", problem.text);
    store_lock(fs->store);
    assert_int_equal(fs->named_count, named);
    struct scrub *scrub = scrub_create(fs);
    while (!progress.record.time)
        assert_ok(scrub_step(scrub, &(struct scrub_listener){ignore_finding}, &progress));
    scrub_free(scrub);
    specimen_close(fs);
    return progress.record.left;
}

static int salvage(void *context, struct store *store, const check_named_array *named,
                   struct problem *problem)
{
    (void)problem;
    struct census *census = context;
    count_tree(census, &store->files, NEWEST);
    for (size_t i = 0; i < named->count; i++)
        count_tree(census, named->at[i].head, CHECKPOINT + i);
    census->named = named->count;
    return 0;
}

/* It has all that the repair keeps of the newest version. */
static void assert_salvages(struct sim_device *sim, const struct census *repaired, bool cut_off)
{
    struct census copy = {0};
    struct check_options options = {CHECK_SALVAGE, .context = &copy, .salvage = salvage};
    struct problem problem;
    if (check_image(&sim->device, &options, &(struct check_result){0}, &problem))
        fail_msg("no salvage: %s", problem.text);
    assert_int_equal(copy.named, repaired->named);
    for (size_t i = 0; !cut_off && i < repaired->files.count; i++) {
        const struct file *file = &repaired->files.at[i];
        assert_true(file->key.major != NEWEST || find(&copy, NEWEST, file->key.minor));
    }
    census_free(&copy);
}

/* Returns whether fsck found anything. */
static bool try_page(struct sim_device *sound, const struct census *before, uint64_t addr,
                     bool is_in_log)
{
    uint8_t page[PAGE_BYTES];
    struct sim_device *damaged = sim_device_copy(sound);
    sim_device_peek(damaged, addr, page);
    bool is_leaf =
        node_is_valid(page) && node_level(page) == 0 && node_kind(page) != TREE_CATALOGUE;
    page[100] ^= 1;
    sim_device_poke(damaged, addr, page);

    struct sim_device *sim = sim_device_copy(damaged);
    struct outcome outcome = check_as(sim, CHECK_REPAIR);
    assert_clean(sim);
    struct census after = census_of(sim, before->checkpoint);
    size_t changed = compare(before, &after, addr, is_in_log);
    assert_true(!changed || outcome.result.losses || strstr(outcome.text, "history"));
    if (!changed && !is_in_log && !is_leaf && outcome.result.losses)
        fail_msg("page %" PRIu64 " costs nothing, but the findings are:\n%s", addr, outcome.text);
    assert_no_new_removals(before, &after, addr);
    assert_salvages(damaged, &after, is_in_log);
    if (scrub_finds_damage(damaged, before->named) != (outcome.result.findings > 0))
        fail_msg("a scrub disagrees about page %" PRIu64 ":\n%s", addr, outcome.text);
    if (outcome.result.findings)
        assert_fit_for_use(sim);

    census_free(&after);
    free(outcome.text);
    device_close(&sim->device);
    device_close(&damaged->device);
    return outcome.result.findings;
}

static void sweep(bool crashed, uint64_t stride)
{
    struct sim_device *sim = specimen_with_everything(crashed);
    struct census before = census_of(sim, 0);
    struct root_pair pair;
    assert_ok(root_find(&sim->device, &pair, &(struct problem){0}));
    uint64_t tried = 0;
    uint64_t found = 0;
    for (uint64_t addr = dice_seed(1) % stride; addr < sim_device_pages(sim); addr += stride) {
        uint8_t page[PAGE_BYTES];
        sim_device_peek(sim, addr, page);
        if (!page[0] && !memcmp(page, page + 1, PAGE_BYTES - 1))
            continue;
        tried++;
        found += try_page(sim, &before, addr, crashed && addr && addr <= pair.root[0].log_pages);
    }
    printf("%" PRIu64 " pages damaged, of which %" PRIu64 " were in use\n", tried, found);
    assert_true(found * stride > 200);
    census_free(&before);
    device_close(&sim->device);
}

static void unmounted(void **stride)
{
    sweep(false, *(uint64_t *)*stride);
}

static void crashed(void **stride)
{
    sweep(true, *(uint64_t *)*stride);
}

/* With an argument N it takes every Nth page, from one that the seed chooses. */
int main(int argc, char **argv)
{
    uint64_t stride = argc > 1 ? MAX(strtoull(argv[1], NULL, 10), 1) : 1;
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(unmounted, &stride),
        cmocka_unit_test_prestate(crashed, &stride),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
