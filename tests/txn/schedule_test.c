/* Schedules with known answers, under each scheduler. schedule.h explains the notation. */
#include "pager/checkpoint.h"
#include "tests/txn/schedule.h"

#define LOCKING SCHEDULING_2PL, DEADLOCK_DETECT
#define WAIT_DIE SCHEDULING_2PL, DEADLOCK_WAIT_DIE
#define WOUND_WAIT SCHEDULING_2PL, DEADLOCK_WOUND_WAIT
#define TO SCHEDULING_TO, DEADLOCK_DETECT
#define MVTO SCHEDULING_MVTO, DEADLOCK_DETECT

#define X_IS_80 "W0(X)=80 C0 "
#define ACCOUNTS "W0(A)=1000 W0(B)=2000 C0 "
#define TWO_GROUPS "W0(A)=1 W0(a)=10 C0 "

static const struct schedule {
    const char *name;
    enum scheduling scheduling;
    enum deadlock_policy policy;
    const char *steps;
} schedules[] = {
    {"2pl: a reader waits until the writer commits", LOCKING,
     "R1(A) W1(A) R2(A):waits R1(B) W1(B) R2(A):waits C1 R2(A)=1 R2(B)=1 C2"},
    {"2pl: an abort leaves nothing to read", LOCKING, "W1(A) R2(A):waits A1 R2(A)=-1 C2 A=-1"},
    {"2pl: different items of a group do not conflict", LOCKING, "W1(A) W2(B) C2 C1 A=1 B=2"},
    {"2pl: a loser can never commit", LOCKING,
     "W1(A) W2(B) W2(A):waits W1(B):waits W2(A):loses R2(C):cancelled C2:cancelled W1(B) C1 B=1"},
    {"2pl: plain work wins a deadlock against an older transaction", LOCKING,
     "W1(A) B2(p) W2(B) W1(B):waits W2(A):waits W2(A) C2 W1(B):loses A=2"},
    {"wait-die: a retry keeps its age", WAIT_DIE,
     "W1(A) W2(A):loses W3(B) B2 W2(B):waits C3 W2(B) C2 B=2"},
    {"wound-wait: a retry keeps its age", WOUND_WAIT,
     "B1 W2(A) W1(A):waits C2:loses W3(B) B2 W2(B):waits W2(B) C2 C3:loses B=2"},

    {"lost update: 2pl", LOCKING,
     X_IS_80 "R1(X)=80 R2(X)=80 W1(X):waits W2(X):loses W1(X)=75 C1 B2 R2(X)=75 W2(X)=79 C2 X=79"},
    {"lost update: wait-die", WAIT_DIE,
     X_IS_80 "R1(X)=80 R2(X)=80 W2(X):loses W1(X)=75 C1 B2 R2(X)=75 W2(X)=79 C2 X=79"},
    {"lost update: wound-wait", WOUND_WAIT,
     X_IS_80 "R1(X)=80 R2(X)=80 W1(X):waits W1(X)=75 W2(X):loses C1 B2 R2(X)=75 W2(X)=79 C2 X=79"},
    {"lost update: to", TO,
     X_IS_80 "R1(X)=80 R2(X)=80 W1(X):loses W2(X)=84 C2 B1 R1(X)=84 W1(X)=79 C1 X=79"},
    {"lost update: mvto", MVTO,
     X_IS_80 "R1(X)=80 R2(X)=80 W1(X):loses W2(X)=84 C2 B1 R1(X)=84 W1(X)=79 C1 X=79"},
    {"lost update: optimistic", LOCKING,
     X_IS_80 "B1(o) B2(o) R1(X)=80 R2(X)=80 W1(X)=75 W2(X)=84 C1 C2:loses "
             "B2(o) R2(X)=75 W2(X)=79 C2 X=79"},

    {"sum: 2pl", LOCKING, ACCOUNTS "U1(A)=950 R2(A):waits U1(B)=2050 C1 R2(A)=950 R2(B)=2050 C2"},
    {"sum: to", TO,
     ACCOUNTS "R1(A)=1000 U2(A)=950 U2(B)=2050 C2 R1(B):loses B1 R1(A)=950 R1(B)=2050 C1"},
    {"sum: mvto", MVTO, ACCOUNTS "R1(A)=1000 U2(A)=950 U2(B)=2050 C2 R1(B)=2000 C1"},
    {"sum: optimistic", LOCKING, ACCOUNTS "B1(o) R1(A)=1000 U2(A)=950 U2(B)=2050 C2 R1(B)=2000 C1"},
    {"sum: read-only", LOCKING, ACCOUNTS "U2(A)=950 B1(r) R1(A)=1000 U2(B)=2050 C2 R1(B)=2000 C1"},

    {"phantom: 2pl", LOCKING, TWO_GROUPS "L1(A)=1 W2(B):waits L1(a)=10 C1 W2(B) D2(a) C2"},
    {"phantom: to", TO, TWO_GROUPS "L1(A)=1 W2(B) D2(a) C2 L1(a):loses"},
    {"phantom: mvto", MVTO, TWO_GROUPS "L1(A)=1 W2(B) D2(a) C2 L1(a)=10 C1"},
    {"phantom: optimistic", LOCKING,
     TWO_GROUPS "B1(o) L1(A)=1 W2(B) D2(a) C2 L1(a)=10 W1(Z) C1:loses"},

    {"to: stamps 200, 150, 175", TO,
     "B2 B3 B1 R1(B) R2(A) R3(C) W1(B) W1(A) W2(C):loses W3(A):waits C1 W3(A):ignored C3 A=1"},
    {"to: the write that waited counts if the younger one aborts", TO,
     "B3 B1 W1(A) W3(A):waits A1 W3(A) C3 A=3"},
    {"to: stamps 1 to 4", TO,
     "B1 B2 B3 B4 R1(X) R2(X) W2(X) W1(X):loses W3(Y) W2(Y):waits C3 W2(Y):ignored "
     "W4(Z) C4 R2(Z):loses X=-1 Y=3 Z=4"},
    {"to: stamps 150, 200, 175, 225", TO,
     "B1 B3 B2 B4 R1(A) W1(A) C1 R2(A)=1 W2(A) C2 R3(A):loses R4(A)=2"},
    {"mvto: stamps 150, 200, 175, 225", MVTO,
     "B1 B3 B2 B4 R1(A) W1(A) C1 R2(A)=1 W2(A) C2 R3(A)=1 R4(A)=2 C3 C4"},
    {"to: waits on the commit bit form a cycle", TO,
     "W1(A) W2(B) W1(B):waits R2(A):loses W1(B) C1 B=1"},
    {"mvto: waits on the commit bit form a cycle", MVTO,
     "W1(A) W2(B) W1(B):waits R2(A):loses W1(B) C1 B=1"},
    {"to: an older reader does not wait for a younger writer", TO, "B1 W2(A) R1(A)=-1 C1 C2"},
    {"to: a write that depends on a read is never ignored", TO, "B1 W2(A) C2 U1(A):loses"},
    {"to: nor is one that it could read back through the parent", TO, "L1(A) W2(A) C2 W1(A):loses"},
    {"mvto: no write is ignored", MVTO, "B1 B2 W3(A) C3 W1(A):loses R2(A)=-1"},
    {"to: plain work is the youngest, and waits for no reader", TO,
     "R1(A) B2(p) W2(A) W2(B) C2 R1(B):loses"},

    {"to: a snapshot between two commits fixes their order", TO,
     "R1(A) W2(A) C2 B3(r) W1(B) C1:loses R3(A)=2 R3(B)=-1"},
    {"to: so does that of an optimistic transaction that only reads", TO,
     "R1(A) W2(A) C2 B3(o) R3(A)=2 R3(B)=-1 C3 W1(B) C1:loses"},
    {"to: an ignored write orders its transaction too", TO,
     "B1 W2(A) C2 B3(r) W1(A):ignored W1(B) C1:loses R3(A)=2 R3(B)=-1"},
    {"to: even if it has no other", TO,
     "B1 W2(A) C2 B3(r) W4(B) C4 W1(A):ignored W1(B):ignored C1:loses"},
    {"mvto: a transaction that only reads can close the cycle", MVTO,
     "W1(B) R2(A)=-1 W3(A) C3 B4(r) R4(A)=3 R4(B)=-1 C1 R2(B)=1 C2:loses"},

    {"optimistic: a write to what it read fails validation", LOCKING,
     "B2(o) B1(o) R2(A) W1(A) C1 W2(B) C2:loses B=-1"},
    {"optimistic: disjoint sets both commit", LOCKING,
     "B2(o) B1(o) R2(B) R1(A) W1(A) C1 W2(B) C2 A=1 B=2"},
    {"optimistic: it blocks nobody, and plain work counts", LOCKING,
     "B1(o) R1(A) W1(B) B2(p) W2(A) C2 R3(B)=-1 C3 C1:loses"},
    {"optimistic: its commit waits for a locking reader", LOCKING,
     "R1(A) B2(o) W2(A) C2:waits R3(A)=-1 C1 C2:waits C3 C2 A=2"},
    {"optimistic: it comes before a locking writer of what it read", LOCKING,
     "W1(A) B2(o) R2(A)=-1 W2(B) C2 C1"},
    {"optimistic: it is validated again after waiting", LOCKING,
     "W1(A) B2(o) U2(A) C2:waits C1 C2:loses A=1"},

    {"snapshot: the first committer wins", LOCKING, "B1(s) B2(s) U1(A) U2(A) C2 C1:loses"},
    {"snapshot: write skew goes through", LOCKING, "B1(s) B2(s) R1(B) R2(A) W1(A) W2(B) C1 C2"},
    {"repeatable read: what was read stays", LOCKING, "B1(e) R1(A) W2(A):waits C1 W2(A)"},
    {"read committed: each read is of the newest commit", LOCKING,
     "B1(c) W2(A) R1(A)=-1 C2 R1(A)=2 W3(B) W1(B):waits"},
};

static void known_answers(void **state)
{
    for (size_t i = 0; i < COUNT_OF(schedules); i++) {
        print_message("%s\n", schedules[i].name);
        rig_reset(*state, schedules[i].scheduling, schedules[i].policy);
        play(*state, schedules[i].steps);
    }
}

static void recovery_redoes_commits_and_nothing_else(void **state)
{
    struct rig *rig = *state;
    play(rig, "W2(B) W1(A) C1");
    assert_int_equal(checkpoint_run(rig->store, CHECKPOINT_FLIP), 0);
    play(rig, "W3(C) W4(D) C4 W2(E) W3(F)");
    assert_int_equal(store_sync(rig->store, rig->store->seq), 0);
    rig_crash(rig);
    assert_int_equal(rig->store->recovery.commits, 1);
    play(rig, "A=1 D=4 B=-1 C=-1 E=-1 F=-1");
}

static void the_reason_names_the_items_and_the_other_party(void **state)
{
    struct rig *rig = *state;
    play(rig, "B1(o) R1(A) R1(B) R1(C) W1(D) W2(A) W2(C) C2 C1:loses");
    const struct doom *doom = &rig->txn[1]->doom;
    assert_int_equal(doom->cause, DOOM_VALIDATION);
    assert_int_equal(doom->other_id, rig->txn[2]->id);
    assert_int_equal(doom->full.paths.count, 2);
    assert_int_equal(doom->full.paths.at[0][0] + doom->full.paths.at[1][0], 'A' + 'C');

    play(rig, "W3(A) W4(B) W4(A):waits W3(B):waits");
    doom = &rig->txn[4]->doom;
    assert_int_equal(doom->cause, DOOM_DEADLOCK);
    assert_int_equal(doom->other_id, rig->txn[3]->id);
    assert_string_equal(doom->full.paths.at[0], "A");
}

#define CAPITALS ((struct key){1, 0})

/* Claims `count` more items beside the capitals, or stops at the first error. */
static int claim_many(struct txn *txn, unsigned count, enum access access)
{
    int err = 0;
    for (uint64_t first = 1000 + txn->claims.count, i = first; !err && i < first + count; i++) {
        const struct resource path[] = {{{0, 0}, NULL}, {CAPITALS, NULL}, {{1, i}, NULL}};
        err = txn_access(txn, path, COUNT_OF(path), access);
    }
    return err;
}

static void many_locks_escalate_to_their_parent(void **state)
{
    struct rig *rig = *state;
    play(rig, "B1");
    struct txn *txn = rig->txn[1];
    assert_int_equal(claim_many(txn, 1000, ACCESS_READ), 0);
    assert_int_equal(txn_claimed(txn, CAPITALS), MODE_IS);
    assert_int_equal(claim_many(txn, 50000, ACCESS_READ), 0);
    assert_int_equal(txn_claimed(txn, CAPITALS), MODE_S);
    play(rig, "W1(B) R2(A) W2(a) W2(C):waits A2");
    assert_int_equal(txn_claimed(txn, CAPITALS), MODE_SIX);
    assert_int_equal(claim_many(txn, 50000, ACCESS_WRITE), 0);
    assert_int_equal(txn_claimed(txn, CAPITALS), MODE_X);
    assert_in_range(rig->manager.locks.locks.count, 2000, 2100);
    play(rig, "R3(A):waits C1 R3(A)");
}

static void escalation_waits_only_when_memory_calls_for_it(void **state)
{
    struct rig *rig = *state;
    play(rig, "B1 R2(A)");
    assert_int_equal(claim_many(rig->txn[1], 30000, ACCESS_WRITE), 0);
    assert_int_equal(txn_claimed(rig->txn[1], CAPITALS), MODE_IX);
    assert_int_equal(claim_many(rig->txn[1], 30000, ACCESS_WRITE), -EWAITING);
    play(rig, "C2");
    assert_int_equal(claim_many(rig->txn[1], 1, ACCESS_WRITE), 0);
    assert_int_equal(txn_claimed(rig->txn[1], CAPITALS), MODE_X);
}

static void escalated_claims_still_conflict_without_locks(void **state)
{
    struct rig *rig = *state;
    rig_reset(rig, TO);
    play(rig, "B1 B2 B3(o)");
    for (int number = 2; number <= 3; number++) {
        assert_int_equal(claim_many(rig->txn[number], 20000, ACCESS_READ), 0);
        assert_in_range(rig->txn[number]->claims.count, 1, 10000);
    }
    play(rig, "W1(A):loses W4(B) C4 W3(a) C3:loses");
}

/* Trying to escalate is not waiting, so it cannot be the last edge of a deadlock. */
static void trying_to_escalate_kills_nobody(void **state)
{
    struct rig *rig = *state;
    rig_reset(rig, TO);
    play(rig, "W1(A) W2(a) W1(a):waits");
    assert_int_equal(claim_many(rig->txn[2], 10000, ACCESS_READ), 0);
    play(rig, "A2 W1(a) C1");
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, rig_setup, rig_teardown)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(known_answers),
        TEST(recovery_redoes_commits_and_nothing_else),
        TEST(the_reason_names_the_items_and_the_other_party),
        TEST(many_locks_escalate_to_their_parent),
        TEST(escalation_waits_only_when_memory_calls_for_it),
        TEST(escalated_claims_still_conflict_without_locks),
        TEST(trying_to_escalate_kills_nobody),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
