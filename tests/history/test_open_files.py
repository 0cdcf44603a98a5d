"""Files that are removed while they are open for writing: they block nothing, and come back."""

import os
import sqlite3
import subprocess

import pytest

from harness import KIB, assert_same_tree, describe_tree, ioctl, spawn, wait_until
from history.helpers import TIMES, at, entries, listed, plain, record
from plain.support import crash, opened

SERVER = """
import sqlite3, sys
db = sqlite3.connect("data/db", isolation_level=None)
db.executescript("pragma journal_mode=wal; pragma synchronous=normal; create table t(x)")
for line in sys.stdin:
    for _ in range(int(line)):
        db.execute("insert into t values (randomblob(500))")
    print(flush=True)
"""


def start(mount, *argv):
    return spawn(*argv, cwd=mount.path, user=mount.user, stdin=subprocess.PIPE,
                 stdout=subprocess.PIPE)


def tell(child, line):
    print(line, file=child.stdin, flush=True)
    assert child.stdout.readline()


def count_rows(path):
    db = sqlite3.connect(path)
    assert db.execute("pragma integrity_check").fetchone() == ("ok",)
    return db.execute("select count(*) from t").fetchone()[0]


@pytest.mark.parametrize("removal, server_is", [
    ("rm data/db-wal", "killed"), ("rm data/db data/db-wal", "killed"), ("rm -r data", "killed"),
    ("rm -r data", "running")])
def test_a_database_comes_back_with_what_was_never_synced(mounts, user, removal, server_is):
    mount = mounts("history=all,lock_timeout=5", user=user)
    plain(mount, "mkdir data")
    server = start(mount, "/usr/bin/python3", "-c", SERVER)
    tell(server, 100)
    entries(mount)
    plain(mount, removal)
    if server_is == "killed":
        server.kill()
        server.wait()
    at(mount, "undo")
    if server_is == "running":
        tell(server, 1)
        server.communicate()
    assert mount.call(count_rows, mount / "data/db") == 100 + (server_is == "running")


@pytest.mark.parametrize("removal", ["rm f", "echo other > g; mv g f"])
@pytest.mark.parametrize("was", ["absent", "old"])
def test_it_comes_back_as_it_stood(mounts, anyone, was, removal):
    mount = mounts("history=all", user=anyone)
    plain(mount, "echo old > f" if was == "old" else "true")
    entries(mount)
    writer = start(mount, "sh", "-c", "exec 3<> f; read _; seq 9000 >&3; echo; read _; echo x >&3")
    tell(writer, "")
    plain(mount, removal)
    writer.communicate("\n")
    crash(mount)
    at(mount, "undo")
    assert plain(mount, "cat f") == "".join(f"{n}\n" for n in range(1, 9001))


def test_one_undo_takes_back_a_burst_with_open_files_in_its_middle(mounts, rng):
    mount = mounts("history=all")
    (mount / "d").mkdir()
    for name in "abcde":
        (mount / "d" / name).write_bytes(rng.randbytes(300 * KIB))
    with opened(mount / "d/b") as old, opened(mount / "d/new") as new:
        for fd in old, new:
            os.write(fd, rng.randbytes(100 * KIB))
        at(mount, "sync")
        before = describe_tree(mount.path)
        (mount / "made").write_bytes(made := rng.randbytes(300 * KIB))
        for name in "a", "b", "c", "new", "d", "e":
            (mount / "d" / name).unlink()
        (mount / "d").rmdir()
    crash(mount)
    assert os.listdir(mount.path) == ["made"] and (mount / "made").read_bytes() == made
    removal = next(entry for entry in entries(mount) if not entry["quiet"])
    assert (removal["added"], removal["deleted"]) == (1, 7)
    at(mount, "undo")
    assert_same_tree(before, mount.remount().path, TIMES)


def test_one_that_has_another_name_stays_atomic(mounts):
    mount = mounts("history=all")
    plain(mount, "echo old > f; ln f g")
    with opened(mount / "f") as fd:
        os.write(fd, b"half")
        plain(mount, "rm g")
        crash(mount)
    assert (mount / "f").read_text() == "old\n"


def test_an_undo_spares_one_that_is_still_being_written(mounts):
    mount = mounts("history=all")
    with opened(mount / "f") as fd:
        os.write(fd, b"first")
        plain(mount, "rm f")
        os.write(fd, b"second")
        assert listed(at(mount, "undo", status=75), "conflict") == {"f"}
        assert os.pread(fd, 99, 0) == b"firstsecond"


def test_one_that_has_come_back_is_open_for_writing_again(mounts):
    mount = mounts("history=all,lock_timeout=0.2")
    mount.allow_log("waited|gave up")
    with opened(mount / "f") as fd, mount.begin():
        os.write(fd, b"first")
        plain(mount, "rm f")
        at(mount, "undo")
        record(mount, "echo run > f", status=75)
    assert (mount / "f").read_text() == "first"


@pytest.mark.parametrize("written", ["before", "after"])
@pytest.mark.parametrize("beside", ["an earlier run", "an open transaction"])
@pytest.mark.parametrize("leaving", [
    "rm src/d/.swp", "touch new; mv new src/d/.swp", "mv src/d/.swp .", "mv src/d ."])
def test_one_that_has_left_a_directory_does_not_hold_it(mounts, leaving, beside, written):
    mount = mounts("lock_timeout=2")
    plain(mount, "mkdir -p src/d; touch src/f")
    with opened(mount / "src/d/.swp") as fd:
        os.fsync(fd)
        if written == "before":
            os.write(fd, b"swap")
        record(mount, "touch other") if beside == "an earlier run" else mount.begin()
        plain(mount, leaving)
        if written == "after":
            os.write(fd, b"swap")
        record(mount, "rm -rf src")
        assert not (mount / "src").exists() and os.pread(fd, 9, 0) == b"swap"


def test_a_run_that_waits_for_one_goes_on_when_it_is_removed(mount):
    plain(mount, "mkdir src")
    with opened(mount / "src/.swp") as fd:
        os.fsync(fd)
        waiting = start(mount, "pactfs", "run", "--lock", "src", "--", "rm", "-rf", "src")
        wait_until(lambda: ioctl.query(mount.path, ioctl.WAITS)["waits"])
        plain(mount, "rm src/.swp")
        assert waiting.wait(20) == 0


def test_random_bursts_with_open_files_are_undone_as_they_stood(mounts, rng):
    mount = mounts("history=all,cache_size=256K")
    for _ in range(8):
        names = [f"d{rng.randrange(3)}/{number}" for number in range(12)]
        plain(mount, "rm -rf ./*; mkdir d0 d1 d2")
        for name in names[:9]:
            (mount / name).write_bytes(rng.randbytes(rng.choice([9, 9000, 300 * KIB])))
        fds = [os.open(mount / name, os.O_RDWR | os.O_CREAT) for name in rng.sample(names, 5)]
        for fd in fds:
            os.pwrite(fd, rng.randbytes(5000), rng.randrange(20 * KIB))
        last = entries(mount)[0]["number"]
        before = describe_tree(mount.path)
        for name in rng.sample(names, 10):
            if (mount / name).exists():
                (mount / name).unlink()
        removals = entries(mount)
        for fd in fds:
            os.close(fd)
        for entry in removals:
            if entry["number"] > last and entry["deleted"]:
                at(mount, "undo", str(entry["number"]))
        assert_same_tree(before, mount.path, TIMES)


def test_the_advice_after_a_conflict_does_not_wait_for_a_writer(mounts):
    mount = mounts("lock_timeout=1h")
    plain(mount, "seq 9 > f; echo 1 > g")
    record(mount, "sed -i 1d f g")
    with opened(mount / "f") as fd:
        os.pwrite(fd, b"x", 14)
        os.fsync(fd)
        os.pwrite(fd, b"y", 14)
        said = at(mount, "undo", status=75).stderr
    assert "--partial" in said and "--merge" not in said
    assert f"(pid {os.getpid()}) has closed the file" in said
