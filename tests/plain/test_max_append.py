"""max_append commits a file that is only appended to, and no other."""

import os
import subprocess
import threading

import pytest

from harness import KIB, spawn, wait_until
from history.helpers import plain
from plain.support import KEEP_SIZE, PUNCH_HOLE, all_durable, crash, fallocate, opened

APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND


def uncommitted(mount):
    return {session["path"] for session in mount.status()["sessions"] if session["uncommitted"]}


def outlast_the_limit(mount):
    """Returns once a log that was begun after all other work has committed."""
    with opened(mount / "clock", APPEND) as fd:
        os.write(fd, b"tick")
        wait_until(lambda: "clock" not in uncommitted(mount), "the log to commit")


def test_a_restarted_server_finds_its_lines_in_the_log_by_default(mounts, anyone):
    mount = mounts(user=anyone)
    server = spawn("sh", "-c", "exec 3>> log; echo first >&3; echo; exec sleep 100", user=anyone,
                   cwd=mount.path, stdout=subprocess.PIPE)
    server.stdout.readline()
    wait_until(lambda: not uncommitted(mount) and all_durable(mount), "the log to commit", 15)
    crash(mount, sync=False)
    assert plain(mount, "echo second >> log; cat log") == "first\nsecond\n"
    assert mount.status()["rescued"]["files"] == 0


@pytest.mark.parametrize("stop", [crash, lambda mount: mount.stop("--force") or mount.start()],
                         ids=["sync and kill", "force"])
def test_a_sync_or_a_stop_commits_the_youngest_lines(mounts, stop):
    mount = mounts("max_append=1h")
    with opened(mount / "log", APPEND) as fd:
        os.write(fd, b"line")
        stop(mount)
    assert ((mount / "log").read_text(), mount.status()["rescued"]["files"]) == ("line", 0)


def test_a_log_that_is_still_empty_commits_too(mounts):
    mount = mounts("max_append=50ms")
    with opened(mount / "log", APPEND):
        wait_until(lambda: not uncommitted(mount), "the log to commit")
        assert plain(mount, "pactfs run --dry-run -- rm log") == "D\tlog\n"


def test_it_can_be_turned_off(mounts):
    mount = mounts("max_append=0,save_interval=50ms")
    with opened(mount / "log", APPEND) as fd:
        os.write(fd, b"line")
        wait_until(lambda: mount.status()["sessions"][0]["saved"], "the save")
        crash(mount)
    assert not (mount / "log").exists()


def test_a_log_commits_again_and_again(mounts):
    mount = mounts("max_append=50ms")
    with opened(mount / "log", APPEND | os.O_TRUNC) as fd:
        os.fchmod(fd, 0o600)
        for line in b"one\n", b"two\n":
            os.write(fd, line)
            wait_until(lambda: not uncommitted(mount), "the log to commit")
        crash(mount)
    assert (mount / "log").read_text() == "one\ntwo\n"
    assert mount.status()["rescued"]["files"] == 0


@pytest.mark.parametrize("other", ["write at the end", "overwrite", "cut", "extend", "punch"])
def test_any_other_change_keeps_the_file_atomic_until_it_commits(mounts, other):
    mount = mounts("max_append=50ms")
    (mount / "f").write_text("old")
    with opened(mount / "f", APPEND) as log, opened(mount / "f") as fd:
        {"write at the end": lambda: os.pwrite(fd, b"x", 3),
         "overwrite": lambda: os.pwrite(fd, b"x", 0),
         "cut": lambda: os.ftruncate(fd, 0),
         "extend": lambda: os.ftruncate(fd, 9),
         "punch": lambda: fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 1)}[other]()
        os.write(log, b"line")
        outlast_the_limit(mount)
        assert uncommitted(mount) == {"f"}
        os.fsync(fd)
        os.write(log, b"line")
        wait_until(lambda: not uncommitted(mount), "the log to commit")


@pytest.mark.parametrize("access, size", [(os.O_RDWR, 5001), (os.O_WRONLY, 1100 * KIB + 1)])
def test_a_write_that_the_kernel_splits_commits_whole(mounts, access, size):
    mount = mounts("max_append=1ms")
    record = b"r" * size
    sizes = set()
    with opened(mount / "log", access | os.O_CREAT | os.O_APPEND) as fd:
        os.fsync(fd)

        def write():
            for _ in range(min(4000, 100_000 * KIB // size)):
                os.write(fd, record)

        writer = threading.Thread(target=write)
        writer.start()
        while writer.is_alive():
            with mount.begin(read_only=True) as reader:
                sizes.add((reader / "log").stat().st_size)
    assert len(sizes) > 1 and {found % size for found in sizes} == {0}
