"""What programs take for granted: nameless files, inode counts, file handles and birth times."""

import ctypes
import errno
import os
import struct
import time

import pytest

from harness import MIB, pactfs, raises_errno, run, spawn, wait_until
from history.helpers import at, entries
from plain.support import (AT_FDCWD, acl, birth_of, checked, crash, kernel_asks_for_births, libc,
                           opened, permissions)
from snapshots.helpers import backup, save, snapshot

NAMELESS = os.O_TMPFILE | os.O_RDWR
FOLLOW = 0x400


def give_name(fd, path):
    checked(libc.linkat(AT_FDCWD, b"/proc/self/fd/%d" % fd, AT_FDCWD, os.fsencode(path), FOLLOW))


def inodes_used(mount):
    usage = os.statvfs(mount.path)
    return usage.f_files - usage.f_ffree


@pytest.mark.quick
def test_a_nameless_file_gets_a_name(site):
    with opened(site.path, NAMELESS, 0o666) as fd:
        os.write(fd, b"x" * 10_000)
        assert os.fstat(fd).st_nlink == 0 and os.listdir(site.path) == []
        (site / "taken").touch()
        with raises_errno(errno.EEXIST):
            give_name(fd, site / "taken")
        give_name(fd, site / "f")
        give_name(fd, site / "g")
        os.write(fd, b"more")
    site.remount()
    assert (site / "f").read_bytes() == b"x" * 10_000 + b"more"
    assert os.stat(site / "g").st_nlink == 2 and permissions(site / "f") == 0o644


def test_a_nameless_file_is_whole_or_absent_after_a_crash(mount):
    used = inodes_used(mount)
    with opened(mount.path, NAMELESS) as named, opened(mount.path, NAMELESS) as nameless:
        for fd in named, nameless:
            os.write(fd, b"x" * MIB)
        give_name(named, mount / "f")
        os.fsync(nameless)
        crash(mount)
    assert os.listdir(mount.path) == ["f"] and (mount / "f").read_bytes() == b"x" * MIB
    assert inodes_used(mount) == used + 1 and mount.status()["rescued"]["files"] == 0


def test_one_that_is_never_named_leaves_nothing(sites):
    site = sites("history=all")
    used = inodes_used(site.mount)
    with opened(site.path, NAMELESS | os.O_EXCL) as fd, raises_errno(errno.ENOENT):
        os.write(fd, b"x" * MIB)
        give_name(fd, site / "f")
    site.commit()
    wait_until(lambda: inodes_used(site.mount) == used, "the file to go")
    assert entries(site.mount) == []


def test_it_can_be_named_only_once_from_nothing(site):
    with opened(site.path, NAMELESS) as fd:
        give_name(fd, site / "f")
        os.unlink(site / "f")
        with raises_errno(errno.ENOENT):
            give_name(fd, site / "g")


def test_it_inherits_from_its_directory_and_needs_permission_there(shared_site, user):
    home = shared_site / "d"
    home.mkdir()
    os.chown(home, 0, 77)
    os.setxattr(home, "system.posix_acl_default", acl(6, 4, 0, 6, [(9, 6)]))
    home.chmod(0o2755)
    with raises_errno(errno.EACCES):
        user.call(os.open, home, NAMELESS)
    with opened(home, NAMELESS, 0o666) as fd:
        assert (os.fstat(fd).st_gid, os.fstat(fd).st_mode & 0o777) == (77, 0o660)
        assert os.listxattr(fd) == ["system.posix_acl_access"]
    with raises_errno(errno.EPERM):
        os.open(shared_site.mount / ".pactfs", NAMELESS)


NAMING = """import ctypes, os
fd = os.open(".", os.O_TMPFILE | os.O_WRONLY)
os.write(fd, b"x" * 9000)
assert not ctypes.CDLL(None).linkat(-100, b"/proc/self/fd/%d" % fd, -100, b"f", 0x400)
"""


@pytest.mark.parametrize("how", ["plain", "run", "named"])
def test_naming_one_is_undone_and_redone(mounts, how):
    mount = mounts("history=all")
    prefix = {"plain": [], "run": ["pactfs", "run", "--"], "named": "pactfs run --in t --".split()}
    run(*prefix[how], "python3", "-c", NAMING, cwd=mount.path)
    if how == "named":
        at(mount, "commit", "t")
    at(mount, "undo")
    assert os.listdir(mount.path) == []
    at(mount, "redo")
    assert (mount / "f").read_bytes() == b"x" * 9000


def test_naming_one_waits_for_a_transaction_and_then_keeps_others_out(mounts):
    mount = mounts("lock_timeout=0.3")
    mount.allow_log("gave up waiting")
    with opened(mount.path, NAMELESS) as fd:
        holder = mount.begin()
        (holder.path / "f").touch()
        with raises_errno(errno.EBUSY):
            give_name(fd, mount / "f")
        holder.close()
        give_name(fd, mount / "f")
        pactfs("run", mount.path, "--", "rm", mount / "f", status=75)


def test_inodes_are_counted(mount):
    assert inodes_used(mount) == 1 and os.statvfs(mount.path).f_ffree > 1000
    run("sh", "-c", "mkdir d; touch d/1 d/2; ln d/1 d/3; ln -s 1 d/4", cwd=mount.path)
    assert inodes_used(mount) == 5
    crash(mount)
    assert inodes_used(mount) == 5
    at(mount, "run", "--", "rm", "-r", "d")
    wait_until(lambda: inodes_used(mount) == 1, "the removal to count")
    at(mount, "undo")
    assert inodes_used(mount.remount()) == 5


def test_inodes_are_counted_in_an_image_that_does_not_say(mounts, workdir):
    source = mounts()
    run("touch", *"abc", cwd=source.path)
    snapshot(source, "s")
    pactfs("restore", workdir / "image", save(workdir / "stream", backup(source, "s")))
    mount = mounts(image=workdir / "image")
    (mount / "d").touch()
    assert inodes_used(mount) == 5
    (mount / "e").touch()
    assert inodes_used(mount.remount()) == 6


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 128), 136)
    checked(libc.name_to_handle_at(AT_FDCWD, os.fsencode(path), handle,
                                   ctypes.byref(ctypes.c_int()), 0))
    return handle.raw


def open_by(mount, handle, flags=os.O_RDONLY):
    with opened(mount.path, os.O_RDONLY) as top:
        return checked(libc.open_by_handle_at(top, handle, flags))


def read_by(mount, handle):
    with open(open_by(mount, handle), "rb") as file:
        return file.read()


@pytest.mark.quick
def test_file_handles_outlast_the_mount(mount):
    (mount / "a/b").mkdir(parents=True)
    file, directory, gone = map(handle_of, (save(mount / "a/b/f", b"1"), mount / "a/b",
                                            save(mount / "gone", b"2")))
    os.rename(mount / "a", mount / "moved")
    os.unlink(mount / "gone")
    with open(open_by(mount.remount(), file, os.O_WRONLY | os.O_APPEND), "ab") as writer:
        writer.write(b"2")
    fd = open_by(mount, directory)
    assert os.readlink(f"/proc/self/fd/{fd}") == str(mount / "moved/b") and os.listdir(fd) == ["f"]
    os.close(fd)
    assert (mount / "moved/b/f").read_bytes() == b"12"
    at(mount, "run", "--", "sh", "-c", "echo later > moved/b/f")
    assert read_by(mount, file) == b"later\n"
    with raises_errno(errno.ESTALE):
        open_by(mount, gone)


def test_a_handle_never_leads_to_another_file(mounts):
    mount = mounts("commit_interval=1h")
    lost = handle_of(save(mount / "lost", b"1"))
    number = os.stat(mount / "lost").st_ino
    crash(mount, sync=False)
    assert os.stat(save(mount / "other", b"2")).st_ino == number
    in_snapshot = handle_of(snapshot(mount, "s") / "other")
    mount.remount()
    made_up = [lost[:8] + struct.pack("II", high, low) + lost[16:]
               for high in (0, 1, 2**32 - 1) for low in (0, 2, 4096, 99, 2**32 - 1)]
    for handle in lost, in_snapshot, *made_up:
        with raises_errno(errno.ESTALE):
            open_by(mount, handle)
    assert (mount / "other").read_bytes() == b"2"


def test_a_program_that_is_replaced_while_it_runs_gives_its_handle_back(mount):
    run("cp", "/bin/sleep", mount / "program")
    handle = handle_of(mount / "program")
    running = spawn(mount / "program", "60")
    at(mount, "run", "--", "sh", "-c", "echo new > program")
    assert (mount / "program").read_bytes() == b"new\n" and running.poll() is None
    running.kill()
    running.wait()
    assert read_by(mount.remount(), handle) == b"new\n"


def test_birth_times_stay(site, workdir, mounts):
    began = time.time()
    run("sh", "-c", "echo 1 > f; mkdir d; ln -s f l", cwd=site.path)
    births = {name: birth_of(site / name) for name in "fdl"}
    if kernel_asks_for_births():
        assert all(began - 1 <= birth <= time.time() for birth in births.values())
    else:
        assert set(births.values()) == {0}
    run("sh", "-c", "echo 2 > f; touch -hd 2001-01-01 f d l; chmod 700 f d", cwd=site.path)
    assert os.stat(site / "f").st_rdev == 0
    site.remount()
    assert {name: birth_of(site / name) for name in births} == births
    snapshot(site.mount, "s")
    pactfs("restore", workdir / "image", save(workdir / "stream", backup(site.mount, "s")))
    assert birth_of(mounts(image=workdir / "image") / "f") == births["f"]
