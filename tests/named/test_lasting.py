"""A named transaction keeps its work and its reads, through failures, conflicts and crashes."""

import errno
import json
import mmap
import os
import subprocess

import pytest

from harness import (KIB, MIB, assert_same_tree, describe_tree, ioctl, pactfs, raises_errno, spawn,
                     wait_until)
from history.helpers import TIMES, at, entries, listed, numbers, plain, used
from history.test_undo import CHANGES, FILES
from named.helpers import files, named, pending, step, view
from snapshots.helpers import churn
from txn.stage import SCHEDULERS

RESTARTS = {"none": lambda mount: None, "remount": lambda mount: mount.remount(),
            "kill": lambda mount: mount.kill() or mount.start()}


@pytest.mark.parametrize("change", CHANGES)
def test_a_commit_gives_the_tree_that_it_saw(mount, change):
    plain(mount, FILES)
    before = describe_tree(mount.path)
    step(mount, "t", CHANGES[change])
    after = describe_tree(view(mount, "t"))
    assert_same_tree(before, mount.path)
    mount.kill()
    mount.fsck()
    assert_same_tree(after, view(mount.start(), "t"))
    assert_same_tree(before, mount.path)
    at(mount, "commit", "t")
    assert_same_tree(after, mount.path, TIMES)
    assert not named(mount) and not view(mount, "t").exists()
    assert [entry["command"] for entry in entries(mount)] == ["pactfs commit t"]
    at(mount, "undo")
    assert_same_tree(before, mount.remount().path, TIMES)


@pytest.mark.quick
def test_steps_pile_up_and_a_failed_one_goes_alone(mounts, anyone):
    mount = mounts(user=anyone)
    step(mount, "t", "echo 1 > a")
    step(mount, "t", "echo 2 > a; echo 2 > b; exit 3", status=3)
    step(mount, "t", f"cat {mount.path}/a > c")
    assert plain(mount, "ls") == ""
    assert pending(mount.remount(), "t") == {"A a", "A c"}
    assert "t: " in at(mount, "status").stdout.partition("Named transactions:")[2]
    at(mount, "commit", "t")
    assert plain(mount, "cat a c; ls") == "1\n1\na\nc\n"


def test_a_step_that_is_cut_off_leaves_nothing(mount):
    step(mount, "t", "echo 1 > a")
    running = spawn("pactfs", "run", "--in", "t", "--", "sh", "-c", "echo 2 > a; sync a; echo; cat",
                    cwd=mount.path, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    running.stdout.readline()
    assert named(mount)["t"]["running"]
    assert "busy" in at(mount, "commit", "t", status=1).stderr
    mount.kill()
    running.stdin.close()
    assert running.wait() != 0
    assert files(view(mount.start(), "t")) == {"a": "1\n"}


@pytest.mark.parametrize("how", ["fsync", "interval", "unmount"])
def test_work_in_the_view_itself_lasts(mounts, how):
    mount = mounts("save_interval=0.1" if how == "interval" else "")
    (mount / "d").mkdir()
    assert pactfs("begin", mount / "d", "--name", "t").stdout == f"{view(mount, 't')}/d\n"
    with open(view(mount, "t") / "d/a", "w+b", 0) as file:
        file.write(b"....")
        with mmap.mmap(file.fileno(), 4) as mapped:
            mapped[:2] = b"ok"
        if how == "fsync":
            os.fsync(file.fileno())
    if how == "interval":
        wait_until(lambda: named(mount)["t"]["steps"])
        wait_until(lambda: len(set(mount.status()["commits"].values())) == 1)
    (mount.stop if how == "unmount" else mount.kill)()
    assert files(view(mount.start(), "t")) == {"d/a": "ok.."}


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_it_blocks_nobody_and_nobody_blocks_it(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler},lock_timeout=2")
    plain(mount, "echo 0 > a; echo 0 > b")
    step(mount, "t", "echo t > a; cat b")
    with mount.begin() as txn:
        txn.lock(".")
        (txn / "a").write_text("txn\n")
        assert step(mount, "t", "cat a b; echo t > b").stdout == "t\n0\n"
    plain(mount, "rm b")
    assert listed(at(mount, "commit", "t", status=75), "conflict") == {"a", "b"}


@pytest.mark.parametrize("restart", RESTARTS)
@pytest.mark.parametrize("read, write, path", [
    ("cat a", "echo 2 >> a", "a"),
    ("stat a", "chmod 600 a", "a"),
    ("cat a", "mv a z", "a"),
    ("cat a", "echo 3 > n; mv n a", "a"),
    ("test ! -e d/new", "touch d/new", "d/new"),
    ("ls d", "touch d/new", "d/new"),
    ("ls d", "rm d/old", "d/old"),
    ("cat d/old", "mv d e", "d"),
])
def test_write_skew_is_caught(mount, restart, read, write, path):
    plain(mount, "echo 1 > a; echo 1 > b; mkdir d; touch d/old")
    step(mount, "one", f"{read}; echo one > b")
    step(mount, "two", f"cat b; {write}")
    RESTARTS[restart](mount)
    at(mount, "commit", "two")
    RESTARTS[restart](mount)
    lost = at(mount, "commit", "one", status=75)
    assert {path, "z" if "z" in write else path, "e" if " e" in write else path} & listed(
        lost, "conflict"), lost.stderr
    assert (mount / "b").read_text() == "1\n"
    assert (view(mount, "one") / "b").read_text() == "one\n"


def test_reads_of_a_failed_step_and_from_warm_caches_count(mount):
    plain(mount, "echo 1 > a; echo 1 > b; cat a b")
    step(mount, "t", "cat a; exit 1", status=1)
    assert (view(mount, "t") / "b").read_text() == "1\n"
    step(mount, "t", "touch c")
    plain(mount.remount(), "echo 2 > a; echo 2 > b")
    assert listed(at(mount, "commit", "t", status=75), "conflict") == {"a", "b"}


def test_looking_at_it_is_not_its_reading(mount):
    plain(mount, "mkdir d; echo 1 > d/a; echo 1 > d/b")
    step(mount, "t", "echo 2 > d/a")
    for words in ["diff", "t", "-p"], ["diff", "t", "--stat"], ["show", "--in", "t", "1", "-p"]:
        at(mount, *words)
    plain(mount, "echo 3 > d/b; touch d/c e")
    at(mount, "commit", "t")


def test_snapshot_isolation_minds_only_writes(mount):
    plain(mount, "echo 1 > a; echo 1 > b")
    for name, script in ("reader", "cat a > c"), ("writer", "echo w > a"):
        step(mount, name, script, "--isolation", "snapshot")
    plain(mount.remount(), "echo 2 > a")
    at(mount, "commit", "reader")
    at(mount, "commit", "writer", status=75)


def test_a_commit_waits_for_a_writer_and_then_loses(mount):
    plain(mount, "echo 1 > a")
    step(mount, "t", "echo t > a")
    with open(mount / "a", "a") as file:
        print("plain", file=file, flush=True)
        commit = spawn("pactfs", "commit", "t", cwd=mount.path, stderr=subprocess.PIPE)
        wait_until(lambda: commit.poll() is not None
                   or ioctl.query(mount.path, ioctl.WAITS)["waits"])
    assert commit.wait() == 75
    assert (mount / "a").read_text() == "1\nplain\n" and "t" in named(mount)


def test_its_version_outlives_all_else(mount, rng):
    plain(mount, "head -c 3M /dev/urandom > big; mkdir d; seq 1000 > d/small")
    step(mount, "t", "echo x >> big; cp big twin; rm d/small")
    expected = describe_tree(view(mount, "t"))
    plain(mount, "rm -r big d")
    churn(mount.path, rng, 30)
    at(mount, "forget", "--all")
    assert_same_tree(expected, view(mount.remount(), "t"))
    assert named(mount)["t"]["bytes"] > 0
    at(mount, "abort", "t")
    plain(mount, "rm -rf ./*")
    wait_until(lambda: used(mount) < 64 * KIB, "the space to come back")


def test_log_undo_and_redo_work_on_its_steps(mount):
    for script in "echo 1 > a", "echo 2 > b", "echo 3 >> a":
        step(mount, "t", script)
    assert numbers(mount) == [] and numbers(mount.remount(), "--in", "t") == [3, 2, 1]
    assert numbers(mount, "--in", "t", "--path", "b") == [2]
    assert "+3" in at(mount, "show", "3", "--in", "t", "-p").stdout
    assert listed(at(mount, "undo", "1", "--in", "t", status=75), "conflict") == {"a"}
    assert files(view(mount, "t")) == {"a": "1\n3\n", "b": "2\n"}
    assert at(mount, "undo", "--in", "t").stdout.startswith("Undid step 3")
    pactfs("undo", cwd=view(mount, "t"))
    assert files(view(mount, "t")) == {"a": "1\n"}
    mount.kill()
    at(mount.start(), "redo", "--in", "t")
    at(mount, "forget", "--in", "t", "--all")
    assert numbers(mount, "--in", "t") == []
    at(mount, "commit", "t")
    assert files(mount.path) == {"a": "1\n", "b": "2\n"}


def test_steps_at_once_are_serializable(mount):
    step(mount, "t", "echo 0 > n")
    add = ["pactfs", "run", "--in", "t", "--retry", "99", "--", "sh", "-c",
           "n=$(cat n); echo $((n + 1)) > n"]
    runs = [spawn(*add, cwd=mount.path, stderr=subprocess.DEVNULL) for _ in range(8)]
    assert [each.wait() for each in runs] == [0] * 8
    assert files(view(mount, "t")) == {"n": "8\n"}


def test_keep(mount):
    def keep(name, script, *flags, **options):
        return at(mount, "run", "--keep", name, *flags, "--", "sh", "-ec", script, **options)

    keep("fine", "echo 1 > a")
    assert not named(mount) and entries(mount)[0]["command"] == "sh -ec 'echo 1 > a'"
    assert "kept as 'broken'" in keep("broken", "echo half > b; exit 4", status=4).stderr
    assert "already" in keep("broken", "touch c", status=125).stderr
    assert pending(mount.remount(), "broken") == {"A b"}

    rival = f"/proc/{os.getpid()}/root{mount.path}"
    assert listed(keep("lost", f"cp a d; echo 2 > {rival}/a", status=75), "conflict") == {"a"}
    assert (view(mount, "lost") / "d").read_text() == "1\n"
    keep("again", f"cp a e; grep -q 3 a || echo 3 > {rival}/a", "--retry", "1")
    assert files(mount.path) == {"a": "3\n", "e": "3\n"}
    assert set(named(mount)) == {"broken", "lost"}


def test_every_spelling(mount, workdir):
    spellings = [(workdir, [mount.path, "t"]), (workdir, [view(mount, "t")]),
                 (mount.path, [".pactfs/txn/t"]), (view(mount, "t"), ["t"])]
    for number, (cwd, words) in enumerate(spellings):
        for end in "abort", "commit":
            pactfs("run", mount.path, "--in", "t", "--", "touch", mount / str(number))
            assert pactfs("diff", *words, cwd=cwd).stdout == f"A\t{number}\n"
            pactfs(end, *words, cwd=cwd)
            assert (mount / str(number)).exists() == (end == "commit") and not named(mount)
    for command in "commit", "abort":
        assert "no transaction named 't'" in at(mount, command, "t", status=1).stderr


def test_json(mount):
    assert json.loads(at(mount, "begin", "--name", "t", "--json").stdout) == {
        "name": "t", "view": str(view(mount, "t"))}
    step(mount, "t", "mkdir d; touch d/a b")
    plain(mount, "touch b")
    report = json.loads(at(mount, "commit", "t", "--json", status=75).stdout)
    assert not report["committed"] and report["reason"]["paths"] == [{"path": "b"}]
    assert json.loads(at(mount, "commit", "t", "--only", "d/a", "--json").stdout) == {
        "name": "t", "committed": True, "reason": None, "left": 1,
        "also": [{"status": "A", "type": "directory", "path": "d"}]}


def test_a_full_image_loses_no_step_and_can_be_cleared(mounts):
    mount = mounts(max_size="16M")
    step(mount, "t", "head -c 5M /dev/urandom > a")
    expected = describe_tree(view(mount, "t"))
    assert step(mount, "t", "head -c 20M /dev/urandom > b", status=None).returncode
    with raises_errno(errno.ENOSPC), open(mount / "filler", "wb", 0) as file:
        while file.write(os.urandom(MIB // 16)):
            os.fsync(file.fileno())
    assert_same_tree(expected, view(mount.remount(), "t"))
    at(mount, "abort", "t")
    plain(mount, "head -c 3M /dev/urandom > c")
