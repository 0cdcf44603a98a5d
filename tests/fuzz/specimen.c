#include "tests/fuzz/specimen.h"

#include <fcntl.h>
#include <stdio.h>

#include "fs/check/check.h"
#include "fs/control/report_history.h"
#include "fs/control/report_rescued.h"
#include "fs/fs.h"
#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/ops/attr.h"
#include "fs/ops/ending.h"
#include "fs/ops/names.h"
#include "fs/ops/xattr_ops.h"
#include "fs/records/xattr.h"
#include "fs/rescue/rescue.h"
#include "fs/rescue/saving.h"
#include "fs/transfer/backup.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"
#include "pager/snapshot.h"
#include "tests/crash/applying.h"
#include "tests/crash/entries.h"
#include "tests/crash/naming.h"
#include "tests/crash/undoing.h"

#define SMALL_FILES 14

void specimen_die(const char *what, const char *file, int line)
{
    fprintf(stderr, "%s:%d: not so: %s\n", file, line, what);
    abort();
}

static uint64_t make(struct op *op, uint64_t dir, const char *name, mode_t mode)
{
    struct creation what = {.mode = mode, .target = S_ISLNK(mode) ? "outer/inner" : NULL};
    struct inode inode;
    return fs_create(op, dir, name, &what, &inode) ? 0 : inode.ino;
}

static int fill(struct op *op, uint64_t ino, uint64_t offset, size_t size)
{
    uint8_t bytes[2 * PAGE_BYTES];
    memset(bytes, 'a' + (int)(op->view->fs->store->seq % 26), size);
    return fs_write(op, ino, &(struct write_request){offset, size, bytes});
}

static int take_snapshot(struct fs *fs, const char *name)
{
    struct snapshot snapshot = {.time = 1};
    snprintf(snapshot.name, sizeof(snapshot.name), "%s", name);
    return snapshot_create(fs->store, &snapshot);
}

/* An entry that removes one of the small files, and clones a page. */
static int record(struct fs *fs, const char *removed)
{
    struct view *view;
    int err = view_begin(fs, &(struct txn_options){0}, &view);
    if (err)
        return err;
    history_enrol(view, removed);
    struct op op = op_in(view, (struct caller){0});
    fs_unlink(&op, SPECIMEN_OUTER, removed);
    fs_copy(&op, &(struct copy_request){SPECIMEN_DENSE, 0, SPECIMEN_SPARSE, 0, PAGE_BYTES});
    return undoing_commit(view);
}

static int toggle_newest(struct fs *fs)
{
    struct history_entry entry;
    int err = history_entry_before(history_book(fs->store), UINT64_MAX, &entry);
    return err ? err : undoing_toggle(fs, &entry);
}

/* A step of the named transaction that makes a file and removes one of the small ones. */
static int add_step(struct fs *fs, const char *made, const char *removed)
{
    struct view *view;
    int err = naming_begin_step(fs, SPECIMEN_NAMED, &view);
    if (err)
        return err;
    struct op op = op_in(view, (struct caller){0});
    fs_lookup(&op, ROOT_INO, "absent", &(struct inode){0});
    fs_unlink(&op, SPECIMEN_OUTER, removed);
    uint64_t ino = make(&op, ROOT_INO, made, S_IFREG | 0644);
    if (ino)
        fill(&op, ino, 0, PAGE_BYTES);
    return undoing_commit(view);
}

static void populate(struct op *op)
{
    REQUIRE(make(op, ROOT_INO, "outer", S_IFDIR | 0755) == SPECIMEN_OUTER);
    REQUIRE(make(op, SPECIMEN_OUTER, "inner", S_IFDIR | 0755) == SPECIMEN_INNER);
    REQUIRE(make(op, ROOT_INO, "sparse", S_IFREG | 0644) == SPECIMEN_SPARSE);
    REQUIRE(make(op, ROOT_INO, "dense", S_IFREG | 0644) == SPECIMEN_DENSE);
    REQUIRE(make(op, SPECIMEN_OUTER, "held", S_IFREG | 0644) == SPECIMEN_HELD);
    REQUIRE(!fill(op, SPECIMEN_HELD, 0, 2 * PAGE_BYTES) &&
            !fill(op, SPECIMEN_HELD, 2 * PAGE_BYTES, 10));
    REQUIRE(make(op, ROOT_INO, "link", S_IFLNK | 0777) && make(op, ROOT_INO, "pipe", S_IFIFO));
    REQUIRE(!fill(op, SPECIMEN_SPARSE, PAGE_BYTES, 10) && !fill(op, SPECIMEN_SPARSE, MIB / 2, 10));
    REQUIRE(!fill(op, SPECIMEN_DENSE, 0, 2 * PAGE_BYTES));
    REQUIRE(!fs_link(op, SPECIMEN_DENSE, SPECIMEN_INNER, "again", &(struct inode){0}));
    const uint8_t value[XATTR_PART_BYTES + 10] = {1};
    REQUIRE(!fs_setxattr(op, SPECIMEN_DENSE, INVENTORY_XATTR, value, sizeof(value), 0));
    for (int i = 0; i < SMALL_FILES; i++) {
        const char name[] = {(char)('a' + i), '\0'};
        REQUIRE(!fill(op, make(op, SPECIMEN_OUTER + i % 2, name, S_IFREG | 0600), 0, 10));
    }
    REQUIRE(!take_snapshot(op->view->fs, "old"));
    REQUIRE(!fill(op, SPECIMEN_DENSE, 0, 10) && !fs_unlink(op, SPECIMEN_OUTER, "a"));
    REQUIRE(!take_snapshot(op->view->fs, "new"));
    REQUIRE(!record(op->view->fs, "c") && !fill(op, SPECIMEN_DENSE, 0, 10));
    REQUIRE(!record(op->view->fs, "e") && !toggle_newest(op->view->fs));
    REQUIRE(!naming_create(op->view->fs, SPECIMEN_NAMED));
    REQUIRE(!add_step(op->view->fs, "first", "m") && !add_step(op->view->fs, "second", "absent"));
    REQUIRE(!naming_commit(op->view->fs, SPECIMEN_NAMED, "first", false));
}

static void write_and_leave_open(struct op *op)
{
    REQUIRE(!fs_open_writer(op, SPECIMEN_HELD, 0) && !fill(op, SPECIMEN_HELD, 0, 10));
}

/* Leaves an orphan, a save with a hole, and the save of a new file. */
static void leave_work_undone(struct op *op)
{
    REQUIRE(!fs_unlink(op, SPECIMEN_INNER, "b"));
    write_and_leave_open(op);
    REQUIRE(!fs_allocate(op, SPECIMEN_HELD, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, PAGE_BYTES,
                         PAGE_BYTES, 0));
    struct creation what = {.mode = S_IFREG | 0600, .open = true};
    struct inode log;
    REQUIRE(!fs_create(op, SPECIMEN_INNER, "log", &what, &log) && !fill(op, log.ino, 0, 10));
    session_save_all(op->view->fs, 0);
}

/* Ordinary work. Returns how much of it failed. */
static int change(struct op *op, const char *name)
{
    uint64_t ino = make(op, SPECIMEN_INNER, name, S_IFREG | 0644);
    int failures = !ino || fill(op, ino, 0, 2 * PAGE_BYTES);
    failures += fill(op, SPECIMEN_DENSE, 100, PAGE_BYTES) != 0;
    failures += fs_sync(op->view->fs) != 0;
    failures += fs_rename(op, SPECIMEN_INNER, name, ROOT_INO, name, 0) != 0;
    failures += fs_setattr(op, SPECIMEN_SPARSE, ATTR_SIZE, &(struct inode){.size = 5000}) != 0;
    return failures + (fs_sync(op->view->fs) != 0);
}

static int open_locked(struct sim_device *sim, struct fs **fs)
{
    int err = fs_open(&sim->device, &(struct fs_options){0}, fs, &(struct problem){0});
    if (!err)
        store_lock((*fs)->store);
    return err;
}

struct sim_device *specimen_new(bool crashed)
{
    struct sim_device *sim = sim_device_new();
    sim->host_pages = 2 * SPECIMEN_BYTES / PAGE_BYTES;
    REQUIRE(!fs_format(&sim->device, SPECIMEN_BYTES, 0, 0, &(struct problem){0}));
    struct fs *fs;
    REQUIRE(!open_locked(sim, &fs));
    struct op op = op_in(&fs->plain, (struct caller){0});
    populate(&op);
    for (int crashes = 0; crashes < 2; crashes++) {
        write_and_leave_open(&op);
        store_unlock(fs->store);
        REQUIRE(!fs_close(fs) && !open_locked(sim, &fs));
        op = op_in(&fs->plain, (struct caller){0});
    }
    REQUIRE(!record(fs, "g"));
    leave_work_undone(&op);
    REQUIRE(!checkpoint_run(fs->store, CHECKPOINT_SETTLE));
    if (crashed)
        REQUIRE(!record(fs, "i") && !change(&op, "logged") && !store_write_dirty(fs->store));
    REQUIRE(!device_sync(&sim->device));
    store_unlock(fs->store);
    fs_abandon(fs);
    return sim;
}

static int drain(struct byte_source *source, struct writer *w)
{
    uint8_t bytes[PAGE_BYTES];
    ssize_t size;
    while ((size = source->read(source, bytes, sizeof(bytes))) > 0)
        if (w)
            put_bytes(w, bytes, (size_t)size);
    source->close(source);
    return (int)size;
}

int specimen_back_up(struct fs *fs, const char *name, const char *since, struct writer *w)
{
    struct byte_source *source;
    int err = backup_open(fs->store, name, since, &source);
    return err ? err : drain(source, w);
}

static void report_entries(struct fs *fs, struct named *named)
{
    struct audience audience = {fs, .sees_all = true, .named = named};
    struct listing_place place = {UINT64_MAX, {"outer", 1}};
    json_t *array = json_array();
    struct report report;
    struct byte_source *source;
    while (!report_previous_entry(&audience, &place, array))
        if (!report_entry_with_changes(&audience, place.number, &report) &&
            !report_source(report, &source))
            drain(source, NULL);
    report_next_entry(&audience, true, array);
    json_decref(array);
}

static int read_everything(struct sim_device *sim)
{
    struct fs *fs;
    struct fs_options options = {.store.read_only = true};
    int err = fs_open(&sim->device, &options, &fs, &(struct problem){0});
    if (err)
        return err;
    static uint8_t buffer[READ_BUFFER_BYTES]; /* under ASan, allocating it outweighs the rest */
    uint64_t digest;
    err = inventory(fs, buffer, &digest);
    int rescued_err = inventory_rescued(fs, buffer, &digest);
    err = err ? err : rescued_err;
    store_lock(fs->store);
    int marks_err = entries_sight(fs, buffer, &(struct entries){0});
    err = err ? err : marks_err;
    report_entries(fs, NULL);
    report_entries(fs, named_find(fs, SPECIMEN_NAMED));
    specimen_back_up(fs, "new", "old", NULL);
    json_decref(report_rescued(fs, &(struct asker){.caller.uid = 1}, SECOND));
    store_unlock(fs->store);
    fs_abandon(fs);
    return err;
}

/* Applies the oldest rescued file over a file that has changed since, and discards the next. */
static void end_rescued(struct fs *fs)
{
    struct save save;
    if (!save_next(fs->store, 0, &save))
        reinstate_rescued(fs, save.id, true, &(struct entry){0});
    if (!save_next(fs->store, 0, &save))
        rescue_discard(fs, save.id);
}

/* Returns how opening went. */
static int change_everything(struct sim_device *sim)
{
    struct fs *fs;
    int err = open_locked(sim, &fs);
    if (err)
        return err;
    struct op op = op_in(&fs->plain, (struct caller){0});
    toggle_newest(fs);
    change(&op, "fresh");
    add_step(fs, "third", "k");
    naming_commit(fs, SPECIMEN_NAMED, "second", false);
    named_give_way(fs);
    naming_commit(fs, SPECIMEN_NAMED, NULL, true);
    record(fs, "k");
    toggle_newest(fs);
    history_give_way(fs, 0);
    fill(&op, SPECIMEN_HELD, PAGE_BYTES, 10);
    end_rescued(fs);
    view_delete_snapshot(fs, "old");
    struct view *view;
    if (!view_begin(fs, &(struct txn_options){0}, &view)) {
        op = op_in(view, (struct caller){0});
        fs_unlink(&op, ROOT_INO, "sparse");
        fs_rename(&op, SPECIMEN_OUTER, "inner", ROOT_INO, "moved", 0);
        if (view_commit(view))
            view_abort(view);
        view_release(view);
    }
    take_snapshot(fs, "newer");
    view_delete_snapshot(fs, "new");
    struct save save;
    if (!save_next(fs->store, 0, &save))
        rescue_discard(fs, save.id);
    history_give_way(fs, UINT64_MAX);
    if (!fs_open_writer(&(struct op){.view = &fs->plain}, SPECIMEN_HELD, 0))
        fill(&(struct op){.view = &fs->plain}, SPECIMEN_HELD, 0, 10); /* for closing to save */
    store_unlock(fs->store);
    fs_close(fs);
    return 0;
}

static bool is_clean(struct sim_device *sim, bool must_be)
{
    struct check_result result;
    struct problem problem;
    int err = check_image(&sim->device,
                          &(struct check_options){.every_snapshot = true, .every_mark = true},
                          &result, &problem);
    if (must_be && (err || result.findings))
        fprintf(stderr, "fsck: %s\n", err ? problem.text : result.first);
    return !err && !result.findings;
}

/* The inventory knows of only one attribute, and of no large trees. */
static bool is_readable(int err)
{
    if (err)
        fprintf(stderr, "reading: %s\n", strerror(-err));
    return !err || err == -ENODATA || err == -E2BIG;
}

struct verdict specimen_exercise(struct sim_device *sim)
{
    uint64_t writes = sim->calls[SIM_WRITE];
    struct verdict verdict = {is_clean(sim, false), read_everything(sim)};
    REQUIRE(sim->calls[SIM_WRITE] == writes);

    struct sim_device *copy = sim_device_copy(sim);
    verdict.open = change_everything(copy);
    if (verdict.clean)
        REQUIRE(!verdict.open && is_readable(verdict.read) && is_clean(copy, true));
    device_close(&copy->device);

    copy = sim_device_copy(sim);
    if (!verdict.clean && !check_image(&copy->device,
                                       &(struct check_options){CHECK_REPAIR, .every_snapshot = true,
                                                               .every_mark = true},
                                       &(struct check_result){0}, &(struct problem){0}))
        REQUIRE(is_clean(copy, true) && is_readable(read_everything(copy)));
    device_close(&copy->device);
    return verdict;
}
