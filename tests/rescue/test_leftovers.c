/* Saves that meet what a mount cannot easily be made to: a ruined session, no room, and damage. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fs/check/check.h"
#include "fs/fs.h"
#include "fs/ops/attr.h"
#include "fs/ops/file.h"
#include "fs/ops/names.h"
#include "fs/records/save.h"
#include "fs/rescue/saving.h"
#include "tests/crash/sim_device.h"

#define assert_ok(call) assert_int_equal(call, 0)
#define LOG_BYTES (8 * MIB)

struct rig {
    struct sim_device *sim;
    struct fs *fs;
    struct op op;
    uint64_t ino;
    unsigned errors; /* in the log */
};

static void count_errors(void *context, int priority, const char *line)
{
    (void)line;
    ((struct rig *)context)->errors += priority <= LOG_ERR;
}

static void open_fs(struct rig *rig)
{
    struct fs_options options = {.store.logger = {count_errors, rig}};
    assert_ok(fs_open(&rig->sim->device, &options, &rig->fs, &(struct problem){0}));
    store_lock(rig->fs->store);
    rig->op = op_in(&rig->fs->plain, (struct caller){0});
}

static void close_fs(struct rig *rig)
{
    store_unlock(rig->fs->store);
    assert_ok(fs_close(rig->fs));
}

static void append(struct rig *rig, size_t size)
{
    static const uint8_t zeros[64 * KIB];
    for (size_t done = 0; done < size; done += sizeof(zeros)) {
        struct write_request write = {0, MIN(size - done, sizeof(zeros)), zeros, WRITE_APPEND};
        assert_ok(fs_write(&rig->op, rig->ino, &write));
    }
}

/* The size of "log" in the view, or a negative errno. */
static int64_t size_in(struct view *view)
{
    struct op op = op_in(view, (struct caller){0});
    struct inode inode;
    int err = fs_lookup(&op, ROOT_INO, "log", &inode);
    return err ? err : (int64_t)inode.size;
}

/* A committed log, and one more byte that is saved. */
static int start(void **state)
{
    struct rig *rig = *state = calloc(1, sizeof(*rig));
    struct inode inode;
    rig->sim = sim_device_new();
    assert_ok(fs_format(&rig->sim->device, 16 * MIB, 0, 0, &(struct problem){0}));
    open_fs(rig);
    assert_ok(
        fs_create(&rig->op, ROOT_INO, "log", &(struct creation){S_IFREG, .open = true}, &inode));
    rig->ino = inode.ino;
    append(rig, LOG_BYTES);
    assert_ok(fs_commit_file(&rig->op, rig->ino));
    append(rig, 1);
    session_save_all(rig->fs, 0);
    return 0;
}

static int finish(void **state)
{
    struct rig *rig = *state;
    struct check_result result;
    close_fs(rig);
    assert_ok(
        check_image(&rig->sim->device, &(struct check_options){0}, &result, &(struct problem){0}));
    assert_string_equal(result.first, "");
    device_close(&rig->sim->device);
    free(rig);
    return 0;
}

static void ruin(struct rig *rig, int why)
{
    append(rig, 1);
    session_find(rig->fs, rig->ino)->ruin = why;
    session_save_all(rig->fs, 0);
}

static void a_ruined_session_leaves_its_last_sound_save(void **state)
{
    struct rig *rig = *state;
    bool rolled_back;
    ruin(rig, -ENOMEM);
    fs_close_writer(&rig->fs->plain, rig->ino, &rolled_back);
    assert_true(rolled_back);
    assert_int_equal(size_in(&rig->fs->plain), LOG_BYTES);
    assert_int_equal(size_in(&rig->fs->rescued), LOG_BYTES + 1);
}

static void stopping_does_not_bring_back_a_killed_writer(void **state)
{
    struct rig *rig = *state;
    ruin(rig, -EINTR);
    close_fs(rig);
    open_fs(rig);
    assert_true(tree_is_empty(&rig->fs->store->saves));
}

/* Opens the image with one read failing, and then the next, until the rescue is what fails. */
static void open_without_rescuing(struct rig *rig)
{
    close_fs(rig);
    struct sim_device *closed = rig->sim;
    for (uint64_t nth = 1;; nth++) {
        struct fs_options options = {.store.logger = {count_errors, rig}};
        struct save save;
        rig->sim = sim_device_copy(closed);
        sim_device_fail(rig->sim, SIM_READ, nth, false);
        int err = fs_open(&rig->sim->device, &options, &rig->fs, &(struct problem){0});
        assert_int_equal(rig->sim->faults, 1);
        if (!err && !save_next(rig->fs->store, 0, &save) && !save.rescued)
            break;
        if (!err)
            fs_abandon(rig->fs);
        device_close(&rig->sim->device);
        rig->errors = 0;
    }
    device_close(&closed->device);
    store_lock(rig->fs->store);
    rig->op = op_in(&rig->fs->plain, (struct caller){0});
    assert_true(rig->errors > 0 && store_is_writable(rig->fs->store));
}

static void a_save_that_could_not_be_read_is_rescued_next_time(void **state)
{
    struct rig *rig = *state;
    open_without_rescuing(rig);
    close_fs(rig);
    open_fs(rig);
    assert_int_equal(size_in(&rig->fs->rescued), LOG_BYTES + 1);
}

static void it_is_never_laid_over_a_file_that_has_changed(void **state)
{
    struct rig *rig = *state;
    bool rolled_back;
    struct inode before;
    open_without_rescuing(rig);
    assert_ok(fs_getattr(&rig->op, rig->ino, &before));
    assert_ok(fs_open_writer(&rig->op, rig->ino, 0));
    assert_ok(fs_write(&rig->op, rig->ino, &(struct write_request){0, 1, (const uint8_t *)"x"}));
    assert_ok(fs_setattr(&rig->op, rig->ino, ATTR_MTIME, &before));
    fs_close_writer(&rig->fs->plain, rig->ino, &rolled_back);
    close_fs(rig);
    open_fs(rig);
    assert_true(tree_is_empty(&rig->fs->store->saves));
}

static void a_save_with_no_room_fails_nothing_and_keeps_the_last(void **state)
{
    struct rig *rig = *state;
    struct store *store = rig->fs->store;
    struct session *session = session_find(rig->fs, rig->ino);
    append(rig, 1);
    store->promised += store->space.capacity;
    uint64_t seq = store->seq;
    session_save_all(rig->fs, 0);
    store->promised -= store->space.capacity;
    assert_true(session->unsavable && store->seq == seq && store_is_writable(store));
    append(rig, 1);
    assert_ok(fs_sync(rig->fs));
    store_unlock(store);
    fs_abandon(rig->fs);
    open_fs(rig);
    assert_int_equal(size_in(&rig->fs->rescued), LOG_BYTES + 1);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, start, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_ruined_session_leaves_its_last_sound_save),
        TEST(stopping_does_not_bring_back_a_killed_writer),
        TEST(a_save_that_could_not_be_read_is_rescued_next_time),
        TEST(it_is_never_laid_over_a_file_that_has_changed),
        TEST(a_save_with_no_room_fails_nothing_and_keeps_the_last),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
