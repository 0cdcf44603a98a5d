"""A step is not dropped in silence: failed ones, running ones, and what an undo leaves."""

import shlex
import signal
import subprocess

import pytest

from fsck.anatomy import Anatomy
from harness import KIB, assert_same_tree, describe_tree, ioctl, pactfs, spawn, wait_until
from history.helpers import TIMES, at, listed, numbers, plain, used
from history.model import by_path, change, look
from history.test_undo import CHANGES, FILES
from named.helpers import Agent, files, named, pending, step, view

KEPT = 0x10000


@pytest.mark.parametrize("work", CHANGES)
def test_a_failed_step_can_be_had_back(mount, work):
    plain(mount, FILES)
    before = describe_tree(mount.path)
    said = step(mount, "t", f"{CHANGES[work]}\nexit 3", status=3).stderr
    mount.kill()
    mount.fsck()
    assert_same_tree(before, view(mount.start(), "t"))
    assert not pending(mount, "t")
    at(mount, *shlex.split(said.partition("to have it back: pactfs ")[2].partition("\n")[0]))
    step(mount, "twin", CHANGES[work])
    assert pending(mount, "t") == pending(mount, "twin")
    after = describe_tree(view(mount, "t"))
    at(mount, "commit", "t")
    assert_same_tree(after, mount.path, TIMES)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_step_can_be_had_back(mounts, anyone, number):
    mount = mounts(user=anyone)
    run = spawn("pactfs", "run", "--in", "t", "--", "sh", "-c", "echo 1 > a; echo; exec cat",
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                cwd=mount.path, user=mount.user)
    run.stdout.readline()
    run.send_signal(number)
    assert run.wait() != 0
    assert number == signal.SIGKILL or "pactfs redo --in t" in run.communicate()[1]
    wait_until(lambda: not named(mount)["t"]["running"])
    assert not pending(mount, "t")
    at(mount, "redo", "--in", "t")
    assert plain(mount, "cat .pactfs/txn/t/a") == "1\n"


def test_a_failed_step_with_nothing_to_keep_offers_nothing(mount):
    assert "redo" in step(mount, "t", "touch a; false", status=1).stderr
    for script in "false", "touch b; rm b; false":
        assert "redo" not in step(mount, "t", script, status=1).stderr
    assert numbers(mount, "--in", "t") == [1]


def test_a_failed_step_disturbs_no_other(mount):
    plain(mount, "echo 1 > a")
    agent = Agent(mount, "--in", "t")
    agent.does("cat a; echo 1 > b")
    step(mount, "t", "echo 2 > a; false", status=1)
    agent.does("echo 3 >> a")
    agent.ends()
    assert files(view(mount, "t")) == {"a": "1\n3\n", "b": "1\n"}


def test_diff_shows_a_running_step(mount):
    plain(mount, "echo 1 > a; echo 1 > read")
    step(mount, "t", "touch earlier")
    agent = Agent(mount, "--in", "t")
    agent.does("echo 2 > a")
    (first,) = named(mount)["t"]["running_ids"]
    assert pending(mount, "t") == {"A earlier", "M a"}
    assert pending(mount, f"txn/{first}") == {"M a"}
    for word in "t", f"txn/{first}":
        assert "-1\n+2\n" in at(mount, "diff", word, "--patch").stdout
    assert pactfs("diff", mount.path, f"txn/{first}").stdout == "M\ta\n"
    other = Agent(mount, "--in", "t")
    other.does("touch b")
    several = at(mount, "diff", "t")
    assert several.stdout == "A\tearlier\n" and f"pactfs diff txn/{first}" in several.stderr
    agent.ends()
    other.ends()
    plain(mount, "echo 2 > read")
    at(mount, "commit", "t")


def test_sync_ends_a_step_in_the_view(mount):
    at(mount, "begin", "--name", "t")
    for turn in range(5):
        plain(mount, f"cd .pactfs/txn/t; echo {turn} >> a; sync a; touch b; pactfs sync")
    assert numbers(mount, "--in", "t") == [5, 4, 3, 2, 1]
    at(mount, "undo", "--in", "t")
    assert files(view(mount, "t"))["a"] == "0\n1\n2\n3\n"


EDITS = ["echo mine > f", "echo mine >> f", "sed -i s/1/x/ f", "rm f", "mv f g", "chmod 600 f"]


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("order", ["undo, edit", "edit, undo", "fail, edit", "edit, fail"])
def test_a_file_that_is_taken_back_is_neither_listed_nor_a_conflict(mount, edit, order):
    plain(mount, "seq 9999 > f")
    step(mount, "t", "touch kept")
    if "undo" in order:
        step(mount, "t", edit)
    for move in order.split(", "):
        if move == "edit":
            plain(mount, "echo theirs > f; sed -i s/t/T/ f")
        elif move == "undo":
            at(mount, "undo", "--in", "t")
        else:
            step(mount, "t", f"{edit}; false", status=1)
    assert pending(mount.remount(), "t") == {"A kept"}
    at(mount, "commit", "t")
    assert files(mount.path) == {"f": "Theirs\n", "kept": ""}


@pytest.mark.parametrize("looks_first", [False, True])
def test_the_name_of_a_new_file_that_is_taken_back_is_free(mount, looks_first):
    step(mount, "t", f"{'test ! -e d' if looks_first else 'true'}; touch kept")
    step(mount, "t", "mkdir d; echo mine > d/f; echo mine > new")
    at(mount, "undo", "--in", "t")
    plain(mount, "mkdir d; echo theirs > d/f; echo theirs > new")
    done = at(mount, "commit", "t", status=75 if looks_first else 0)
    assert listed(done, "conflict") == ({"d"} if looks_first else set())


def test_failed_steps_at_random(mounts, rng):
    mount = mounts("history=off,cache_size=256K")
    for _ in range(20):
        change(rng, mount.path)
    at(mount, "begin", "--name", "t")
    for _ in range(25):
        before = look(view(mount, "t"))
        with ioctl.Transaction(view(mount, "t"), flags=ioctl.NESTED | KEPT) as failing:
            for _ in range(rng.randint(1, 6)):
                change(rng, failing.path)
            after = look(failing.path)
            failing.abort()
        change(rng, mount.path)
        if rng.random() < 0.3:
            mount.stop()
            mount.fsck()
            mount.start()
        assert look(view(mount, "t")) == before
        if by_path(after) != by_path(before) and rng.random() < 0.6:
            at(mount, "redo", "--in", "t")
            assert by_path(look(view(mount, "t"))) == by_path(after)
    at(mount, "abort", "t")
    plain(mount, "rm -rf ./*")
    wait_until(lambda: used(mount) < 64 * KIB, "the space to come back")
    mount.stop()
    assert not Anatomy(mount.image).extras()


def test_a_failed_step_that_fills_the_image_leaves_room(mounts):
    mount = mounts(max_size="16M")
    assert "redo" not in step(mount, "t", "head -c 20M /dev/urandom > a", status=1).stderr
    assert "redo" in step(mount, "t", "head -c 8M /dev/urandom > a; false", status=1).stderr
    plain(mount, "head -c 8M /dev/urandom > b")


def test_steps_are_taken_back_one_after_another(mount):
    plain(mount, "seq 9999 > f")
    for _ in range(3):
        step(mount, "t", "echo more >> f")
    for word in "undo", "undo", "undo", "redo", "undo":
        at(mount, word, "--in", "t")
    assert not pending(mount, "t")
    plain(mount, "echo theirs > f")
    at(mount, "commit", "t")


@pytest.mark.parametrize("other", ["cp f g", "cp f g; chmod +x f; chmod -x f", "redo"])
def test_the_use_of_that_file_by_a_step_that_stands_counts(mount, other):
    plain(mount, "echo 1 > f")
    step(mount, "t", "true" if other == "redo" else other)
    step(mount, "t", "echo 2 >> f")
    at(mount, "undo", "--in", "t")
    if other == "redo":
        at(mount, "redo", "--in", "t")
    plain(mount, "echo theirs > f")
    assert listed(at(mount, "commit", "t", status=75), "conflict") == {"f"}


def test_an_undone_file_is_newer_than_what_was_built_and_can_be_changed_again(mount):
    plain(mount, "echo 1 > f; touch -d 2001-01-01 f")
    step(mount, "t", "echo 2 > f")
    step(mount, "t", "cp f out")
    at(mount, "undo", "1", "--in", "t")
    assert pending(mount, "t") == {"A out"}
    step(mount, "t", "test f -nt out; echo 3 > f")
    at(mount, "commit", "t")
    assert files(mount.path) == {"f": "3\n", "out": "2\n"}


def test_a_dry_run_makes_no_transaction_and_holds_up_no_commit(mount):
    assert step(mount, "t", "touch a", "--dry-run").stdout == "A\ta\n"
    assert not named(mount)
    step(mount, "t", "touch b")
    dry = Agent(mount, "--in", "t", "--dry-run")
    dry.does("touch c")
    assert pending(mount, "t") == {"A b"}
    at(mount, "commit", "t")
    dry.process.communicate("")
    assert files(mount.path) == {"b": ""} and not named(mount)
