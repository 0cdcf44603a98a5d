/* The simulator is worth what it catches. Each test breaks the store, and expects to be caught. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "fs/named/named.h"
#include "fs/records/content.h"
#include "fs/records/save.h"
#include "pager/branch.h"
#include "pager/checkpoint.h"
#include "pager/commit.h"
#include "pager/redo_room.h"
#include "pager/share.h"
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
    SAVE_LEFT_TO_THE_LOG,
    SAVE_WITHOUT_HOLES,
    SAVED_PAGE_REUSED_AT_ONCE,
    SHARE_NOT_COUNTED,
    CLONE_NOT_COUNTED,
    ENTRY_LATER_THAN_ITS_COMMIT,
    MARK_REDONE_OVER_LOGGED_PAGES,
    NAMED_ENDS_LATER_THAN_ITS_COMMIT,
    VERSION_TAKES_SHARED_PAGES_ALONG,
    SABOTAGES,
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

WRAP(void, save_begin_change, struct store *store)
{
    if (sabotage == SAVE_LEFT_TO_THE_LOG && !store->options.read_only)
        commit_begin(store);
    else
        real_save_begin_change(store);
}

WRAP(int, save_put_map, struct store *store, struct key key, const struct page_map *map,
     uint64_t holes)
{
    return real_save_put_map(store, key, map, sabotage == SAVE_WITHOUT_HOLES ? 0 : holes);
}

/* The save on the disk still needs these pages, until the next one has replaced it. */
WRAP(void, save_release, struct store *store, const struct page_map *map, uint64_t slots)
{
    while (sabotage == SAVED_PAGE_REUSED_AT_ONCE && slots) {
        struct extent run;
        map_take_run(map, &slots, &run);
        space_set_live(&store->space, run, false);
        reclaim_now(store, run);
    }
    real_save_release(store, map, slots);
}

WRAP(int, share_add, struct store *store, struct extent extent)
{
    return sabotage == SHARE_NOT_COUNTED ? 0 : real_share_add(store, extent);
}

WRAP(int, share_adopt, struct store *store, struct extent extent, bool *revived)
{
    bool skips = sabotage == CLONE_NOT_COUNTED && store->recovering;
    return skips ? 0 : real_share_adopt(store, extent, revived);
}

/* An undo is durable before its entry says so. */
WRAP(int, mark_commit, struct store *store, const struct item *note, bool with_mark)
{
    if (sabotage == ENTRY_LATER_THAN_ITS_COMMIT && !with_mark)
        checkpoint_run(store, CHECKPOINT_FLIP);
    return real_mark_commit(store, note, with_mark);
}

WRAP(int, redo_room_avoid, struct store *store, struct extent extent)
{
    return sabotage == MARK_REDONE_OVER_LOGGED_PAGES ? 0 : real_redo_room_avoid(store, extent);
}

WRAP(int, named_after_commit, struct view *view)
{
    if (sabotage == NAMED_ENDS_LATER_THAN_ITS_COMMIT)
        checkpoint_run(view->fs->store, CHECKPOINT_FLIP);
    return real_named_after_commit(view);
}

WRAP(uint64_t, branch_free, const struct tree *version, uint64_t since, const struct tree *next)
{
    return real_branch_free(version, since,
                            sabotage == VERSION_TAKES_SHARED_PAGES_ALONG ? NULL : next);
}

/* To save time, each starts where it was last seen to be caught. */
static uint64_t first_seed(enum sabotage which)
{
    static const uint8_t seeds[SABOTAGES] = {
        [REUSE_AT_COMMIT] = 3,
        [SAVE_WITHOUT_HOLES] = 4,
        [SAVED_PAGE_REUSED_AT_ONCE] = 11,
        [MARK_REDONE_OVER_LOGGED_PAGES] = 4,
        [NAMED_ENDS_LATER_THAN_ITS_COMMIT] = 3,
        [VERSION_TAKES_SHARED_PAGES_ALONG] = 6,
    };
    return seeds[which] ? seeds[which] : 2; /* the first under scheduler=to, and with no saves */
}

static void expect_caught(enum sabotage which)
{
    sabotage = which;
    struct powercut_counts counts = {0};
    struct problem problem;
    bool needs_to = which == OBSOLETE_WRITE_KEPT || which == NEIGHBOURS_OF_OBSOLETE_WRITE_DROPPED;
    for (uint64_t seed = first_seed(which); powercut_run(seed, &counts, &problem);
         seed += needs_to ? 4 : 1)
        assert_true(counts.workloads < WORKLOADS_MAX);
    print_message("caught: %s\n", problem.text);
    bool frees_twice = which == VERSION_TAKES_SHARED_PAGES_ALONG;
    assert_true(strstr(problem.text, ": state ") || strstr(problem.text, ": a reboot found ") ||
                (needs_to && strstr(problem.text, "entry")) ||
                (frees_twice && strstr(problem.text, strerror(EUCLEAN))));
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
CAUGHT(catches_a_save_that_is_left_to_the_log, SAVE_LEFT_TO_THE_LOG)
CAUGHT(catches_a_save_without_its_holes, SAVE_WITHOUT_HOLES)
CAUGHT(catches_a_saved_page_reused_at_once, SAVED_PAGE_REUSED_AT_ONCE)
CAUGHT(catches_a_share_that_is_not_counted, SHARE_NOT_COUNTED)
CAUGHT(catches_a_clone_that_redo_does_not_count, CLONE_NOT_COUNTED)
CAUGHT(catches_an_entry_that_lags_behind_its_commit, ENTRY_LATER_THAN_ITS_COMMIT)
CAUGHT(catches_a_mark_redone_over_logged_pages, MARK_REDONE_OVER_LOGGED_PAGES)
CAUGHT(catches_a_named_transaction_that_outlasts_its_commit, NAMED_ENDS_LATER_THAN_ITS_COMMIT)
CAUGHT(catches_a_version_that_takes_shared_pages_along, VERSION_TAKES_SHARED_PAGES_ALONG)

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
        cmocka_unit_test(catches_a_save_that_is_left_to_the_log),
        cmocka_unit_test(catches_a_save_without_its_holes),
        cmocka_unit_test(catches_a_saved_page_reused_at_once),
        cmocka_unit_test(catches_a_share_that_is_not_counted),
        cmocka_unit_test(catches_a_clone_that_redo_does_not_count),
        cmocka_unit_test(catches_an_entry_that_lags_behind_its_commit),
        cmocka_unit_test(catches_a_mark_redone_over_logged_pages),
        cmocka_unit_test(catches_a_named_transaction_that_outlasts_its_commit),
        cmocka_unit_test(catches_a_version_that_takes_shared_pages_along),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
