/* Crashes whose outcome is known beforehand. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fs/fs.h"
#include "fs/ops/ending.h"
#include "fs/ops/names.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"
#include "tests/crash/inventory.h"
#include "tests/crash/sim_device.h"

#define OLD_BYTES 100000

struct scene {
    struct sim_device *sim;
    struct fs *fs;
    bool acknowledged;
    unsigned saw_old, saw_new;
    uint8_t old[OLD_BYTES];
    uint8_t buffer[READ_BUFFER_BYTES];
};

static struct fs *open_locked(struct sim_device *sim)
{
    struct fs *fs;
    struct problem problem;
    if (fs_open(&sim->device, &(struct fs_options){0}, &fs, &problem))
        fail_msg("%s", problem.text);
    store_lock(fs->store);
    return fs;
}

static void discard(struct fs *fs, struct sim_device *sim)
{
    store_unlock(fs->store);
    fs_abandon(fs);
    device_close(&sim->device);
}

static int set_up(void **state)
{
    struct scene *scene = *state = sim_allocate(sizeof(*scene));
    memset(scene, 0, sizeof(*scene));
    memset(scene->old, 'x', OLD_BYTES);
    scene->sim = sim_device_new();
    assert_int_equal(fs_format(&scene->sim->device, 8 * MIB, 0, 0, &(struct problem){0}), 0);
    scene->fs = open_locked(scene->sim);
    return 0;
}

static int tear_down(void **state)
{
    struct scene *scene = *state;
    discard(scene->fs, scene->sim);
    free(scene);
    return 0;
}

static void write_at_start(struct view *view, uint64_t ino, const void *data, size_t size)
{
    struct op op = op_in(view, (struct caller){0});
    assert_int_equal(fs_write(&op, ino, &(struct write_request){0, size, data}), 0);
}

static uint64_t make_file(struct view *view, const char *name, const void *data, size_t size)
{
    struct op op = op_in(view, (struct caller){0});
    struct inode inode;
    assert_int_equal(fs_create(&op, ROOT_INO, name, &(struct creation){S_IFREG}, &inode), 0);
    write_at_start(view, inode.ino, data, size);
    return inode.ino;
}

static bool holds(struct scene *scene, struct fs *fs, const char *name, const void *data,
                  size_t size)
{
    struct op op = op_in(&fs->plain, (struct caller){0});
    struct inode inode;
    struct read_request read = {.size = IO_BYTES_MAX, .buffer = scene->buffer};
    assert_int_equal(fs_lookup(&op, ROOT_INO, name, &inode), 0);
    assert_int_equal(fs_read(&op, inode.ino, &read), 0);
    return read.size == size && !memcmp(read.data, data, size);
}

static void expect_old_or_new(void *context, enum sim_call call)
{
    (void)call;
    struct scene *scene = context;
    for (unsigned i = 0; i < 4 * SIM_CUTS; i++) {
        struct sim_device *image = sim_device_cut(scene->sim, i % SIM_CUTS, i);
        struct fs *fs = open_locked(image);
        bool is_new = holds(scene, fs, "f", "1\n", 2);
        assert_true(is_new ||
                    (!scene->acknowledged && holds(scene, fs, "f", scene->old, OLD_BYTES)));
        ++*(is_new ? &scene->saw_new : &scene->saw_old);
        discard(fs, image);
    }
}

/* `echo 1 > f`, with everything that can be made durable made so between its calls. */
static void overwritten_file_is_old_or_new_and_never_empty(void **state)
{
    struct scene *scene = *state;
    struct fs *fs = scene->fs;
    uint64_t ino = make_file(&fs->plain, "f", scene->old, OLD_BYTES);
    assert_int_equal(fs_sync(fs), 0);
    scene->sim->observer = expect_old_or_new;
    scene->sim->context = scene;

    struct op op = op_in(&fs->plain, (struct caller){0});
    assert_int_equal(fs_open_writer(&op, ino, WRITE_TRUNCATE), 0);
    assert_int_equal(checkpoint_run(fs->store, CHECKPOINT_IDLE), 0);
    write_at_start(&fs->plain, ino, "1\n", 2);
    assert_int_equal(checkpoint_run(fs->store, CHECKPOINT_IDLE), 0);
    assert_true(scene->saw_old > 0 && scene->saw_new == 0);

    bool rolled_back = false;
    fs_close_writer(&fs->plain, ino, &rolled_back);
    assert_int_equal(fs_sync(fs), 0);
    scene->acknowledged = true;
    assert_int_equal(checkpoint_run(fs->store, CHECKPOINT_IDLE), 0);
    assert_true(scene->saw_new > 0);
}

static void transact(struct scene *scene, const char *name, bool commit)
{
    struct view *view;
    assert_int_equal(view_begin(scene->fs, &(struct txn_options){0}, &view), 0);
    make_file(view, name, scene->old, OLD_BYTES);
    if (commit) {
        assert_int_equal(view_commit(view), 0);
        assert_int_equal(fs_sync(scene->fs), 0);
    }
    view_release(view);
}

static void recovery_redoes_the_committed_and_forgets_the_rest(void **state)
{
    struct scene *scene = *state;
    struct store *store = scene->fs->store;
    transact(scene, "t1", true);
    assert_int_equal(checkpoint_run(store, CHECKPOINT_FLIP), 0);
    transact(scene, "t4", true);
    uint64_t written = store->cache.written;
    transact(scene, "t2", false);
    transact(scene, "t3", false);
    assert_true(store->cache.written > written);

    struct sim_device *image = sim_device_cut(scene->sim, SIM_KEEP_ALL, 0);
    struct fs *fs = open_locked(image);
    assert_int_equal(fs->store->recovery.commits, 1);
    assert_true(holds(scene, fs, "t1", scene->old, OLD_BYTES));
    assert_true(holds(scene, fs, "t4", scene->old, OLD_BYTES));
    struct op op = op_in(&fs->plain, (struct caller){0});
    struct inode inode;
    assert_int_equal(fs_lookup(&op, ROOT_INO, "t2", &inode), -ENOENT);
    assert_int_equal(fs_lookup(&op, ROOT_INO, "t3", &inode), -ENOENT);
    assert_int_equal(fs->store->space.live,
                     2 * divide_up(OLD_BYTES, PAGE_BYTES) + fs->store->files.nodes);
    discard(fs, image);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(overwritten_file_is_old_or_new_and_never_empty, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(recovery_redoes_the_committed_and_forgets_the_rest, set_up,
                                        tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
