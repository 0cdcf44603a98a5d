/* The simulator is worth what it catches. Each test breaks the store, and expects to be caught. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fs/content.h"
#include "tests/crash/powercut.h"
#include "tests/crash/wrap.h"

#define WORKLOADS_MAX 20

enum sabotage {
    NO_SYNC_AFTER_RECORD,
    NO_SYNC_BEFORE_ROOT,
    NO_SYNC_AFTER_ROOT,
    REUSE_AT_COMMIT,
    REUSE_AFTER_ONE_CHECKPOINT,
    OBSOLETE_WRITE_KEPT,
    NEIGHBOURS_OF_OBSOLETE_WRITE_DROPPED,
};

/* The stand-ins are given no context of their own. */
static enum sabotage sabotage;

static void skip_next_sync(struct device *device, enum sabotage when)
{
    if (sabotage == when)
        container_of(device, struct sim_device, device)->syncs_to_skip = 1;
}

WRAP(int, log_write, struct device *device, const struct root *root,
     const struct log_record *record)
{
    skip_next_sync(device, NO_SYNC_AFTER_RECORD);
    return real_log_write(device, root, record);
}

/* Recovery is spared, so that the damage shows only if the power is cut at the right moment. */
WRAP(int, spacemap_save, struct store *store, struct page_ref *first_index)
{
    if (store->counters.checkpoints)
        skip_next_sync(store->device, NO_SYNC_BEFORE_ROOT);
    return real_spacemap_save(store, first_index);
}

WRAP(int, root_write, struct device *device, const struct root *root, unsigned slot)
{
    if (root->seq > 1)
        skip_next_sync(device, NO_SYNC_AFTER_ROOT);
    return real_root_write(device, root, slot);
}

WRAP(void, reclaim_data, struct store *store, struct extent extent, uint64_t birth)
{
    if (sabotage != REUSE_AT_COMMIT || store->recovering || store->newest_snapshot ||
        !list_empty(&store->reclaim.pins)) {
        real_reclaim_data(store, extent, birth);
        return;
    }
    space_set_live(&store->space, extent, false);
    space_free(&store->space, extent);
}

/* Only the older root still needs these pages. */
WRAP(void, reclaim_checkpoint_done, struct store *store, bool both_roots)
{
    real_reclaim_checkpoint_done(store, both_roots || sabotage == REUSE_AFTER_ONE_CHECKPOINT);
}

WRAP(int, content_write, struct txn *txn, struct inode *inode, uint64_t offset, const uint8_t *data,
     size_t size, const bool *skip)
{
    if (sabotage == NEIGHBOURS_OF_OBSOLETE_WRITE_DROPPED && skip &&
        memchr(skip, true, size / PAGE_BYTES))
        return 0;
    return real_content_write(txn, inode, offset, data, size,
                              sabotage == OBSOLETE_WRITE_KEPT ? NULL : skip);
}

static void expect_caught(enum sabotage which)
{
    sabotage = which;
    struct powercut_counts counts = {0};
    struct problem problem;
    uint64_t seed = 1;
    while (powercut_run(seed, &counts, &problem))
        assert_true(seed++ < WORKLOADS_MAX);
    print_message("caught: %s\n", problem.text);
    assert_non_null(strstr(problem.text, ": state "));
}

#define CAUGHT(name, which)        \
    static void name(void **state) \
    {                              \
        (void)state;               \
        expect_caught(which);      \
    }

CAUGHT(catches_no_sync_after_a_record, NO_SYNC_AFTER_RECORD)
CAUGHT(catches_no_sync_before_a_root, NO_SYNC_BEFORE_ROOT)
CAUGHT(catches_no_sync_after_a_root, NO_SYNC_AFTER_ROOT)
CAUGHT(catches_a_page_reused_at_commit, REUSE_AT_COMMIT)
CAUGHT(catches_a_page_reused_after_one_checkpoint, REUSE_AFTER_ONE_CHECKPOINT)
CAUGHT(catches_an_obsolete_write_that_is_kept, OBSOLETE_WRITE_KEPT)
CAUGHT(catches_pages_dropped_with_an_obsolete_one, NEIGHBOURS_OF_OBSOLETE_WRITE_DROPPED)

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(catches_no_sync_after_a_record),
        cmocka_unit_test(catches_no_sync_before_a_root),
        cmocka_unit_test(catches_no_sync_after_a_root),
        cmocka_unit_test(catches_a_page_reused_at_commit),
        cmocka_unit_test(catches_a_page_reused_after_one_checkpoint),
        cmocka_unit_test(catches_an_obsolete_write_that_is_kept),
        cmocka_unit_test(catches_pages_dropped_with_an_obsolete_one),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
