"""File sessions: what commits when, and what a crash leaves."""

import errno
import mmap
import os

import pytest

from harness import KIB, MIB, pactfs, raises_errno, run, wait_until
from plain.support import YEAR_2020, all_durable, crash, libc, opened, permissions

NEVER = "commit_interval=3600"
REPLACE = os.O_WRONLY | os.O_TRUNC


def uncommitted(mount):
    return [session["path"] for session in mount.status()["sessions"] if session["uncommitted"]]


def fill(fd):
    with raises_errno(errno.ENOSPC):
        while True:
            os.write(fd, b"n" * 64 * KIB)


@pytest.mark.parametrize("size", [10, 3 * MIB])
def test_an_open_file_is_wholly_as_before_after_a_crash(mount, size):
    file = mount / "f"
    file.write_bytes(b"o" * size)
    os.utime(file, ns=(YEAR_2020, YEAR_2020))
    with opened(file, REPLACE) as fd:
        os.write(fd, b"n" * 2 * size)
        os.fchmod(fd, 0o600)
        os.chown(file, 7, 7)
        os.setxattr(file, "user.note", b"new")
        assert uncommitted(mount) == ["f"]
        crash(mount)
    assert file.read_bytes() == b"o" * size
    assert (permissions(file), file.stat().st_uid) == (0o644, 0)
    assert file.stat().st_mtime_ns == YEAR_2020
    assert os.listxattr(file) == []


def test_a_new_file_is_absent_until_it_is_whole(mount):
    with opened(mount / "open") as fd:
        os.write(fd, b"half")
        (mount / "closed").write_text("whole")
        assert sorted(os.listdir(mount.path)) == ["closed", "open"]
        crash(mount)
    assert os.listdir(mount.path) == ["closed"]
    assert (mount / "closed").read_text() == "whole"


def test_a_new_file_takes_its_name_before_it_commits(mount):
    (mount / "d").mkdir()
    with opened(mount / "d/f") as fd:
        os.write(fd, b"data")
        with raises_errno(errno.EEXIST):
            os.mkdir(mount / "d/f")
        with raises_errno(errno.ENOTEMPTY):
            os.rmdir(mount / "d")
        os.rename(mount / "d", mount / "moved")
    crash(mount)
    assert (mount / "moved/f").read_bytes() == b"data"


@pytest.mark.parametrize("last_closes", [False, True])
def test_writers_share_a_session_that_ends_with_the_last(mount, last_closes):
    (mount / "f").write_bytes(b"..")
    mount.sync()
    with opened(mount / "f") as last:
        with opened(mount / "f") as first:
            os.pwrite(first, b"a", 0)
            os.pwrite(last, b"b", 1)
            assert [session["writers"] for session in mount.status()["sessions"]] == [2]
        if not last_closes:
            crash(mount)
    crash(mount)
    assert (mount / "f").read_bytes() == (b"ab" if last_closes else b"..")


def test_a_reader_does_not_keep_a_session_open(mount):
    (mount / "f").write_text("old")
    with opened(mount / "f", os.O_RDONLY):
        (mount / "f").write_text("new")
        crash(mount)
    assert (mount / "f").read_text() == "new"


@pytest.mark.parametrize("sync", [os.fsync, os.fdatasync])
def test_fsync_commits_durably_and_starts_the_next_session(mounts, sync):
    mount = mounts(NEVER)
    with opened(mount / "f") as fd:
        os.write(fd, b"synced")
        sync(fd)
        assert all_durable(mount)
        os.write(fd, b" and not")
        crash(mount)
    assert (mount / "f").read_bytes() == b"synced"


def test_fsync_by_a_reader_commits_the_writers_session(mounts):
    mount = mounts(NEVER)
    with opened(mount / "f") as fd:
        os.write(fd, b"synced")
        run("sync", mount / "f")
        crash(mount, sync=False)
    assert (mount / "f").read_bytes() == b"synced"


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR], ids=["O_WRONLY", "O_RDWR"])
@pytest.mark.parametrize("flag", ["O_SYNC", "O_DSYNC"])
def test_a_synchronous_write_is_durable(mounts, access, flag):
    mount = mounts(NEVER)
    with opened(mount / "f", access | os.O_CREAT | getattr(os, flag)) as fd:
        os.write(fd, b"synced")
        assert all_durable(mount)
        crash(mount, sync=False)
    assert (mount / "f").read_bytes() == b"synced"


def test_msync_is_durable(mounts):
    mount = mounts(NEVER)
    (mount / "f").write_bytes(b"old")
    with opened(mount / "f") as fd, mmap.mmap(fd, 3) as mapping:
        mapping[:] = b"new"
        mapping.flush()
        crash(mount, sync=False)
    assert (mount / "f").read_bytes() == b"new"


def test_fsync_of_a_directory_makes_earlier_commits_durable(mounts):
    mount = mounts(NEVER)
    (mount / "d").mkdir()
    assert not all_durable(mount)
    run("sync", mount.path)
    assert all_durable(mount)
    crash(mount, sync=False)
    assert os.listdir(mount.path) == ["d"]


@pytest.mark.parametrize("publish", [os.rename, os.link])
def test_renaming_or_linking_commits_the_file_first(mount, publish):
    with opened(mount / "temporary") as fd:
        os.write(fd, b"whole")
        publish(mount / "temporary", mount / "final")
        os.write(fd, b" and later")
        crash(mount)
    assert (mount / "final").read_bytes() == b"whole"


def test_other_changes_commit_by_themselves(mount):
    for name in "moved", "removed":
        (mount / name).write_text(name)
    with opened(mount / "open"):
        os.mkdir(mount / "d")
        os.rename(mount / "moved", mount / "d/moved")
        os.unlink(mount / "removed")
        os.chmod(mount / "d/moved", 0o600)
        os.truncate(mount / "d/moved", 4)
        crash(mount)
    assert os.listdir(mount.path) == ["d"]
    assert ((mount / "d/moved").read_text(), permissions(mount / "d/moved")) == ("move", 0o600)


@pytest.mark.parametrize("options", ["", "commit_interval=0.05"])
def test_commits_become_durable_with_nobody_asking(mounts, options):
    mount = mounts(options)
    (mount / "f").write_text("data")
    wait_until(lambda: not mount.status()["sessions"] and all_durable(mount))
    crash(mount, sync=False)
    assert (mount / "f").read_text() == "data"


def test_the_sync_command_covers_a_file_that_was_just_closed(mounts):
    mount = mounts(NEVER)
    (mount / "f").write_text("data")
    pactfs("sync", mount.path)
    crash(mount, sync=False)
    assert (mount / "f").read_text() == "data"


def test_max_session_commits_a_file_that_is_held_open(mounts):
    mount = mounts("max_session=0.1")
    with opened(mount / "log") as fd:
        for line in b"one\n", b"two\n":
            os.write(fd, line)
            wait_until(lambda: not uncommitted(mount), "the session to commit")
        crash(mount)
    assert (mount / "log").read_bytes() == b"one\ntwo\n"


@pytest.mark.parametrize("how", ["O_TRUNC", "ftruncate"])
def test_a_failed_replacement_is_rolled_back(mounts, how):
    mount = mounts(max_size="8M")
    old = b"o" * 100_000
    (mount / "precious").write_bytes(old)
    with opened(mount / "precious", os.O_RDONLY) as reader:
        with opened(mount / "precious", REPLACE if how == "O_TRUNC" else os.O_RDWR) as fd:
            if how == "ftruncate":
                os.ftruncate(fd, 0)
            fill(fd)
            assert os.pread(reader, 3, 0) == b"nnn"
        mount.wait_for_log("precious.*rolled back|rolled back.*precious")
        wait_until(lambda: os.pread(reader, MIB, 0) == old, "the reader to see the old file")
    assert mount.counter("rollbacks") == 1
    mount.remount()
    assert (mount / "precious").read_bytes() == old


def test_a_replacement_whose_last_write_worked_is_kept(mounts):
    mount = mounts(max_size="8M")
    (mount / "f").write_text("old")
    with opened(mount / "f", REPLACE) as fd:
        fill(fd)
        os.ftruncate(fd, 0)
        os.pwrite(fd, b"smaller", 0)
    mount.remount()
    assert (mount / "f").read_text() == "smaller"


def test_a_failed_append_keeps_what_was_accepted(mounts):
    mount = mounts(max_size="8M")
    (mount / "f").write_text("old")
    with opened(mount / "f", os.O_WRONLY | os.O_APPEND) as fd:
        fill(fd)
        accepted = os.lseek(fd, 0, os.SEEK_CUR)
    mount.remount()
    assert accepted > MIB
    assert (mount / "f").read_bytes() == b"old".ljust(accepted, b"n")


def test_transactions_and_snapshots_never_see_an_open_session(mount):
    (mount / "f").write_text("old")
    mount.sync()
    with opened(mount / "f", REPLACE) as fd, opened(mount / "new"):
        os.write(fd, b"half")
        pactfs("snapshot", "create", mount.path, "s")
        with mount.begin(read_only=True) as transaction:
            for view in transaction.path, mount / ".pactfs/snap/s":
                assert os.listdir(view) == ["f"]
                assert (view / "f").read_text() == "old"


def test_a_transaction_begun_after_close_holds_the_file(mount):
    for number in range(200):
        (mount / "f").write_text(str(number))
        with mount.begin(read_only=True) as transaction:
            assert (transaction / "f").read_text() == str(number)


def test_unmounting_straight_after_close_loses_nothing(mounts):
    """The kernel sends RELEASE in the background, and drops it if the mount goes first."""
    mount = mounts(NEVER)
    for number in range(10):
        fds = [os.open(mount / f"f{n}", os.O_CREAT | REPLACE) for n in range(100)]
        for fd in fds:
            os.write(fd, b"%d" % number)
        for fd in fds:
            os.close(fd)
        assert libc.umount(os.fsencode(mount.path)) == 0
        mount.wait()
        mount.start()
        assert {(mount / f"f{n}").read_text() for n in range(100)} == {str(number)}


def test_umount_8_straight_after_a_write(mounts):
    mount = mounts(NEVER)
    run("sh", "-c", 'echo data > "$0/f"; exec umount "$0"', mount.path)
    mount.wait()
    assert (mount.start() / "f").read_text() == "data\n"


def test_terminating_the_daemon_keeps_commits_and_no_half_written_file(mounts):
    mount = mounts(NEVER + ",stop_timeout=0")
    (mount / "closed").write_text("whole")
    (mount / "open").write_text("old")
    wait_until(lambda: not mount.status()["sessions"])
    with opened(mount / "open", REPLACE) as fd:
        os.write(fd, b"half")
        mount.allow_log("open")
        mount.daemon.terminate()
        mount.wait()
    mount.start()
    assert [(mount / name).read_text() for name in ("closed", "open")] == ["whole", "old"]
