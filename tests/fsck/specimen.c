#include "tests/fsck/specimen.h"

#include <fcntl.h>

#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/ops/file.h"
#include "fs/ops/names.h"
#include "fs/ops/xattr_ops.h"
#include "fs/records/content.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/records/xattr.h"
#include "fs/rescue/rescue.h"
#include "fs/rescue/saving.h"
#include "fs/views/orphan.h"
#include "fs/views/view.h"
#include "pager/commit.h"
#include "pager/data.h"
#include "pager/retention.h"
#include "pager/snapshot.h"
#include "tests/crash/dice.h"
#include "tests/crash/naming.h"
#include "tests/crash/undoing.h"
#include "txn/nesting.h"

#define PLAIN(fs) (&(struct op){.view = &(fs)->plain})
#define WIDE_FILES 220 /* two to a leaf, and more leaves than one node points to */

struct fs *specimen_open(struct device *device, bool read_only)
{
    struct fs *fs = NULL;
    struct problem problem;
    if (fs_open(device, &(struct fs_options){.store.read_only = read_only}, &fs, &problem))
        fail_msg("%s", problem.text);
    store_lock(fs->store);
    return fs;
}

struct fs *specimen_format(struct device *device, uint64_t max_bytes)
{
    struct problem problem;
    assert_ok(fs_format(device, max_bytes, 0, 0, &problem));
    return specimen_open(device, false);
}

void specimen_close(struct fs *fs)
{
    store_unlock(fs->store);
    assert_ok(fs_close(fs));
}

void specimen_crash(struct fs *fs)
{
    store_unlock(fs->store);
    fs_abandon(fs);
}

static uint64_t create(struct fs *fs, uint64_t dir, const char *name, struct creation what)
{
    struct inode inode;
    assert_ok(fs_create(PLAIN(fs), dir, name, &what, &inode));
    return inode.ino;
}

uint64_t specimen_dir(struct fs *fs, uint64_t dir, const char *name)
{
    return create(fs, dir, name, (struct creation){.mode = S_IFDIR | 0755});
}

int specimen_write(struct fs *fs, uint64_t ino, size_t size, uint64_t tag)
{
    uint8_t *bytes = malloc(size + 1);
    dice_fill(&(struct dice){ino << 32 | tag}, bytes, size);
    int err = fs_open_writer(PLAIN(fs), ino, 0);
    if (!err) {
        bool rolled_back;
        err = fs_write(PLAIN(fs), ino, &(struct write_request){.size = size, .data = bytes});
        fs_close_writer(&fs->plain, ino, &rolled_back);
    }
    free(bytes);
    return err;
}

uint64_t specimen_file(struct fs *fs, uint64_t dir, const char *name, size_t size)
{
    uint64_t ino = create(fs, dir, name, (struct creation){.mode = S_IFREG | 0644});
    if (size)
        assert_ok(specimen_write(fs, ino, size, 0));
    return ino;
}

void specimen_snapshot(struct fs *fs, const char *name)
{
    struct snapshot snapshot = {0};
    snprintf(snapshot.name, sizeof(snapshot.name), "%s", name);
    assert_ok(snapshot_create(fs->store, &snapshot));
}

static const char *numbered(char name[32], const char *stem, uint64_t number)
{
    snprintf(name, 32, "%s%" PRIu64, stem, number);
    return name;
}

void specimen_crowd(struct fs *fs, uint64_t count)
{
    char name[32];
    for (uint64_t i = 0, dir = 0; i < count; i++) {
        if (i % 1000 == 0)
            dir = specimen_dir(fs, ROOT_INO, numbered(name, "crowd-", i / 1000));
        specimen_file(fs, dir, numbered(name, "file-", i), 40);
    }
}

uint64_t specimen_ino(struct fs *fs, const char *path)
{
    struct inode inode = {.ino = ROOT_INO};
    for (const char *at = path; *at;) {
        char name[NAME_MAX + 1];
        int length = (int)strcspn(at, "/");
        snprintf(name, sizeof(name), "%.*s", length, at);
        if (fs_lookup(PLAIN(fs), inode.ino, name, &inode))
            return 0;
        at += length + (at[length] == '/');
    }
    return inode.ino;
}

static void add_variety(struct fs *fs)
{
    uint64_t a = specimen_dir(fs, ROOT_INO, "a");
    uint64_t b = specimen_dir(fs, a, "b");
    specimen_dir(fs, b, "c");
    specimen_file(fs, a, "empty", 0);
    specimen_file(fs, a, "small", 100);
    specimen_file(fs, a, "twin", 3 * PAGE_BYTES - 5);
    uint64_t big = specimen_file(fs, b, "big", 3 * PAGE_BYTES - 5);
    struct inode inode;
    assert_ok(fs_link(PLAIN(fs), big, ROOT_INO, "also-big", &inode));
    uint8_t value[5000];
    dice_fill(&(struct dice){1}, value, sizeof(value));
    assert_ok(fs_setxattr(PLAIN(fs), big, "user.long", value, sizeof(value), 0));
    assert_ok(fs_setxattr(PLAIN(fs), b, "user.short", value, 10, 0));
    create(fs, a, "symlink", (struct creation){.mode = S_IFLNK | 0777, .target = "b/big"});
    create(fs, a, "fifo", (struct creation){.mode = S_IFIFO | 0600});
}

static void change_wide(struct fs *fs, unsigned first, size_t size)
{
    char name[32];
    for (unsigned i = first; i < WIDE_FILES; i += 50)
        assert_ok(specimen_write(fs, specimen_ino(fs, numbered(name, "wide/", i)), size, first));
    assert_ok(fs_unlink(PLAIN(fs), specimen_ino(fs, "wide"), numbered(name, "", first + 20)));
    orphan_reap_all(fs);
}

struct sim_device *specimen_new(bool crashed)
{
    struct sim_device *sim = sim_device_new();
    struct fs *fs = specimen_format(&sim->device, 16 * MIB);
    add_variety(fs);
    uint64_t wide = specimen_dir(fs, ROOT_INO, "wide");
    char name[32];
    for (unsigned i = 0; i < WIDE_FILES; i++)
        specimen_file(fs, wide, numbered(name, "", i), i % 50 == 1 ? 2 * PAGE_BYTES : 1800);
    specimen_snapshot(fs, "first");
    change_wide(fs, 1, PAGE_BYTES);
    specimen_snapshot(fs, "second");
    change_wide(fs, 2, PAGE_BYTES + 1);
    specimen_close(fs);
    if (!crashed)
        return sim;

    fs = specimen_open(&sim->device, false);
    for (unsigned i = 0; i < 3; i++) {
        specimen_file(fs, ROOT_INO, numbered(name, "logged-", i), 5000);
        assert_ok(specimen_write(fs, specimen_ino(fs, numbered(name, "wide/", 1 + 50 * i)), 9, 9));
        assert_ok(fs_sync(fs));
    }
    specimen_crash(fs);
    return sim;
}

static void write_at(struct fs *fs, uint64_t ino, uint64_t offset, size_t size)
{
    uint8_t bytes[2 * PAGE_BYTES];
    dice_fill(&(struct dice){ino << 32 | fs->store->seq}, bytes, size);
    assert_ok(fs_write(PLAIN(fs), ino, &(struct write_request){offset, size, bytes}));
}

static uint64_t write_and_leave_open(struct fs *fs, const char *path, uint64_t offset, size_t size)
{
    uint64_t ino = specimen_ino(fs, path);
    assert_ok(fs_open_writer(PLAIN(fs), ino, 0));
    write_at(fs, ino, offset, size);
    return ino;
}

static void save_sessions(struct fs *fs)
{
    session_save_all(fs, 0);
    assert_ok(fs_sync(fs));
}

void specimen_add_saves(struct sim_device *sim, bool logged)
{
    char name[32];
    for (int crash = 0; crash < 2; crash++) {
        struct fs *fs = specimen_open(&sim->device, false);
        write_and_leave_open(fs, "a/twin", PAGE_BYTES, 100);
        write_and_leave_open(fs, numbered(name, "wide/", 101 + 50 * crash), 0, 100);
        for (unsigned i = 3; i < 6; i++)
            write_and_leave_open(fs, numbered(name, "wide/", i + 10 * crash), 0, 100);
        save_sessions(fs);
        specimen_crash(fs);
    }
    struct fs *fs = specimen_open(&sim->device, false);
    assert_ok(specimen_write(fs, specimen_ino(fs, "a/twin"), PAGE_BYTES, 1));
    uint64_t big = write_and_leave_open(fs, "a/b/big", 4 * PAGE_BYTES, 100);
    assert_ok(fs_allocate(PLAIN(fs), big, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, PAGE_BYTES,
                          PAGE_BYTES, 0));
    struct creation log = {.mode = S_IFREG | 0640, .open = true};
    write_at(fs, create(fs, specimen_ino(fs, "a/b"), "log", log), 0, PAGE_BYTES + 100);
    save_sessions(fs);
    if (logged) {
        assert_ok(specimen_write(fs, specimen_ino(fs, "wide/101"), 2 * PAGE_BYTES, 1));
        assert_ok(fs_sync(fs));
    }
    specimen_crash(fs);
}

/* Replaces a/small with a clone of one file, and removes another. */
static void record_entry(struct fs *fs, const char *cloned, const char *removed_from_a)
{
    struct view *view;
    assert_ok(view_begin(fs, &(struct txn_options){0}, &view));
    history_enrol(view, cloned);
    struct op op = op_in(view, (struct caller){0});
    struct copy_request copy = {specimen_ino(fs, cloned), 0, specimen_ino(fs, "a/small"), 0, MIB};
    assert_ok(fs_copy(&op, &copy));
    assert_ok(fs_unlink(&op, specimen_ino(fs, "a"), removed_from_a));
    assert_ok(undoing_commit(view));
    orphan_reap_all(fs);
}

static void undo_newest(struct fs *fs)
{
    struct history_entry entry;
    if (!history_entry_before(history_book(fs->store), UINT64_MAX, &entry))
        undoing_toggle(fs, &entry);
}

void specimen_add_history(struct sim_device *sim, bool logged)
{
    struct fs *fs = specimen_open(&sim->device, false);
    record_entry(fs, "a/b/big", "fifo");
    change_wide(fs, 3, 2 * PAGE_BYTES);
    record_entry(fs, "wide/3", "twin");
    undo_newest(fs);
    assert_true(specimen_ino(fs, "a/twin"));
    assert_ok(fs_sync(fs));
    record_entry(fs, "a/twin", "symlink");
    assert_ok(specimen_write(fs, specimen_ino(fs, "wide/53"), PAGE_BYTES, 1));
    assert_ok(fs_sync(fs));
    (logged ? specimen_crash : specimen_close)(fs);
}

static void add_step(struct fs *fs, const char *name, const char *written, const char *removed)
{
    struct view *view;
    assert_ok(naming_begin_step(fs, name, &view));
    struct op op = op_in(view, (struct caller){0});
    uint64_t ino = specimen_ino(fs, written);
    uint8_t bytes[PAGE_BYTES + 100];
    dice_fill(&(struct dice){fs->store->seq}, bytes, sizeof(bytes));
    assert_ok(fs_copy(&op, &(struct copy_request){specimen_ino(fs, "a/b/big"), 0, ino, 0, MIB}));
    assert_ok(fs_write(&op, ino, &(struct write_request){PAGE_BYTES, sizeof(bytes), bytes}));
    assert_ok(fs_unlink(&op, specimen_ino(fs, "wide"), removed));
    assert_ok(undoing_commit(view));
}

void specimen_add_named(struct sim_device *sim, bool logged)
{
    struct fs *fs = specimen_open(&sim->device, false);
    assert_ok(naming_create(fs, "one"));
    add_step(fs, "one", "a/small", "70");
    change_wide(fs, 4, 2 * PAGE_BYTES);
    assert_ok(naming_create(fs, "two"));
    add_step(fs, "two", "wide/54", "71");
    add_step(fs, "one", "a/empty", "170");
    assert_ok(naming_commit(fs, "one", "a/small", false));
    specimen_close(fs);
    fs = specimen_open(&sim->device, false);
    assert_ok(specimen_write(fs, specimen_ino(fs, "a/twin"), PAGE_BYTES, 1));
    assert_ok(fs_sync(fs));
    (logged ? specimen_crash : specimen_close)(fs);
}

/* Adds the inodes, as the newest version has them, to that excerpt or to an empty one. */
static uint64_t extend_excerpt(struct fs *fs, uint64_t former, uint64_t first, uint64_t last)
{
    struct store *store = fs->store;
    struct overlay newest = fs_committed(fs);
    struct tree tree = branch_tree(store, (struct page_ref){0});
    assert_ok(former ? mark_read(store, former, &tree) : 0);
    struct txn *txn = txn_begin_on_branch(&fs->txns, &(struct txn_options){0}, &tree);
    struct item item;
    struct entry entry;
    for (struct key at = item_key(first, 0, 0);
         !tree_seek(&store->files, at, item_last(last, ITEM_MAP), &item); at = key_next(item.key))
        if (key_type(item.key) != ITEM_ENTRY || (!entry_decode(&item, &entry) && entry.ino <= last))
            assert_ok(version_restore_item(txn, &newest, item.key, item.key));
    assert_ok(txn_rehearse(txn, &tree, CATALOGUE_CHANGE_PAGES));
    commit_begin(store);
    commit_bypass_log(store);
    assert_ok(txn_move_to(txn, &tree));
    assert_ok(commit_end(store, retention_put_excerpt(&tree, branch_count(&tree, 0), former)));
    txn_free(txn);
    return store->seq;
}

static void add_excerpts(struct sim_device *sim)
{
    struct fs *fs = specimen_open(&sim->device, false);
    struct store *store = fs->store;
    uint64_t wide = specimen_ino(fs, "wide");
    struct history_entry entry = {store->tally.last_entry + 1, .time = time(NULL)};
    entry.after = extend_excerpt(fs, 0, INO_LIMIT - 2, INO_LIMIT - 2);
    entry.before = extend_excerpt(fs, extend_excerpt(fs, 0, ROOT_INO, wide), ROOT_INO, wide + 8);
    commit_begin(store);
    commit_bypass_log(store);
    assert_ok(catalogue_put(store, CATALOGUE_INDEX, "a path", 6));
    assert_ok(commit_end(store, history_entry_put(history_book(store), &entry)));
    specimen_close(fs);
}

struct sim_device *specimen_with_everything(bool crashed)
{
    struct sim_device *sim = specimen_new(false);
    specimen_add_named(sim, false);
    specimen_add_history(sim, false);
    add_excerpts(sim);
    specimen_add_saves(sim, false);
    struct fs *fs = specimen_open(&sim->device, false);
    write_and_leave_open(fs, "wide/105", 0, 100);
    save_sessions(fs);
    for (unsigned i = 0; i < 3; i++) {
        char cloned[32];
        char removed[32];
        specimen_file(fs, specimen_ino(fs, "a"), numbered(removed, "logged-", i), 5000);
        assert_ok(fs_sync(fs));
        record_entry(fs, numbered(cloned, "wide/", 51 + 50 * i), removed);
        assert_ok(fs_sync(fs));
    }
    (crashed ? specimen_crash : specimen_close)(fs);
    return sim;
}

static uint64_t hash_pages(struct store *store, const struct item *item, uint64_t hash)
{
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    assert_ok(map_decode(&r, &map));
    for (unsigned slot = 0; slot < MAP_PAGES; slot++) {
        uint8_t page[PAGE_BYTES];
        if (!(map.present & map_bit(slot)))
            continue;
        assert_ok(data_read(store, &map.page[slot], 1, page));
        hash = checksum_seeded(page, PAGE_BYTES, hash + slot);
    }
    return hash;
}

/* Link counts, and the keys that names hash to, may change in a repair without loss. */
static uint64_t hash_inode(const struct overlay *sees, struct inode inode)
{
    struct item item;
    inode.nlink = inode.flags = 0;
    inode_encode(&inode, &item);
    uint64_t sum = checksum(item.value, item.size);
    for (struct key at = item_key(inode.ino, ITEM_XATTR, 0);
         !overlay_seek(sees, at, item_last(inode.ino, ITEM_MAP), &item); at = key_next(item.key)) {
        if (key_is_map(item.key))
            sum += hash_pages(sees->base->store, &item, item.key.minor);
        else if (key_type(item.key) != ITEM_ENTRY && key_type(item.key) != ITEM_FORMER)
            sum += checksum_seeded(item.value, item.size, item.key.minor % XATTR_PARTS);
    }
    return sum;
}

static void list_inode(struct listing *listing, const struct overlay *sees, const char *version,
                       const char *path, uint64_t ino)
{
    struct inode inode;
    assert_ok(inode_read(sees, ino, &inode));
    struct fact fact = {.hash = hash_inode(sees, inode)};
    bool is_copy = sees->base->kind == TREE_SAVES && S_ISDIR(inode.mode);
    snprintf(fact.path, sizeof(fact.path), "%.20s:%.40s", version, path[0] ? path : ".");
    if (!is_copy)
        assert_ok(array_push(&listing->facts, fact));
    struct entry entry;
    for (uint64_t at = 0; !entry_seek(sees, ino, at, UINT64_MAX, &entry); at = entry.position + 1) {
        char child[2 * NAME_MAX];
        snprintf(child, sizeof(child), "%.200s%s%s", path, path[0] ? "/" : "", entry.name);
        list_inode(listing, sees, version, child, entry.ino);
    }
}

static int by_path(const void *a, const void *b)
{
    return strcmp(a, b);
}

static uint64_t hash_tree(struct tree *tree)
{
    struct listing whole = {0};
    uint64_t hash = 0;
    list_inode(&whole, &(struct overlay){.base = tree}, "", "", ROOT_INO);
    for (size_t i = 0; i < whole.facts.count; i++)
        hash += checksum(&whole.facts.at[i], sizeof(struct fact));
    array_free(&whole.facts);
    return hash;
}

static void list_mark(struct listing *listing, struct store *store, uint64_t seq)
{
    struct tree tree;
    assert_ok(mark_read(store, seq, &tree));
    struct fact fact = {.hash = hash_tree(&tree)};
    snprintf(fact.path, sizeof(fact.path), "@%" PRIu64 ":.", seq);
    assert_ok(array_push(&listing->facts, fact));
}

static void list_named(struct listing *listing, struct named *named)
{
    struct fact fact = {.hash = hash_tree(&named->head.tree) + 3 * hash_tree(&named->settled.tree)};
    snprintf(fact.path, sizeof(fact.path), "%%%.20s:", named->header.name);
    assert_ok(array_push(&listing->facts, fact));
}

struct listing listing_of(struct sim_device *sim)
{
    struct listing listing = {0};
    struct fs *fs = specimen_open(&sim->device, true);
    struct tree tree = fs->store->files;
    list_inode(&listing, &(struct overlay){.base = &tree}, "", "", ROOT_INO);
    struct overlay saves = saves_of(fs);
    if (!inode_read(&saves, ROOT_INO, &(struct inode){0}))
        list_inode(&listing, &saves, "", PACTFS_RESCUED_DIR, ROOT_INO);
    for (struct snapshot snapshot = {0}; !snapshot_next(fs->store, snapshot.seq, &snapshot);) {
        tree.root = snapshot.root;
        list_inode(&listing, &(struct overlay){.base = &tree}, snapshot.name, "", ROOT_INO);
    }
    for (struct history_entry entry = {0};
         !history_entry_after(history_book(fs->store), entry.number, &entry);) {
        list_mark(&listing, fs->store, entry.before);
        list_mark(&listing, fs->store, entry.after);
    }
    list_each (named, &fs->named, struct named, link)
        list_named(&listing, named);
    specimen_close(fs);
    if (listing.facts.count)
        qsort(listing.facts.at, listing.facts.count, sizeof(struct fact), by_path);
    return listing;
}

const struct fact *listing_find(const struct listing *listing, const char *path)
{
    return bsearch(path, listing->facts.at, listing->facts.count, sizeof(struct fact), by_path);
}

static void collect(void *out, const struct check_finding *finding)
{
    const char *version = finding->rescued && !finding->path ? "rescued" : "";
    if (finding->snapshot || finding->named)
        version = finding->named ? finding->named : finding->snapshot;
    fprintf(out, "%s %s%s:%s %s %s\n", finding->kind, finding->named ? "%" : "", version,
            finding->path ? finding->path : "", finding->loss ? "LOSS" : "safe", finding->text);
}

struct outcome check_as(struct sim_device *sim, enum check_mode mode)
{
    struct outcome outcome = {0};
    size_t size;
    FILE *out = open_memstream(&outcome.text, &size);
    struct check_options options = {mode, .every_snapshot = true, .context = out,
                                    .report = collect};
    struct problem problem;
    int err = check_image(&sim->device, &options, &outcome.result, &problem);
    fclose(out);
    if (err)
        fail_msg("%s\n%s", problem.text, outcome.text);
    return outcome;
}

void assert_clean(struct sim_device *sim)
{
    struct outcome outcome = check_as(sim, CHECK_ONLY);
    assert_string_equal(outcome.text, "");
    free(outcome.text);
}

static bool says(const char *findings, const char *kind, const char *path)
{
    char words[128];
    snprintf(words, sizeof(words), "%s %s LOSS", kind, path);
    return strstr(findings, words);
}

/* What has no name left is listed by the directory that it was in, or the snapshot, or the log. */
static bool is_listed(const char *findings, const char *path, bool gone)
{
    if (gone && path[0] != ':' && says(findings, "catalogue", ":"))
        return true;
    if (path[0] == '@')
        return gone ? says(findings, "log", ":") || strstr(findings, "will be forgotten")
                    : strstr(findings, "history : safe") != NULL;
    if (path[0] == '%')
        return !gone && strstr(findings, path);
    if (says(findings, "", path) || (path[0] == ':' && says(findings, "log", ":")))
        return true;
    /* A save is rescued by the name that its file has after the repair. */
    char file[sizeof(struct fact)] = ":";
    if (sscanf(path, RESCUED "/%60s", file + 1) == 1 && gone &&
        (is_listed(findings, file, true) || says(findings, "tree", "rescued:")))
        return true;
    char above[sizeof(struct fact)];
    snprintf(above, sizeof(above), "%s", path);
    for (char *slash; gone && (slash = strrchr(above, '/'));) {
        *slash = '\0';
        if (says(findings, "directory", above) || says(findings, "uncertain", above))
            return true;
    }
    memcpy(strchr(above, ':'), ":.", 3);
    return gone && (says(findings, "directory", above) ||
                    (path[0] != ':' && says(findings, "snapshot", ":")));
}

size_t assert_losses_listed(const struct listing *before, struct sim_device *sim,
                            const char *findings)
{
    struct listing after = listing_of(sim);
    size_t differences = 0;
    for (size_t i = 0; i < before->facts.count; i++) {
        const struct fact *was = &before->facts.at[i];
        const struct fact *is = listing_find(&after, was->path);
        if (is && is->hash == was->hash)
            continue;
        differences += was->path[0] != '@';
        if (!is_listed(findings, was->path, !is))
            fail_msg("%s is %s, but the findings are:\n%s", was->path, is ? "changed" : "gone",
                     findings);
    }
    array_free(&after.facts);
    return differences;
}

void assert_fit_for_use(struct sim_device *sim)
{
    struct fs *fs = specimen_open(&sim->device, false);
    char name[32];
    for (unsigned i = 1; i < WIDE_FILES; i += 10) {
        uint64_t ino = specimen_ino(fs, numbered(name, "wide/", i));
        if (ino)
            assert_ok(specimen_write(fs, ino, 2 * PAGE_BYTES, 7));
    }
    specimen_file(fs, ROOT_INO, "afterwards", 5000);
    undo_newest(fs);
    for (bool more = true; more;) {
        specimen_close(fs);
        assert_clean(sim);
        fs = specimen_open(&sim->device, false);
        struct snapshot snapshot;
        more = !snapshot_next(fs->store, 0, &snapshot);
        if (more)
            assert_ok(snapshot_delete(fs->store, snapshot.name));
        more |= history_give_way(fs, 0);
        if (fs->named_count) {
            struct named *named = container_of(fs->named.next, struct named, link);
            if (naming_commit(fs, named->header.name, NULL, true))
                assert_ok(named_delete(named));
            more = true;
        }
        struct save save;
        for (int i = 0; i < 5 && !save_next(fs->store, 0, &save); i++) {
            assert_true(save.rescued);
            assert_ok(rescue_discard(fs, save.id));
            more = true;
        }
    }
    assert_ok(fs->store->tally.entries | fs->store->tally.marked | fs->store->tally.excerpted);
    assert_true(tree_is_empty(&fs->store->meta));
    specimen_close(fs);
}
