/*
 * Random interleavings of every serializable kind of transaction. By the definition, and knowing
 * nothing of conflicts: some serial order of those that committed must read and leave the same.
 */
#include <stdio.h>

#include "pager/checkpoint.h"
#include "tests/txn/rig.h"
#include "txn/overtaking.h"

#define ROUNDS 20000
#define TXNS 5
#define STEPS_MAX 4
#define ITEMS 4
#define FIRM_KINDS "     oorp"

static const char items[ITEMS] = {'A', 'B', 'a', 'b'};

struct program {
    enum rig_kind kind;
    struct rig_step steps[STEPS_MAX + 1];
    int done;
    bool waiting, ended, overtaken;
};

struct round {
    struct rig *rig;
    struct program programs[TXNS];
    char log[4096];
};

struct values {
    int of[ITEMS];
};

static void invent(struct program *program, int number, const char *kinds, struct dice *dice)
{
    static const char verbs[] = "RRRRLWWWUD";
    *program = (struct program){.kind = kinds[dice_below(dice, strlen(kinds))]};
    int count = 1 + (int)dice_below(dice, STEPS_MAX);
    bool reads_only = program->kind == RIG_READ_ONLY || dice_below(dice, 5) == 0;
    for (int i = 0; i < count; i++)
        program->steps[i] = (struct rig_step){
            .txn = number,
            .verb = verbs[dice_below(dice, reads_only ? 5 : strlen(verbs))],
            .item = items[dice_below(dice, ITEMS)],
            .value = 1 << (number * STEPS_MAX + i), /* so that a sum tells its terms */
        };
    program->steps[count] =
        (struct rig_step){.txn = number, .verb = dice_below(dice, 12) ? RIG_COMMIT : RIG_ABORT};
}

static void note(struct round *round, char verb, int number, char item, int err)
{
    size_t used = strlen(round->log);
    snprintf(round->log + used, sizeof(round->log) - used, " %c%d(%c):%d", verb, number,
             item ? item : ' ', err);
}

/* Plain work is one call, made under the mutex: it runs to its end, or waits and starts over. */
static void run_plain(struct round *round, struct program *program, bool commits)
{
    struct rig_step update = program->steps[0];
    update.verb = update.verb == RIG_WRITE ? RIG_WRITE : RIG_UPDATE;
    int err = rig_step(round->rig, &update);
    note(round, (char)update.verb, update.txn, update.item, err);
    program->waiting = err == -EWAITING;
    if (program->waiting)
        return;
    assert_int_equal(err, 0);
    if (commits)
        assert_int_equal(txn_commit(round->rig->txn[update.txn]), 0);
    program->steps[0] = update;
    program->done = 1;
    program->ended = commits;
}

/* A plain session holds its lock for a while: it updates an item, and commits later. */
static void run_session(struct round *round, struct program *program)
{
    if (!program->done) {
        run_plain(round, program, false);
        return;
    }
    note(round, 'C', program->steps[0].txn, 0, 0);
    assert_int_equal(txn_commit(round->rig->txn[program->steps[0].txn]), 0);
    program->ended = true;
}

static bool is_in_session(const struct round *round, char item)
{
    const struct program *first = &round->programs[0];
    return first->kind == RIG_PLAIN && first->done && !first->ended && first->steps[0].item == item;
}

static void advance(struct round *round, int number)
{
    struct program *program = &round->programs[number];
    if (!round->rig->txn[number]) {
        rig_begin(round->rig, number, program->kind);
        note(round, 'B', number, (char)program->kind, 0);
        return;
    }
    if (program->kind == RIG_PLAIN) {
        if (number == 0) /* plain lockers are one party, so only one may last */
            run_session(round, program);
        else if (!is_in_session(round, program->steps[0].item))
            run_plain(round, program, true);
        else
            run_session(round, &round->programs[0]);
        return;
    }
    struct rig_step *step = &program->steps[program->done];
    int err = rig_step(round->rig, step);
    note(round, (char)step->verb, number, step->item, err);
    assert_true(err >= 0 || err == -EWAITING || err == -EDEADLK);
    if (program->kind == RIG_READ_ONLY || (program->kind == RIG_OPTIMISTIC && step->item))
        assert_int_equal(err, 0);
    program->waiting = err == -EWAITING;
    program->ended = err == -EDEADLK || (!err && !step->item);
    program->done += err >= 0 && step->item;
}

/* Lets the grace of some waits run out; of all, if nothing else could happen. */
static void pass_time(struct round *round, struct dice *dice)
{
    bool stuck = true;
    for (int i = 0; i < TXNS; i++) {
        const struct program *program = &round->programs[i];
        stuck &= program->waiting ? !round->rig->txn[i]->locker.woken : program->ended;
    }
    for (int i = 0; i < TXNS; i++) {
        struct txn *txn = round->rig->txn[i];
        if (round->programs[i].waiting && (stuck || dice_below(dice, 2)))
            lock_clear_way(&round->rig->manager.locks, &txn->locker, 0, 0);
        round->programs[i].overtaken |= txn && txn_is_overtaken(txn);
    }
}

static void interleave(struct round *round, struct dice *dice)
{
    for (int number = 0;;) {
        pass_time(round, dice);
        int ready[TXNS];
        size_t count = 0;
        bool waiting = false;
        for (int i = 0; i < TXNS; i++) {
            const struct program *program = &round->programs[i];
            waiting |= program->waiting;
            if (program->waiting ? round->rig->txn[i]->locker.woken : !program->ended)
                ready[count++] = i;
        }
        if (!count) {
            if (waiting)
                fail_msg("stuck:%s", round->log);
            return;
        }
        /* Runs of one transaction let it commit inside another, which the rare faults need. */
        const struct program *last = &round->programs[number];
        if (last->ended || last->waiting || dice_below(dice, 5) < 2)
            number = ready[dice_below(dice, count)];
        advance(round, number);
    }
}

/* Runs a program alone. False if it would have read something else. */
static bool replay(const struct program *program, struct values *values)
{
    for (const struct rig_step *step = program->steps; step < program->steps + program->done;
         step++) {
        ptrdiff_t index = (const char *)memchr(items, step->item, ITEMS) - items;
        int *group = &values->of[index & ~1];
        int seen = step->verb == RIG_LIST ? MAX(group[0], 0) + MAX(group[1], 0) : values->of[index];
        if (step->verb != RIG_WRITE && step->verb != RIG_DELETE && seen != step->seen)
            return false;
        if (step->verb != RIG_READ && step->verb != RIG_LIST)
            values->of[index] = step->verb == RIG_DELETE ? RIG_ABSENT : step->value;
    }
    return true;
}

static bool has_serial_order(const struct round *round, unsigned left, struct values values)
{
    for (int i = 0; i < TXNS; i++) {
        struct values after = values;
        if (left & 1U << i && replay(&round->programs[i], &after) &&
            has_serial_order(round, left & ~(1U << i), after))
            return true;
    }
    bool same = !left;
    for (int i = 0; i < ITEMS; i++)
        same = same && values.of[i] == rig_committed(round->rig, items[i]);
    return same;
}

/* Returns how many committed, and counts the overtaken writers among them. */
static int play_round(struct rig *rig, const char *kinds, struct dice *dice, int *overtaken)
{
    struct round round = {.rig = rig};
    for (int i = 0; i < TXNS; i++)
        invent(&round.programs[i], i, kinds, dice);
    rig->manager.contenders++; /* or a session that came first would claim nothing */
    interleave(&round, dice);
    rig->manager.contenders--;
    unsigned committed = 0;
    for (int i = 0; i < TXNS; i++) {
        bool has_committed = rig->txn[i]->state == TXN_COMMITTED;
        committed |= (unsigned)has_committed << i;
        *overtaken +=
            has_committed && round.programs[i].overtaken && rig->txn[i]->workspace.changes;
    }
    struct values empty = {{RIG_ABSENT, RIG_ABSENT, RIG_ABSENT, RIG_ABSENT}};
    if (!has_serial_order(&round, committed, empty))
        fail_msg("not serializable:%s", round.log);
    return __builtin_popcount(committed);
}

static void play_rounds(struct rig *rig, enum scheduling scheduling, enum deadlock_policy policy,
                        const char *kinds)
{
    struct dice dice = {dice_seed(1)};
    int commits = 0;
    int overtaken = 0;
    for (int i = 0; i < ROUNDS; i++) {
        rig_reset(rig, scheduling, policy);
        commits += play_round(rig, kinds, &dice, &overtaken);
        if (i % 1000 == 0)
            assert_int_equal(checkpoint_run(rig->store, CHECKPOINT_SETTLE), 0);
    }
    assert_true(commits > ROUNDS * TXNS / 2); /* aborting everything would be serializable too */
    assert_true(overtaken > ROUNDS / 100 || !strchr(kinds, RIG_YIELDING));
}

static void under_locking(void **state)
{
    for (int policy = DEADLOCK_DETECT; policy <= DEADLOCK_WOUND_WAIT; policy++)
        play_rounds(*state, SCHEDULING_2PL, policy, FIRM_KINDS);
}

static void under_locks_that_yield(void **state)
{
    play_rounds(*state, SCHEDULING_2PL, DEADLOCK_DETECT, "yyyyppr");
    for (int policy = DEADLOCK_DETECT; policy <= DEADLOCK_WOUND_WAIT; policy++)
        play_rounds(*state, SCHEDULING_2PL, policy, "yyyyg orppp");
}

static void under_timestamps(void **state)
{
    play_rounds(*state, SCHEDULING_TO, DEADLOCK_DETECT, FIRM_KINDS);
}

static void under_multiversion_timestamps(void **state)
{
    play_rounds(*state, SCHEDULING_MVTO, DEADLOCK_DETECT, FIRM_KINDS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(under_locking, rig_setup, rig_teardown),
        cmocka_unit_test_setup_teardown(under_locks_that_yield, rig_setup, rig_teardown),
        cmocka_unit_test_setup_teardown(under_timestamps, rig_setup, rig_teardown),
        cmocka_unit_test_setup_teardown(under_multiversion_timestamps, rig_setup, rig_teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
