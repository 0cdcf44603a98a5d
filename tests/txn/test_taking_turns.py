"""Programs inside and outside a run that take turns by a lock, and deadlocks between them."""

import mmap
import os
import subprocess

import pytest

from harness import ioctl, pactfs, run, spawn, wait_until
from txn.counters import Stepper, increment
from txn.stage import opened, populate, read, result, write
from txn.test_file_locks import try_range

IN_A_RUN = "pactfs", "run", "--"


@pytest.fixture
def mount(mounts, user):
    """An ordinary user's, on which a wait for a timeout fails the test."""
    mount = mounts("lock_timeout=1000", user=user)
    mount.where = {"cwd": mount.path, "user": user}
    run("sh", "-c", "echo 0 > counter; touch lock other", **mount.where)
    return mount


def waits(mount):
    return mount.call(ioctl.query, mount.path, ioctl.WAITS)["waits"]


def counter(mount):
    return int(run("cat", "counter", **mount.where).stdout)


@pytest.mark.quick
@pytest.mark.parametrize("how", ["flock", "lockf"])
@pytest.mark.parametrize("name", ["lock", "counter"])
@pytest.mark.parametrize("first", ["run", "outside"])
def test_both_increments_count(mount, how, name, first):
    """Each has the file open from before the other's turn until after it."""
    outside = Stepper(*increment(how, name), "pausing", **mount.where).reaches("open")
    inside = Stepper(*IN_A_RUN, *increment(how, name), "pausing", **mount.where).reaches("open")
    if first == "run":
        inside.go().reaches("locked").go().reaches("unlocked")
        assert outside.go().is_held_up()
        assert inside.finish() == 0
    else:
        outside.go().reaches("locked")
        inside.go()
        wait_until(lambda: waits(mount), "the run to wait")
        outside.go().reaches("unlocked")
        assert inside.finish() == 0
    assert outside.finish() == 0
    assert counter(mount) == 2


@pytest.mark.parametrize("script", [
    "flock lock sh -c '{}'", "flock counter sh -c '{}'", "exec 9> lock; flock 9; {}",
    "flock new sh -c '{}'"], ids=["lock", "counter", "truncated", "new"])
@pytest.mark.parametrize("first", ["run", "outside"])
def test_both_scripts_count(mount, script, first):
    add = "n=$(cat counter); echo read; read _; echo $((n + 1)) > counter"
    argv = "sh", "-c", script.format(add)
    holder = Stepper(*(IN_A_RUN if first == "run" else ()), *argv, **mount.where).reaches("read")
    second = Stepper(*(() if first == "run" else IN_A_RUN), *argv, **mount.where)
    if first == "outside":
        wait_until(lambda: any(wait["seconds"] > 0.5 for wait in waits(mount)), "the run to wait")
    assert (holder.finish(), second.finish(), counter(mount)) == (0, 0, 2)


def test_stores_to_a_mapping_pass_with_the_lock(mounts):
    mount = mounts("lock_timeout=1000")
    populate(mount, "f")
    with opened(mount / "f", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        assert try_range(fd, True)
        mapping[-1:] = b"1"
        assert try_range(fd, False)
        with mount.begin(yielding=True) as txn, opened(txn / "f", os.O_RDWR) as own:
            assert try_range(own, True, 100)
            write(txn / "f", read(txn / "f") + 1)
        assert int(mapping[:]) == 2


@pytest.mark.parametrize("inside, outside", [
    ("echo 5 > counter", "echo 1 > counter"), ("flock other true", "flock other true"),
    ("flock other true", "until flock -n other true; do sleep 0.02; done"),
], ids=["a write", "a lock", "a lock that is polled"])
def test_in_a_deadlock_with_plain_work_the_run_loses(mount, inside, outside):
    plain = Stepper("flock", "lock", "sh", "-c", f"echo locked; read _; {outside}", **mount.where)
    plain.reaches("locked")
    loser = spawn(*IN_A_RUN, "sh", "-c", f"{inside}; flock lock true", stderr=subprocess.PIPE,
                  **mount.where)
    wait_until(lambda: waits(mount), "the run to wait")
    assert plain.finish() == 0
    assert "deadlock" in loser.communicate(timeout=60)[1] and loser.returncode == 75
    assert counter(mount) != 5


@pytest.mark.parametrize("seconds, status", [(1000, 0), (1, 75)])
def test_a_stranger_s_wait_ends_a_run_only_to_spare_it_a_timeout(mounts, seconds, status):
    mount = mounts(f"lock_timeout={seconds}")
    populate(mount, "lock", "f")
    holder = Stepper("flock", "lock", "sh", "-c", "echo locked; read _", cwd=mount.path)
    holder.reaches("locked")
    waiter = spawn(*IN_A_RUN, "sh", "-c", "echo 1 > f; flock lock true", cwd=mount.path)
    wait_until(lambda: waits(mount), "the run to wait")
    stranger = spawn("sh", "-c", "echo 2 > f", cwd=mount.path)
    wait_until(lambda: stranger.poll() is not None or
               any(wait["seconds"] > 1 for wait in waits(mount)), "a long wait")
    assert (holder.finish(), waiter.wait(60), stranger.wait(60)) == (0, status, 0)


@pytest.mark.parametrize("nested", [False, True])
def test_of_two_runs_that_keep_each_other_s_locks_the_younger_loses(mount, nested):
    around = ()
    if nested:
        view = pactfs("begin", **mount.where).stdout.strip()
        around = "env", "-C", view
    older, younger = (
        Stepper(*around, *IN_A_RUN, "sh", "-ec",
                f"flock {own} true; echo kept; read _; flock {other} true",
                **mount.where).reaches("kept")
        for own, other in (("lock", "other"), ("other", "lock")))
    older.go()
    assert (younger.finish(), older.finish()) == (75, 0)


def test_a_commit_gives_way_to_a_holder_that_waits_for_it(mount):
    holder = Stepper(*increment("lockf", "counter")[:2], "import fcntl; f = open('counter'); "
                     "fcntl.lockf(f, fcntl.LOCK_SH); print('locked', flush=True); input(); "
                     "open('other', 'w')", **mount.where).reaches("locked")
    loser = spawn(*IN_A_RUN, "sh", "-c", "echo 5 | tee counter other", **mount.where)
    wait_until(lambda: waits(mount), "the commit to wait")
    assert (holder.finish(), loser.wait(60), counter(mount)) == (0, 75, 0)


def test_a_file_that_appears_after_two_waits_is_opened(stage):
    first, second = stage.begin(), stage.begin()
    populate(first, "f")
    opening = stage.plain().waits(os.open, stage.mount / "f", os.O_RDWR | os.O_CREAT)
    making = second.waits(second.txn.lock, "f")
    first.abort()
    if not opening.done():
        result(making)
        populate(second, "f")
        second.commit()
    os.close(result(opening))


def test_a_run_that_keeps_asking_whether_a_lock_is_free_counts_as_waiting(mount):
    holder = Stepper(*IN_A_RUN, *increment("lockf", "lock"), "pausing", **mount.where)
    holder.reaches("open").go().reaches("locked")
    asker = Stepper(*IN_A_RUN, "/usr/bin/python3", "-c", '''if True:
        import fcntl, os, time
        open("counter").read()
        print("read", flush=True)
        fd = os.open("lock", os.O_RDWR)
        while fcntl.fcntl(fd, fcntl.F_GETLK, bytes(32))[0] != fcntl.F_UNLCK:
            time.sleep(0.01)''', **mount.where).reaches("read")
    assert (holder.finish(), asker.finish(), counter(mount)) == (0, 75, 1)


def sqlite(mount, *around):
    return Stepper(*around, "sqlite3", "db", stderr=subprocess.STDOUT, **mount.where)


@pytest.mark.parametrize("first", ["run", "outside"])
def test_one_of_two_gets_begin_immediate(mount, first):
    run("sqlite3", "db", "create table t(n); insert into t values (0)", **mount.where)
    inside, outside = sqlite(mount, *IN_A_RUN), sqlite(mount)
    winner, loser = (inside, outside) if first == "run" else (outside, inside)
    for each in outside, inside:
        each.go("select 'open' from t;").reaches("open")
    winner.go(".timeout 60000\nbegin immediate; select 'begun';").reaches("begun")
    assert "locked" in loser.go("begin immediate;").child.stdout.readline()
    winner.go("update t set n = n + 1; commit; select 'done';").reaches("done")
    assert winner.finish() == 0
    loser.finish()
    assert run("sqlite3", "db", "select n from t", **mount.where).stdout == "1\n"


@pytest.mark.parametrize("options", [
    ["--in", "t"], [], ["--optimistic"], ["--dry-run"], ["--read-only"],
    ["--outside", "data"], ["--in", "t", "--outside", "data"]], ids=" ".join)
def test_a_query_beside_a_wal_server_gets_the_rows_or_the_option_that_does(mount, options):
    run("mkdir", "data", **mount.where)
    run("sqlite3", "data/db", "pragma journal_mode = wal; create table t(n); "
        "insert into t values (0)", **mount.where)
    server = Stepper("sqlite3", "data/db", **mount.where)
    server.go("pragma synchronous = normal;" + "insert into t values (1);" * 9 +
              "select 'ready';").reaches("ready")
    done = pactfs("run", *options, "--", "sqlite3", "data/db", "select count(*) from t",
                  status=None, timeout=60, **mount.where)
    if {"--read-only", "--outside", "--dry-run"} & set(options):
        assert (done.returncode, done.stdout.splitlines()[0]) == (0, "10")
    else:
        assert (done.returncode, done.stdout) == (75, "")
        assert "--read-only" in done.stderr and "'data/db'" in done.stderr
    server.go("insert into t values (2); select count(*) from t;").reaches("11")
    assert server.finish() == 0
