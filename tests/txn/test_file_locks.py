"""flock(2) and fcntl(2) locks between the plain mount and transactions."""

import contextlib
import errno
import fcntl
import os
import sqlite3
import struct
import subprocess

import pytest

from harness import ioctl, pactfs, raises_errno, run, spawn, wait_until
from txn.stage import opened, populate, read, result, write

FLOCK = struct.Struct("hhqqi4x")


def try_flock(fd, exclusive):
    try:
        fcntl.flock(fd, fcntl.LOCK_NB | (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH))
    except BlockingIOError:
        return False
    return True


def try_range(fd, exclusive, start=10, length=10):
    """By the descriptor, so that one process can be both parties."""
    kind = fcntl.F_WRLCK if exclusive else fcntl.F_RDLCK
    try:
        fcntl.fcntl(fd, fcntl.F_OFD_SETLK, FLOCK.pack(kind, 0, start, length, 0))
    except BlockingIOError:
        return False
    return True


def waits(mount):
    return ioctl.query(mount.path, ioctl.WAITS)["waits"]


@pytest.mark.parametrize("lock", [try_flock, try_range])
@pytest.mark.parametrize("first, second", [("plain", "view"), ("view", "plain"), ("view", "other"),
                                           ("plain", "plain"), ("view", "view")])
@pytest.mark.parametrize("held, wanted", [(True, False), (False, True), (False, False)])
def test_a_lock_holds_in_every_view(mount, lock, first, second, held, wanted):
    populate(mount, "f")
    tops = {"plain": mount, "view": mount.begin(yielding=True), "other": mount.begin()}
    holder = os.open(tops[first] / "f", os.O_RDWR)
    assert lock(holder, held)
    with opened(tops[second] / "f", os.O_RDWR) as fd:
        assert lock(fd, wanted) == (not held and not wanted)
        assert try_range(fd, True, 0, 10) and try_range(fd, True, 20, 0)
        os.close(holder)
        wait_until(lambda: lock(fd, True), "the lock to be free")


@pytest.mark.quick
def test_a_range_that_is_locked_later_shows_too(mount):
    populate(mount, "f")
    with opened(mount / "f", os.O_RDWR) as outer, opened(mount.begin() / "f", os.O_RDWR) as inner:
        assert try_range(outer, True, 100, 5)
        probe = FLOCK.pack(fcntl.F_RDLCK, 0, 0, 0, 0)
        wait_until(lambda: FLOCK.unpack(fcntl.fcntl(inner, fcntl.F_OFD_GETLK, probe))[:4] ==
                   (fcntl.F_WRLCK, 0, 100, 5), "the lock to show")


@pytest.mark.parametrize("lock", [try_flock, try_range])
def test_readers_of_old_versions_have_locks_of_their_own(mount, lock):
    populate(mount, "f")
    pactfs("snapshot", "create", mount.path, "s")
    with opened(mount / "f", os.O_RDWR) as fd:
        assert lock(fd, True)
        for top in mount.begin(read_only=True), mount / ".pactfs/snap/s":
            with opened(top / "f") as old:
                assert lock(old, False)


def test_flock_1_between_a_run_and_the_outside(mounts, scheduler, anyone):
    mount = mounts(f"scheduler={scheduler}", user=anyone)
    where = {"cwd": mount.path, "user": anyone}
    run("touch", "lock", **where)
    holder = spawn("flock", "lock", "sh", "-c", "echo; read _", stdin=subprocess.PIPE,
                   stdout=subprocess.PIPE, **where)
    holder.stdout.readline()
    pactfs("run", ".", "--", "flock", "-n", "lock", "true", status=1, **where)
    pactfs("run", ".", "--", "flock", "-w", "0.1", "lock", "true", status=1, **where)
    waiter = spawn("pactfs", "run", ".", "--", "flock", "lock", "true", stderr=subprocess.PIPE,
                   **where)
    assert f"flock (pid {holder.pid}), which is using 'lock'" in waiter.stderr.readline()
    holder.communicate("\n")
    assert waiter.wait() == 0


@pytest.mark.parametrize("locks_inside", [False, True])
def test_a_commit_heeds_flock_if_the_transaction_did(stage, locks_inside):
    mount = stage.mount
    populate(mount, "f")
    txn = stage.begin()
    with opened(txn / "f") as fd:
        assert not locks_inside or try_flock(fd, True)
        write(txn / "f", 1)
    with opened(mount / "f") as fd:
        assert try_flock(fd, False)
        committing = txn.thread.submit(txn.txn.commit)
        wait_until(lambda: committing.done() or waits(mount), "the commit to end or wait")
        assert committing.done() != locks_inside and read(mount / "f") == (not locks_inside)
    result(committing)


def test_a_program_does_not_wait_for_its_own_lock(mount):
    populate(mount, "f")
    with opened(mount / "f") as fd, mount.begin() as txn:
        fcntl.lockf(fd, fcntl.LOCK_SH)
        write(txn / "f", 1)
        txn.commit()
    assert read(mount / "f") == 1


@pytest.mark.parametrize("mode, flags, is_heeded", [
    (0o644, os.O_WRONLY, False), (0o644, os.O_RDWR, True), (0o666, os.O_WRONLY, True)])
def test_a_user_who_may_only_read_holds_up_only_those_who_lock(mounts, user, mode, flags,
                                                               is_heeded):
    mount = mounts("allow_other")
    populate(mount, "f")
    os.chmod(mount / "f", mode)
    reader = spawn("/usr/bin/python3", "-c", "import fcntl; f = open('f'); "
                   "fcntl.lockf(f, fcntl.LOCK_SH); print(flush=True); input()", cwd=mount.path,
                   user=user, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    reader.stdout.readline()
    txn = mount.begin()
    with opened(txn / "f", flags) as fd:
        os.write(fd, b"1")
    commit = spawn("pactfs", "commit", txn.path)
    wait_until(lambda: commit.poll() is not None or waits(mount), "the commit to end or wait")
    assert (commit.poll() is None) == is_heeded
    reader.communicate("\n")
    assert commit.wait() == 0


TRANSFER = "begin; update t set n = n - 50 where rowid = 1; " \
           "update t set n = n + 50 where rowid = 2000; commit"


def open_accounts(mount):
    run("sqlite3", mount / "db", "create table t(n, padding); insert into t "
        "select 100, zeroblob(1000) from generate_series(1, 2000)")
    return contextlib.closing(sqlite3.connect(f"file:{mount / 'db'}?mode=ro", uri=True))


@pytest.mark.parametrize("begins", ["before the update", "after it"])
def test_a_query_outside_gets_the_right_sum(mounts, scheduler, begins):
    mount = mounts(f"scheduler={scheduler},lock_timeout=1000")
    with open_accounts(mount) as db:
        view = pactfs("begin", mount.path).stdout.strip()
        if begins == "after it":
            run("sqlite3", f"{view}/db", TRANSFER)
        rows = db.execute("select n from t")
        half = [n for n, in rows.fetchmany(1000)]
        if begins != "after it":
            assert "locked" in run("sqlite3", f"{view}/db", TRANSFER, status=5).stderr
        commit = spawn("pactfs", "commit", view)
        wait_until(lambda: commit.poll() is not None or waits(mount), "the commit to end or wait")
        assert sum(half) + sum(n for n, in rows) == 200_000
        assert commit.wait() == 0
        assert db.execute("select min(n), sum(n) from t").fetchone() == \
            (50 if begins == "after it" else 100, 200_000)


def test_a_commit_gives_up_on_a_query_that_does_not_end(mounts):
    mount = mounts("lock_timeout=0.5")
    with open_accounts(mount) as db:
        view = pactfs("begin", mount.path).stdout.strip()
        run("sqlite3", f"{view}/db", TRANSFER)
        rows = db.execute("select n from t")
        assert "'db'" in pactfs("commit", view, status=75).stderr
        assert {n for n, in rows} == {100}


def test_record_locks_on_the_plain_mount_cost_no_request(mount):
    populate(mount, "f")
    with opened(mount / "f", os.O_RDWR) as fd, mount.begin():
        before = mount.counter("requests")
        assert all(try_range(fd, bool(number % 2)) for number in range(1000))
        assert mount.counter("requests") - before < 50


def test_a_flock_that_waits_ends_with_the_daemon(mount):
    populate(mount, "f")
    with opened(mount / "f") as fd:
        assert try_flock(fd, True)
        txn = mount.begin()
        waiter = spawn("flock", txn / "f", "true", stderr=subprocess.DEVNULL)
        wait_until(lambda: waits(mount), "flock to wait")
        mount.stop("--force")
        assert waiter.wait() != 0
        with raises_errno(errno.ENOTCONN):
            fcntl.flock(fd, fcntl.LOCK_UN)
