/* Random requests, with the lock manager's invariants checked after each. */
#include "tests/txn/lockers.h"

#define STEPS 60000
#define NAMES 4
#define PLAIN_LOCKERS 2
#define WAITS_EACH 2

/* A call that was told to wait, and is repeated when its locker is woken, as the daemon does. */
struct call {
    enum lock_mode mode; /* MODE_NONE for no call */
    char name;
    bool watch;
};

struct run {
    struct lockers *lockers;
    struct call calls[LOCKERS][WAITS_EACH];
};

static void make_call(struct run *run, int who, struct call *call)
{
    struct lock_manager *manager = &run->lockers->manager;
    struct locker *locker = &run->lockers->of[who];
    struct resource resource = lock_named(call->name);
    int err = call->watch ? lock_watch(manager, locker, resource, call->mode, locker->stamp)
                          : lock_acquire(manager, locker, resource, call->mode);
    assert_true(err == 0 || err == -EWAITING || (err == -EDEADLK && !locker->plain));
    if (!err && !call->watch)
        assert_true(lock_covers(lockers_request(run->lockers, who, call->name)->held, call->mode));
    if (err != -EWAITING)
        call->mode = MODE_NONE;
}

static void repeat_woken_calls(struct run *run)
{
    struct lockers *lockers = run->lockers;
    for (unsigned rounds = 0; lockers->manager.stirred; rounds++) {
        assert_true(rounds < 100);
        lockers->manager.stirred = false;
        for (int who = 0; who < LOCKERS; who++) {
            bool woken = lockers->of[who].woken;
            lockers->of[who].woken = false;
            for (int i = 0; woken && i < WAITS_EACH; i++) {
                if (lockers->dead[who])
                    run->calls[who][i].mode = MODE_NONE;
                if (run->calls[who][i].mode)
                    make_call(run, who, &run->calls[who][i]);
            }
        }
    }
    memset(lockers->dead, 0, sizeof(lockers->dead));
}

static void check_lock(struct lock *lock)
{
    size_t waiters = 0;
    assert_false(list_empty(&lock->requests));
    list_each (a, &lock->requests, struct lock_request, in_lock) {
        assert_true(a->held || a->wanted);
        assert_false(a->watch && a->held);
        waiters += a->wanted != MODE_NONE;
        list_each (b, &lock->requests, struct lock_request, in_lock)
            if (a != b && !(a->locker->plain && b->locker->plain))
                assert_true(lock_compatible(a->held, b->held));
    }
    assert_int_equal(lock->waiters, waiters);
}

/* A bit for each locker that this one waits for. Nobody waits for nothing. */
static unsigned blockers_of(struct lockers *lockers, int who)
{
    unsigned blockers = 0;
    list_each (wait, &lockers->of[who].waits, struct lock_request, in_waits) {
        assert_non_null(lock_next_blocker(wait, NULL));
        for (struct lock_request *other = NULL; (other = lock_next_blocker(wait, other));)
            blockers |= 1U << (other->locker - lockers->of);
    }
    return blockers;
}

static void check(struct run *run)
{
    struct lockers *lockers = run->lockers;
    table_each (link, &lockers->manager.locks)
        check_lock(container_of(link, struct lock, link));
    unsigned reach[LOCKERS];
    for (int who = 0; who < LOCKERS; who++) {
        reach[who] = blockers_of(lockers, who);
        bool calling = run->calls[who][0].mode || run->calls[who][1].mode;
        assert_true(!calling || reach[who]); /* else its wake-up was lost */
    }
    for (int via = 0; via < LOCKERS; via++)
        for (int who = 0; who < LOCKERS; who++)
            reach[who] |= reach[who] & 1U << via ? reach[via] : 0;
    for (int who = 0; who < LOCKERS; who++)
        assert_false(reach[who] & 1U << who);
}

static void take_step(struct run *run, struct dice *dice)
{
    static const enum lock_mode modes[] = {MODE_IS, MODE_IX, MODE_S, MODE_SIX, MODE_X};
    struct lock_manager *manager = &run->lockers->manager;
    int who = (int)dice_below(dice, LOCKERS);
    struct locker *locker = &run->lockers->of[who];
    struct call *call = &run->calls[who][dice_below(dice, WAITS_EACH)];
    char name = (char)('A' + dice_below(dice, NAMES));
    enum lock_mode mode = modes[dice_below(dice, COUNT_OF(modes))];
    uint64_t action = dice_below(dice, 20);
    if (action < 3) {
        memset(run->calls[who], 0, sizeof(run->calls[who]));
        lock_release_all(manager, locker);
    } else if (action == 3) {
        call->mode = MODE_NONE;
        lock_cancel_waits(manager, locker);
    } else if (action == 4) {
        lock_downgrade(manager, locker, lock_named(name).key, mode);
    } else if (action == 5) {
        assert_int_not_equal(lock_try(manager, locker, lock_named(name), mode), -EWAITING);
    } else if (!call->mode) {
        *call = (struct call){mode, name, action < 9 && !locker->plain};
        make_call(run, who, call);
    }
}

static void invariants_hold_under_each_policy(void **state)
{
    struct run run = {.lockers = *state};
    struct dice dice = {dice_seed(1)};
    for (int who = 0; who < LOCKERS; who++) {
        struct locker *locker = &run.lockers->of[who];
        locker->plain = who < PLAIN_LOCKERS;
        locker->stamp = who % 3 && !locker->plain ? (uint64_t)who : STAMP_LATEST;
    }
    for (int policy = DEADLOCK_DETECT; policy <= DEADLOCK_WOUND_WAIT; policy++) {
        run.lockers->manager.policy = policy;
        run.lockers->evictions = 0;
        for (int i = 0; i < STEPS; i++) {
            take_step(&run, &dice);
            repeat_woken_calls(&run);
            check(&run);
        }
        assert_true(run.lockers->evictions > 100);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(invariants_hold_under_each_policy, lockers_setup,
                                        lockers_teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
