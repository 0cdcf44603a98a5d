/* What checking and recovering cost, counted in pages read. */
#include <inttypes.h>
#include <stdio.h>

#include "fs/history/limits.h"
#include "fs/ops/attr.h"
#include "pager/checkpoint.h"
#include "pager/snapshot.h"
#include "tests/fsck/specimen.h"

/* Passes everything on to a simulated device. */
struct meter {
    struct device device;
    struct sim_device *sim;
    uint64_t pages;
};

static int read_metered(struct device *device, void *buffer, size_t size, uint64_t offset)
{
    struct meter *meter = container_of(device, struct meter, device);
    meter->pages += size / PAGE_BYTES;
    return device_read(&meter->sim->device, offset / PAGE_BYTES, size / PAGE_BYTES, buffer);
}

static int measure_metered(struct device *device, uint64_t *size, uint64_t *room)
{
    struct device *inner = &container_of(device, struct meter, device)->sim->device;
    return inner->ops->measure(inner, size, room);
}

static const struct device_ops meter_ops = {.read = read_metered, .measure = measure_metered};

static uint64_t pages_to_recover(uint64_t files, uint64_t *log_pages, uint64_t *live_pages)
{
    struct sim_device *sim = sim_device_new();
    struct fs *fs = specimen_format(&sim->device, 16 * MIB);
    specimen_crowd(fs, files);
    specimen_close(fs);
    fs = specimen_open(&sim->device, false);
    for (unsigned i = 0; i < 10; i++) {
        char name[8];
        snprintf(name, sizeof(name), "%u", i);
        specimen_file(fs, ROOT_INO, name, 5000);
        assert_ok(fs_sync(fs));
    }
    specimen_crash(fs);

    struct meter meter = {{&meter_ops}, sim, 0};
    fs = specimen_open(&meter.device, true);
    assert_int_equal(fs->store->recovery.records, 10);
    *log_pages = fs->store->root.log_pages;
    *live_pages = fs->store->space.live;
    specimen_close(fs);
    device_close(&sim->device);
    return meter.pages;
}

static void recovery_reads_the_log_and_not_the_tree(void **state)
{
    (void)state;
    uint64_t log_pages;
    uint64_t live_pages;
    uint64_t small = pages_to_recover(100, &log_pages, &live_pages);
    uint64_t large = pages_to_recover(30000, &log_pages, &live_pages);
    printf("recovery read %" PRIu64 " and %" PRIu64 " pages; the log has %" PRIu64
           ", the larger image %" PRIu64 "\n",
           small, large, log_pages, live_pages);
    assert_true(live_pages > 8 * log_pages);
    assert_in_range(large, 1, 2 * log_pages);
    assert_in_range(large, 1, small + 10);
}

static void what_snapshots_share_is_read_once(void **state)
{
    (void)state;
    struct sim_device *sim = sim_device_new();
    struct fs *fs = specimen_format(&sim->device, 64 * MIB);
    specimen_crowd(fs, 3000);
    uint64_t ino = specimen_file(fs, ROOT_INO, "changing", MIB);
    for (unsigned i = 0; i < 100; i++) {
        char name[8];
        snprintf(name, sizeof(name), "%u", i);
        specimen_snapshot(fs, name);
        assert_ok(specimen_write(fs, ino, PAGE_BYTES, i));
    }
    specimen_close(fs);

    struct meter meter = {{&meter_ops}, sim, 0};
    struct check_result result;
    struct problem problem;
    assert_ok(check_image(&meter.device, &(struct check_options){0}, &result, &problem));
    assert_string_equal(result.first, "");
    assert_int_equal(result.snapshots, 100);
    assert_in_range(meter.pages, result.pages, result.pages + 10);
    device_close(&sim->device);
}

/* Each entry is of two marks, and every tenth keeps a page. */
static uint64_t pages_to_open_and_forget(uint64_t entries)
{
    struct sim_device *sim = sim_device_new();
    struct fs *fs = specimen_format(&sim->device, 1024 * MIB);
    struct store *store = fs->store;
    for (uint64_t i = 1; i <= entries; i++) {
        struct history_entry entry = {i, store->seq + 1, .time = time(NULL), .command = "make"};
        assert_ok(history_entry_commit(store, &entry, true));
        if (i % 10 == 0)
            assert_ok(fs_setattr(&(struct op){.view = &fs->plain}, ROOT_INO, ATTR_MODE,
                                 &(struct inode){.mode = 0700 + i % 7}));
        entry.after = store->seq + 1;
        assert_ok(history_entry_commit(store, &entry, true));
        assert_ok(checkpoint_is_due(store) ? checkpoint_run(store, CHECKPOINT_FLIP) : 0);
    }
    uint64_t kept = history_pages(fs);
    specimen_close(fs);

    uint64_t reads = sim->calls[SIM_READ];
    fs = specimen_open(&sim->device, false);
    struct history_entry middle;
    assert_true(history_pages(fs) == kept && kept > 0);
    assert_ok(history_entry_find(history_book(fs->store), entries / 2, &middle));
    assert_ok(history_forget(fs, &middle));
    specimen_snapshot(fs, "s");
    assert_ok(snapshot_delete(fs->store, "s"));
    reads = sim->calls[SIM_READ] - reads;
    specimen_close(fs);
    assert_clean(sim);
    device_close(&sim->device);
    return reads;
}

static void opening_reads_little_of_a_long_history(void **state)
{
    (void)state;
    uint64_t few = pages_to_open_and_forget(100);
    uint64_t many = pages_to_open_and_forget(100000);
    printf("%" PRIu64 " reads with 100 entries, and %" PRIu64 " with 100,000\n", few, many);
    assert_in_range(many, 1, few + 30);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(recovery_reads_the_log_and_not_the_tree),
        cmocka_unit_test(what_snapshots_share_is_read_once),
        cmocka_unit_test(opening_reads_little_of_a_long_history),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
