"""Callers whom the daemon cannot look into, or cannot see at all."""

import concurrent.futures
import contextlib
import ctypes
import os
import shutil
import subprocess
import time

import pytest

from harness import run, spawn, wait_until
from txn.counters import Stepper
from txn.stage import PAGE, opened, populate, read, waiters, write
from txn.test_caches import move_aside, racing, rounds
from txn.test_file_locks import waits

PR_SET_DUMPABLE = 4


def untraceable(mount, function):
    """Calls it as the mount's user, with /proc/PID/syscall closed to the daemon, as under Yama."""
    def call():
        assert ctypes.CDLL(None).prctl(PR_SET_DUMPABLE, 0, 0, 0, 0) == 0
        function()

    mount.user.call(call)


@pytest.fixture
def mounts_apart(mounts, workdir, monkeypatch):
    """Makes a mount whose daemon is in a pid namespace, so that the test's requests have pid 0."""
    def make(options):
        mount = mounts(options, start=False)
        (workdir / "bin").mkdir()
        (workdir / "bin/pactfs").write_text(
            f'#!/bin/sh\nexec unshare --pid --kill-child {shutil.which("pactfs")} "$@"\n')
        (workdir / "bin/pactfs").chmod(0o755)
        with monkeypatch.context() as patch:
            patch.setenv("PATH", str(workdir / "bin"), prepend=os.pathsep)
            made.append(mount.start())
        return mount

    made = []
    yield make
    for mount in made:
        run("umount", "-il", mount.path)
        mount.wait()


def relink_and_empty(top, number):
    old = (top / "site").resolve()
    populate(top, f"releases/{number}/sub/index", value=number)
    (old / "sub/index").unlink()
    (top / "site").unlink()
    (top / "site").symlink_to(f"releases/{number}")


@pytest.mark.quick
@pytest.mark.parametrize("deploy", [move_aside, relink_and_empty])
def test_a_path_that_every_version_has_is_there_for_an_untraceable_caller(mounts, user, deploy):
    mount = mounts(user=user)

    def race():
        populate(mount, "first/sub/index")
        if deploy is move_aside:
            os.rename(mount / "first", mount / "site")
        else:
            os.symlink("first", mount / "site")
        index = mount / "site/sub/index"
        with racing(lambda: read(index), lambda: os.stat(index)):
            for number in rounds(300):
                with mount.begin() as txn:
                    deploy(txn, number)

    untraceable(mount, race)


@pytest.mark.quick
def test_names_that_a_deployment_removed_can_be_made_at_once(mount):
    names = "directory", "link", "symlink", "fifo", "file"
    populate(mount, "spare", *(f"blue/{name}" for name in names))
    (mount / "site").symlink_to("blue")
    with mount.begin() as txn:
        for name in names:
            os.unlink(txn / "blue" / name)
        os.unlink(txn / "site")
    os.mkdir(mount / "blue/directory")
    os.link(mount / "spare", mount / "blue/link")
    os.symlink("spare", mount / "blue/symlink")
    os.mkfifo(mount / "blue/fifo")
    assert not (mount / "blue/file").exists()
    populate(mount, "blue/file")
    assert sorted(os.listdir(mount / "blue")) == sorted(names)


@pytest.mark.quick
def test_the_lookup_of_an_untraceable_rename_waits_without_the_mutex(mounts, user):
    mount = mounts("lock_timeout=1000", user=user)

    def rename_both():
        populate(mount, "a/f", "b/", "c/g", "d/")
        first, second = mount.begin(), mount.begin()
        populate(first, "a/f", value=1)
        os.mkdir(first / "c/new")
        with concurrent.futures.ThreadPoolExecutor() as threads:
            making = threads.submit(os.mkdir, (third := mount.begin()) / "c/new")
            wait_until(lambda: waiters(mount) == {third.id}, "mkdir to wait")
            moving = threads.submit(os.rename, second / "a/f", second / "b/f")
            wait_until(lambda: second.id in waiters(mount), "the rename to wait")
            os.rename(first / "c/g", first / "d/g")
            os.rmdir(first / "c/new")
            first.commit()
            assert making.result() is None and moving.result() is None
        second.commit()
        assert read(mount / "b/f") == 1

    untraceable(mount, rename_both)


def test_reading_ahead_of_a_busy_program_holds_up_nobody(mounts):
    mount = mounts("lock_timeout=1000")
    populate(mount, "f", "other", pages=64)
    holder, reader = mount.begin(), mount.begin()
    for page in range(32, 64):
        write(holder / "f", 1, page)
    spawn("/usr/bin/python3", "-c", f"""if True:
        import os
        fd = os.open("f", os.O_RDONLY)
        for page in range(32, 64, 2):
            os.posix_fadvise(fd, page * {PAGE}, {PAGE}, os.POSIX_FADV_WILLNEED)
        while True:
            pass""", cwd=reader.path)
    wait_until(lambda: waits(mount), "the reads to wait")
    longest, seconds = 0, 0
    while seconds < 1.2:
        began = time.monotonic()
        seconds = min(wait["seconds"] for wait in waits(mount))
        read(mount / "other")
        longest = max(longest, time.monotonic() - began)
    assert longest < 1


def test_a_commit_does_not_take_an_unknown_holder_for_itself(mounts_apart):
    mount = mounts_apart("lock_timeout=1000")
    populate(mount, "f")
    holder = Stepper("/usr/bin/python3", "-c", "import fcntl; f = open('f'); "
                     "fcntl.lockf(f, fcntl.LOCK_SH); print('locked', flush=True); input()",
                     cwd=mount.path).reaches("locked")
    with contextlib.closing(mount.begin()) as txn:
        write(txn / "f", 1)
        commit = spawn("pactfs", "commit", txn.path)
        wait_until(lambda: commit.poll() is not None or waits(mount), "the commit to end or wait")
        assert read(mount / "f") == 0
        assert (holder.finish(), commit.wait(60), read(mount / "f")) == (0, 0, 1)


def test_unknown_callers_get_out_of_a_deadlock(mounts_apart):
    mount = mounts_apart("lock_timeout=1000")
    populate(mount, "lock", "f")
    plain = Stepper("flock", "lock", "sh", "-c", "echo locked; read _; echo 1 > f", cwd=mount.path)
    plain.reaches("locked")
    loser = spawn("pactfs", "run", "--", "sh", "-c", "echo 2 > f; flock lock true", cwd=mount.path)
    wait_until(lambda: waits(mount), "the run to wait")
    assert (plain.finish(), loser.wait(60), read(mount / "f")) == (0, 75, 1)


def test_strict_sessions_keep_unknown_callers_apart(mounts_apart):
    mount = mounts_apart("sessions=strict")
    with opened(mount / "f", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, b"half")
        reader = spawn("cat", mount / "f", stdout=subprocess.PIPE)
        wait_until(lambda: reader.poll() is not None or waiters(mount), "cat to end or wait")
        os.write(fd, b" and half")
    assert reader.communicate()[0] == "half and half"


@pytest.mark.quick
def test_a_strict_writer_may_start_a_program(mounts):
    """Asking /proc whether it was killed would wait for its execve(2), which waits for close."""
    mount = mounts("sessions=strict")
    run("/usr/bin/python3", "-c", "import os; os.write(os.open('f', os.O_WRONLY | os.O_CREAT), "
        "b'whole'); os.execv('/bin/true', ['true'])", cwd=mount.path, timeout=60)
    assert (mount / "f").read_text() == "whole"


def test_an_unknown_former_owner_is_not_taken_to_have_capabilities(mounts_apart, user):
    mount = mounts_apart("allow_other,lock_timeout=1000")
    populate(mount, "f")
    user.own(mount / "f")
    with mount.begin() as txn:
        os.chown(txn / "f", 0, 0)
        chmod = spawn("chmod", "4777", mount / "f", user=user, stderr=subprocess.DEVNULL)
        wait_until(lambda: waiters(mount), "chmod to wait")
    assert chmod.wait(60) == 1 and (mount / "f").stat().st_mode & 0o7777 == 0o644


def test_an_unknown_caller_does_not_escape_what_is_denied_to_its_group(mounts_apart, user,
                                                                       other_user):
    mount = mounts_apart("allow_other")
    mount.path.chmod(0o777)
    populate(mount, "d/")
    os.chown(mount / "d", 0, other_user.gid)
    (mount / "d").chmod(0o777)
    member = "setpriv", f"--reuid={user.uid}", f"--regid={user.gid}", f"--groups={other_user.gid}"
    run(*member, "pactfs", "run", "--in", "t", "--", "touch", "d/f", cwd=mount.path)
    (mount / "d").chmod(0o757)
    run(*member, "pactfs", "commit", "t", "--force", cwd=mount.path, status=None)
    assert os.listdir(mount / "d") == []
