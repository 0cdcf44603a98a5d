"""flock(2) and fcntl(2) locks between the plain mount and transactions."""

import contextlib
import errno
import fcntl
import os
import sqlite3
import struct
import subprocess
import time
from pathlib import Path

import pytest

from harness import ioctl, pactfs, raises_errno, run, spawn, wait_until
from txn.stage import opened, pad, populate, read, write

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
        if first == "view" != second:
            assert not lock(fd, True)
            tops[first].commit()
        assert lock(fd, True)


@pytest.mark.quick
def test_a_range_that_is_locked_later_shows_too(mount):
    populate(mount, "f")
    with opened(mount / "f", os.O_RDWR) as outer, opened(mount.begin() / "f", os.O_RDWR) as inner:
        assert try_range(outer, True, 100, 5)
        probe = FLOCK.pack(fcntl.F_RDLCK, 0, 0, 0, 0)
        assert FLOCK.unpack(fcntl.fcntl(inner, fcntl.F_OFD_GETLK, probe))[:4] == \
            (fcntl.F_WRLCK, 0, 100, 5)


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


@pytest.mark.parametrize("lock", [try_flock, try_range])
@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_a_transaction_keeps_a_lock_against_the_outside_only(mount, lock, ending):
    populate(mount, "f")
    txn = mount.begin()
    for _ in range(2):
        with opened(txn / "f", os.O_RDWR) as fd:
            assert lock(fd, True)
    with opened(mount / "f", os.O_RDWR) as fd:
        assert not lock(fd, False)
        getattr(txn, ending)()
        assert lock(fd, True)


def is_free(top, lock=try_flock):
    with opened(top / "f", os.O_RDWR) as fd:
        return lock(fd, True)


@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_an_inner_transaction_leaves_its_locks_to_the_outer_if_it_commits(mount, ending):
    populate(mount, "f")
    outer = mount.begin()
    inner, sibling = (Path(pactfs("begin", cwd=outer.path).stdout.strip()) for _ in range(2))
    assert is_free(inner)
    assert not any(is_free(top) for top in (mount, outer, sibling))
    pactfs(ending, inner)
    assert is_free(mount) == (ending == "abort")
    assert is_free(sibling)
    pactfs("abort", sibling)
    outer.commit()
    assert is_free(mount)


def test_a_named_transaction_blocks_nobody_but_its_commit_needs_its_locks(mount):
    populate(mount, "f", "counter")
    step = "pactfs", "run", "--in", "t", "--", "flock", "-n", "f", "sh", "-c", "echo 1 > counter"
    run(*step, cwd=mount.path)
    with opened(mount / "f") as fd:
        assert try_flock(fd, True)
        run(*step, cwd=mount.path, status=1)
        assert is_free(mount / ".pactfs/txn/t")
        commit = spawn("pactfs", "commit", "t", cwd=mount.path)
        wait_until(lambda: waits(mount), "the commit to wait")
        assert read(mount / "counter") == 0
    assert commit.wait() == 0 and read(mount / "counter") == 1


def test_a_view_that_is_used_again_has_none_of_the_old_locks(mount):
    populate(mount, "f")
    pad(mount)
    for _ in range(3):
        pactfs("run", "--", "sh", "-c", "ls -l pad; flock -n f true", cwd=mount.path)
        assert is_free(mount)
    assert mount.counter("warm_starts")


def test_ranges_split_and_merge_as_on_the_host(mount, workdir, rng):
    def attempt(fd, command, request):
        try:
            return FLOCK.unpack(fcntl.fcntl(fd, command, request))
        except BlockingIOError:
            return None

    tops = workdir, mount.path, mount.begin().path
    with contextlib.ExitStack() as stack:
        fds = [[stack.enter_context(opened(top / f"f{number}", os.O_RDWR | os.O_CREAT))
                for _ in range(3)] for number, top in enumerate(tops)]
        for _ in range(1500):
            who, kind = rng.randrange(3), rng.choice([fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK])
            request = FLOCK.pack(kind, 0, rng.randrange(30), rng.randrange(8), 0)
            assert len({attempt(each[who], fcntl.F_OFD_SETLK, request) for each in fds}) == 1
            probe = FLOCK.pack(fcntl.F_RDLCK, 0, rng.randrange(40), 1, 0)
            assert len({attempt(each[who], fcntl.F_OFD_GETLK, probe)[:4] for each in fds}) == 1


def python(script, *argv, **options):
    return spawn("/usr/bin/python3", "-c", "import fcntl, os, sys\n" + script, *argv,
                 stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)


@pytest.mark.parametrize("closing", [
    "os.close(os.open('f', os.O_RDONLY))", "os.close(os.dup(fd))",
    "os.fork() and os._exit(0)"
], ids=["another descriptor", "a copy", "exit"])
def test_any_close_ends_the_locks_of_a_process_but_not_a_child_s(mount, closing):
    populate(mount, "f")
    holder = python("fd = os.open('f', os.O_WRONLY); fcntl.lockf(fd, fcntl.LOCK_EX)\n"
                    "os.system('true'); print(flush=True); input()\n"
                    f"{closing}\nprint(flush=True); input()", cwd=mount.path)
    holder.stdout.readline()
    with opened(mount / "f") as fd:
        probe = FLOCK.pack(fcntl.F_RDLCK, 0, 0, 0, 0)
        assert FLOCK.unpack(fcntl.fcntl(fd, fcntl.F_GETLK, probe))[4] == holder.pid
    print(file=holder.stdin, flush=True)
    holder.stdout.readline()
    wait_until(lambda: is_free(mount, try_range), "the lock to go")
    holder.communicate("\n")


def test_processes_that_wait_for_each_other_get_edeadlk(mount):
    populate(mount, "f")
    script = "fd = os.open('f', os.O_RDWR); mine = int(sys.argv[1])\n" \
             "fcntl.lockf(fd, fcntl.LOCK_EX, 1, mine); print(flush=True); input()\n" \
             "try: fcntl.lockf(fd, fcntl.LOCK_EX, 1, 1 - mine)\n" \
             "except OSError as error: sys.exit(error.errno)"
    both = [python(script, mine, cwd=mount.path) for mine in range(2)]
    for each in both:
        each.stdout.readline()
    for each in both:
        print(file=each.stdin, flush=True)
    assert sorted(each.wait(60) for each in both) == [0, errno.EDEADLK]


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


def open_accounts(mount, mode=0o644):
    run("sqlite3", mount / "db", "create table t(n, padding); insert into t "
        "select 100, zeroblob(1000) from generate_series(1, 2000)")
    os.chmod(mount / "db", mode)
    return contextlib.closing(sqlite3.connect(f"file:{mount / 'db'}?mode=ro", uri=True))


@pytest.mark.parametrize("begins", ["before the update", "after it"])
def test_a_query_outside_gets_the_right_sum(mounts, scheduler, begins):
    mount = mounts(f"scheduler={scheduler},lock_timeout=1000")
    with open_accounts(mount) as db:
        view = pactfs("begin", mount.path).stdout.strip()
        if begins == "after it":
            run("sqlite3", f"file:{view}/db?nolock=1", TRANSFER)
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
        run("sqlite3", f"file:{view}/db?nolock=1", TRANSFER)
        rows = db.execute("select n from t")
        assert "'db'" in pactfs("commit", view, status=75).stderr
        assert {n for n, in rows} == {100}


@pytest.mark.parametrize("uri", ["db", "file:db?nolock=1"], ids=["locking", "not locking"])
def test_no_query_of_an_executable_database_sees_half_a_transfer(mount, uri):
    with open_accounts(mount, 0o755) as db:
        runs = spawn("sh", "-ec", 'for _ in $(seq 25); do pactfs run --retry 100 -- '
                     'sqlite3 -cmd ".timeout 60000" "$0" "$1"; done', uri, TRANSFER, cwd=mount.path)
        db.execute("pragma busy_timeout = 60000")
        db.execute("pragma cache_size = 0")
        while runs.poll() is None:
            assert db.execute("select sum(n) from t").fetchone() == (200_000,)
            time.sleep(0.002)  # SQLite's writers need a gap
        assert runs.returncode == 0
        assert db.execute("select min(n) from t").fetchone() == (100 - 25 * 50,)


def test_reading_a_file_that_nobody_locks_costs_no_request_at_close(mount):
    populate(mount, "f")
    read(mount / "f")
    before = mount.counter("requests")
    for _ in range(500):
        read(mount / "f")
    assert mount.counter("requests") - before < 500 * 2.5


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
