/* The lock manager, step by step. */
#include "tests/txn/lockers.h"

/* Macros, so that a failure names the line of the step. All use the test's `l`. */
#define ASK(who, mode, name) lock_acquire(&l->manager, &l->of[who], lock_named(name), MODE_##mode)
#define TRY(who, mode, name) lock_try(&l->manager, &l->of[who], lock_named(name), MODE_##mode)
#define WATCH(who, mode, name, until) \
    lock_watch(&l->manager, &l->of[who], lock_named(name), MODE_##mode, until)
#define END(who) lock_release_all(&l->manager, &l->of[who])

#define GRANTED(step) assert_int_equal(step, 0)
#define WAITS(step) assert_int_equal(step, -EWAITING)
#define DIES(step) assert_int_equal(step, -EDEADLK)
#define HOLDS(who, mode, name) assert_int_equal(held(l, who, name), MODE_##mode)
#define QUEUED(who) assert_false(list_empty(&l->of[who].waits) || l->of[who].woken)
#define WOKEN(who) assert_true(take_wakeup(&l->of[who]))
#define EVICTED(who, for_whom, name) \
    assert_true(l->last.victim == (who) && l->last.other == (for_whom) && l->last.lock == (name))

static enum lock_mode held(struct lockers *l, int who, char name)
{
    const struct lock_request *request = lockers_request(l, who, name);
    return request ? request->held : MODE_NONE;
}

static bool take_wakeup(struct locker *locker)
{
    bool woken = locker->woken;
    locker->woken = false;
    return woken;
}

static const enum lock_mode modes[] = {MODE_IS, MODE_IX, MODE_S, MODE_SIX, MODE_X};

static void modes_are_compatible_as_in_the_textbook(void **state)
{
    static const char *const compatible[] = {"yyyy-", "yy---", "y-y--", "y----", "-----"};
    struct lockers *l = *state;
    for (size_t a = 0; a < COUNT_OF(modes); a++) {
        for (size_t b = 0; b < COUNT_OF(modes); b++) {
            GRANTED(lock_acquire(&l->manager, &l->of[1], lock_named('A'), modes[a]));
            assert_int_equal(lock_acquire(&l->manager, &l->of[2], lock_named('A'), modes[b]),
                             compatible[a][b] == 'y' ? 0 : -EWAITING);
            END(1);
            assert_int_equal(held(l, 2, 'A'), modes[b]);
            END(2);
        }
    }
}

static void asking_twice_gives_the_weakest_mode_that_covers_both(void **state)
{
    static const char *const joined[][5] = {
        {"IS", "IX", "S", "SIX", "X"}, {"IX", "IX", "SIX", "SIX", "X"},
        {"S", "SIX", "S", "SIX", "X"}, {"SIX", "SIX", "SIX", "SIX", "X"},
        {"X", "X", "X", "X", "X"},
    };
    struct lockers *l = *state;
    for (size_t a = 0; a < COUNT_OF(modes); a++) {
        for (size_t b = 0; b < COUNT_OF(modes); b++) {
            GRANTED(lock_acquire(&l->manager, &l->of[1], lock_named('A'), modes[a]));
            GRANTED(lock_acquire(&l->manager, &l->of[1], lock_named('A'), modes[b]));
            assert_string_equal(lock_mode_name(held(l, 1, 'A')), joined[a][b]);
            END(1);
        }
    }
}

static void a_reader_does_not_overtake_a_queued_writer(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, S, 'A'));
    WAITS(ASK(2, X, 'A'));
    WAITS(ASK(3, S, 'A'));
    WAITS(ASK(4, S, 'A'));
    WAITS(ASK(2, X, 'A')); /* asking again keeps its place */
    END(1);
    WOKEN(2);
    QUEUED(3);
    END(2);
    HOLDS(3, S, 'A');
    HOLDS(4, S, 'A');
}

static void an_upgrade_goes_ahead_of_the_queue(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, S, 'A'));
    GRANTED(ASK(2, S, 'A'));
    WAITS(ASK(3, X, 'A'));
    WAITS(ASK(4, X, 'A'));
    WAITS(ASK(2, X, 'A'));
    END(1);
    HOLDS(2, X, 'A');
    QUEUED(3);
    END(2);
    HOLDS(3, X, 'A');
    QUEUED(4);
    assert_int_equal(l->evictions, 0);
}

static void of_two_upgrades_the_younger_dies(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, S, 'A'));
    GRANTED(ASK(2, S, 'A'));
    WAITS(ASK(1, X, 'A'));
    DIES(ASK(2, X, 'A'));
    EVICTED(2, 1, 'A');
    HOLDS(1, X, 'A');
}

static void the_victim_is_the_youngest_on_the_cycle(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, S, 'A'));
    GRANTED(ASK(1, S, 'D'));
    GRANTED(ASK(2, X, 'B'));
    WAITS(ASK(1, S, 'B'));
    GRANTED(ASK(3, S, 'D'));
    GRANTED(ASK(3, S, 'C'));
    WAITS(ASK(2, X, 'C'));
    WAITS(ASK(4, X, 'B'));
    DIES(ASK(3, X, 'A'));
    EVICTED(3, 1, 'A');
    assert_int_equal(l->evictions, 1);
    HOLDS(2, X, 'C');
    QUEUED(1);
    QUEUED(4);
}

static void a_cycle_can_run_through_a_queue(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, S, 'A'));
    GRANTED(ASK(2, X, 'B'));
    WAITS(ASK(3, X, 'A'));
    WAITS(ASK(2, S, 'A'));
    WAITS(ASK(1, S, 'B'));
    EVICTED(3, 1, 'A');
    HOLDS(2, S, 'A');
}

static void one_request_can_close_two_cycles(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, X, 'A'));
    GRANTED(ASK(2, S, 'B'));
    GRANTED(ASK(3, S, 'B'));
    WAITS(ASK(2, S, 'A'));
    WAITS(ASK(3, S, 'A'));
    WAITS(ASK(1, X, 'B'));
    assert_int_equal(l->evictions, 2);
    WOKEN(1);
    GRANTED(ASK(1, X, 'B'));
}

static void wait_die_lets_only_the_older_wait(void **state)
{
    struct lockers *l = *state;
    l->manager.policy = DEADLOCK_WAIT_DIE;
    GRANTED(ASK(2, X, 'A'));
    WAITS(ASK(1, X, 'A'));
    DIES(ASK(3, S, 'A'));
    EVICTED(3, 2, 'A');
    l->of[4].patient = true;
    WAITS(ASK(4, S, 'A'));
    HOLDS(2, X, 'A');
}

static void wound_wait_lets_only_the_younger_wait(void **state)
{
    struct lockers *l = *state;
    l->manager.policy = DEADLOCK_WOUND_WAIT;
    GRANTED(ASK(1, S, 'A'));
    GRANTED(ASK(3, S, 'A'));
    WAITS(ASK(2, X, 'A'));
    EVICTED(3, 2, 'A');
    HOLDS(1, S, 'A');
    WAITS(ASK(4, S, 'A'));
    END(1);
    HOLDS(2, X, 'A');
    assert_int_equal(l->evictions, 1);
}

static void plain_work_is_never_the_victim(void **state)
{
    struct lockers *l = *state;
    l->of[7].plain = true;
    for (int policy = DEADLOCK_DETECT; policy <= DEADLOCK_WOUND_WAIT; policy++) {
        l->manager.policy = policy;
        GRANTED(ASK(1, X, 'A'));
        GRANTED(ASK(7, X, 'B'));
        WAITS(ASK(1, X, 'B'));
        WAITS(ASK(7, X, 'A'));
        EVICTED(1, 7, 'B');
        HOLDS(7, X, 'A');
        END(7);
    }
}

static void plain_lockers_are_one_party(void **state)
{
    struct lockers *l = *state;
    l->of[6].plain = l->of[7].plain = true;
    GRANTED(ASK(6, X, 'A'));
    WAITS(ASK(1, S, 'A'));
    GRANTED(ASK(7, X, 'A'));
    END(6);
    QUEUED(1);
    END(7);
    HOLDS(1, S, 'A');
}

static void trying_leaves_no_trace(void **state)
{
    struct lockers *l = *state;
    l->manager.policy = DEADLOCK_WOUND_WAIT;
    GRANTED(TRY(2, S, 'A'));
    assert_int_equal(TRY(1, X, 'A'), -EAGAIN);
    assert_true(list_empty(&l->of[1].requests));
    GRANTED(ASK(3, S, 'A'));
    assert_int_equal(l->evictions, 0);
}

static void giving_up_a_wait_keeps_what_was_held(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, S, 'A'));
    GRANTED(ASK(2, S, 'A'));
    WAITS(ASK(2, X, 'A'));
    WAITS(ASK(3, S, 'A'));
    struct lock_conflict conflict;
    assert_true(lock_first_wait(&l->of[3], &conflict));
    assert_ptr_equal(conflict.other, &l->of[2]);
    lock_cancel_waits(&l->manager, &l->of[2]);
    HOLDS(2, S, 'A');
    HOLDS(3, S, 'A');
    assert_false(lock_first_wait(&l->of[3], &conflict));
}

static void a_grant_adds_to_what_was_got_while_waiting(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, IX, 'A'));
    WAITS(ASK(2, S, 'A'));
    GRANTED(ASK(2, IX, 'A'));
    END(1);
    HOLDS(2, SIX, 'A');
}

static void a_downgrade_admits_readers(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, X, 'A'));
    WAITS(ASK(2, S, 'A'));
    WAITS(ASK(3, X, 'A'));
    lock_downgrade(&l->manager, &l->of[1], lock_named('A').key, MODE_S);
    HOLDS(1, S, 'A');
    HOLDS(2, S, 'A');
    QUEUED(3);
}

static void a_watch_takes_nothing_and_blocks_nobody(void **state)
{
    struct lockers *l = *state;
    GRANTED(WATCH(2, X, 'A', STAMP_LATEST));
    GRANTED(ASK(1, S, 'A'));
    WAITS(WATCH(2, X, 'A', STAMP_LATEST));
    GRANTED(ASK(3, S, 'A'));
    END(1);
    QUEUED(2);
    END(3);
    WOKEN(2);
    assert_null(lock_find(&l->manager, lock_named('A').key));
}

static void a_watch_ignores_later_stamps(void **state)
{
    struct lockers *l = *state;
    l->of[1].stamp = 20;
    GRANTED(ASK(1, X, 'A'));
    GRANTED(WATCH(2, S, 'A', 19));
    WAITS(WATCH(2, S, 'A', 20));
}

static void a_watch_can_be_part_of_a_cycle(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, X, 'A'));
    GRANTED(ASK(2, X, 'B'));
    WAITS(ASK(1, X, 'B'));
    DIES(WATCH(2, S, 'A', STAMP_LATEST));
    HOLDS(1, X, 'B');
}

/* A transaction with two processes can wait twice, so a grant alone can close a cycle. */
static void a_cycle_closed_by_a_grant_is_found_when_the_woken_ask_again(void **state)
{
    struct lockers *l = *state;
    GRANTED(ASK(1, X, 'A'));
    GRANTED(ASK(2, X, 'B'));
    WAITS(ASK(3, X, 'A'));
    WAITS(WATCH(3, S, 'B', STAMP_LATEST));
    WAITS(WATCH(2, S, 'A', STAMP_LATEST));
    END(1);
    WOKEN(3);
    GRANTED(ASK(3, X, 'A'));
    DIES(WATCH(3, S, 'B', STAMP_LATEST));
    WOKEN(2);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, lockers_setup, lockers_teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(modes_are_compatible_as_in_the_textbook),
        TEST(asking_twice_gives_the_weakest_mode_that_covers_both),
        TEST(a_reader_does_not_overtake_a_queued_writer),
        TEST(an_upgrade_goes_ahead_of_the_queue),
        TEST(of_two_upgrades_the_younger_dies),
        TEST(the_victim_is_the_youngest_on_the_cycle),
        TEST(a_cycle_can_run_through_a_queue),
        TEST(one_request_can_close_two_cycles),
        TEST(wait_die_lets_only_the_older_wait),
        TEST(wound_wait_lets_only_the_younger_wait),
        TEST(plain_work_is_never_the_victim),
        TEST(plain_lockers_are_one_party),
        TEST(trying_leaves_no_trace),
        TEST(giving_up_a_wait_keeps_what_was_held),
        TEST(a_grant_adds_to_what_was_got_while_waiting),
        TEST(a_downgrade_admits_readers),
        TEST(a_watch_takes_nothing_and_blocks_nobody),
        TEST(a_watch_ignores_later_stamps),
        TEST(a_watch_can_be_part_of_a_cycle),
        TEST(a_cycle_closed_by_a_grant_is_found_when_the_woken_ask_again),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
