"""The textbook schedules with files for items, in the notation of schedule.h."""

import errno
import os
import re

import pytest

from txn.stage import assert_idle, populate, read, result, write

STEP = re.compile(r"([BRWC])(\d)(?:\((\w)\))?(?:=(\d+))?(?::(\w+))?")
KINDS = {None: {}, "o": {"optimistic": True}, "r": {"read_only": True}}
ERRORS = {"loses": errno.EDEADLK, "cancelled": errno.ECANCELED}

LOST_UPDATE = "W0(X)=80 C0 R1(X)=80 R2(X)=80 "
RETRY_2 = " C1 B2 R2(X)=75 W2(X)=79 C2 X=79"
RETRY_1 = " C2 B1 R1(X)=84 W1(X)=79 C1 X=79"
ACCOUNTS = "W0(A)=1000 W0(B)=2000 C0 "
MOVE = " R2(A) W2(A)=950 R2(B) W2(B)=2050 C2 "
CROSSED_WAITS = "W1(A) W2(B) W1(B):waits R2(A):loses W1(B) C1 B=1"

SCHEDULES = {
    "deadlock=detect": [
        "R1(A) R2(A) W3(A):waits W4(A):waits W2(A):waits C1 W2(A) W3(A):waits C2 W3(A) "
        "W4(A):waits C3 W4(A) C4 A=4",
        "R1(A) R1(D) W2(B) R1(B):waits R3(D) R3(C) W2(C):waits W4(B):waits W3(A):loses "
        "R3(Z):cancelled C3:cancelled W2(C) C2 R1(B)=2 C1 W4(B) C4 A=0 B=4",
        "R1(A) W1(A) R2(A):waits R1(B) W1(B) R2(A):waits C1 R2(A)=1 R2(B)=1 C2",
        LOST_UPDATE + "W1(X)=75:waits W2(X):loses W1(X)" + RETRY_2,
        ACCOUNTS + "W1(A)=950 R2(A):waits W1(B)=2050 C1 R2(A)=950 R2(B)=2050 C2",
        ACCOUNTS + "B1(r) R1(A)=1000" + MOVE + "R1(B)=2000 C1",
        ACCOUNTS + "B1(o) R1(A)=1000" + MOVE + "R1(B)=2000 C1",
        "W0(X)=80 C0 B1(o) B2(o) R1(X)=80 R2(X)=80 "
        "W1(X)=75 W2(X)=84 C1 C2:loses B2(o) R2(X)=75 W2(X)=79 C2 X=79",
        "B2(o) B1(o) R2(A) W1(A) C1 W2(B) C2:loses B=0",
        "B2(o) B1(o) R2(B) R1(A) W1(A) C1 W2(B) C2 A=1 B=2",
        "R1(A) B2(o) W2(A) C2:waits R3(A)=0 C1 C2:waits C3 C2 A=2",
    ],
    "deadlock=wait-die": [
        LOST_UPDATE + "W2(X):loses W1(X)=75" + RETRY_2,
        "W1(A) W2(A):loses W3(B) B2 W2(B):waits C3 W2(B) C2 B=2",
    ],
    "deadlock=wound-wait": [
        LOST_UPDATE + "W1(X)=75 W2(X):loses" + RETRY_2,
        "B1 W2(A) W1(A) C2:loses W3(B) B2 W2(B) C2 C3:loses B=2",
    ],
    "scheduler=to": [
        "B2 B3 B1 R1(B) R2(A) R3(C) W1(B) W1(A) W2(C):loses W3(A):waits C1 W3(A):ignored C3 A=1",
        "B1 B2 B3 B4 R1(X) R2(X) W2(X) W1(X):loses W3(Y) W2(Y):waits C3 W2(Y):ignored "
        "W4(Z) C4 R2(Z):loses X=0 Y=3 Z=4",
        "B1 B3 B2 B4 R1(A) W1(A) C1 R2(A)=1 W2(A) C2 R3(A):loses R4(A)=2",
        LOST_UPDATE + "W1(X):loses W2(X)=84" + RETRY_1,
        ACCOUNTS + "R1(A)=1000" + MOVE + "R1(B):loses B1 R1(A)=950 R1(B)=2050 C1",
        CROSSED_WAITS,
    ],
    "scheduler=mvto": [
        "B1 B3 B2 B4 R1(A) W1(A) C1 R2(A)=1 W2(A) C2 R3(A)=1 R4(A)=2 C3 C4",
        LOST_UPDATE + "W1(X):loses W2(X)=84" + RETRY_1,
        ACCOUNTS + "R1(A)=1000" + MOVE + "R1(B)=2000 C1",
        CROSSED_WAITS,
    ],
}


def start(actor, verb, item, value):
    if verb == "C":
        return actor.do(actor.txn.commit)
    return actor.do(read, actor / item) if verb == "R" else actor.do(write, actor / item, value)


def check(word, step, outcome, wanted):
    assert step.done() == (outcome != "waits"), word
    if outcome in ERRORS:
        assert getattr(step.exception(), "errno", None) == ERRORS[outcome], word
    elif outcome != "waits":
        assert step.exception() is None, word
        assert wanted is None or result(step) == int(wanted), word


def play(stage, home, schedule):
    actors, waiting = {}, {}
    for word in schedule.split():
        if word[1] == "=":
            assert read(stage.mount / home / word[0]) == int(word[2:]), word
            continue
        verb, number, item, value, outcome = STEP.fullmatch(word).groups()
        if verb == "B" or number not in actors:
            age = actors[number].txn.age if number in actors else 0
            actors[number] = stage.begin(age=age, **KINDS[item if verb == "B" else None])
        if verb == "B":
            continue
        step = waiting.pop(number, None)
        step = step or start(actors[number], verb, f"{home}/{item}", int(value or number))
        check(word, step, outcome, value if verb == "R" else None)
        if outcome == "waits":
            waiting[number] = step


@pytest.mark.parametrize("options", SCHEDULES)
def test_schedules_give_their_known_answers(stages, options):
    stage = stages(options)
    for index, schedule in enumerate(SCHEDULES[options]):
        print(schedule)
        populate(stage.mount / str(index), *"ABCDXYZ")
        play(stage, str(index), schedule)
        stage.clear()
        assert_idle(stage.mount)


def test_two_listings_see_both_changes_or_neither(stages, scheduler):
    stage = stages(f"scheduler={scheduler}")
    populate(stage.mount, "d1/", "d2/old")
    t1, t2 = stage.begin(), stage.begin()
    assert os.listdir(t1 / "d1") == []
    t2.do(populate, t2, "d1/new")
    t2.do(os.unlink, t2 / "d2/old")
    changed = t2.finish()
    listing = t1.do(os.listdir, t1 / "d2")
    committed = result(t1.finish())
    assert committed == (scheduler != "to")
    assert not committed or result(listing) == ["old"]
    assert result(changed)


def test_a_crash_keeps_the_commits_and_nothing_of_the_others(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    populate(mount, *"ABCD")
    with mount.begin() as t1:
        write(t1 / "A", 1)
    mount.remount()  # a checkpoint
    t2, t3 = mount.begin(), mount.begin()
    write(t2 / "B", 2)
    with mount.begin() as t4:
        write(t4 / "D", 4)
    write(t3 / "C", 3)
    mount.kill()
    mount.start()
    assert [read(mount / name) for name in "ABCD"] == [1, 0, 0, 4]
    assert_idle(mount)
