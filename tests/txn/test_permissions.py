"""What a user may commit, what a user is shown, and which privileges a change takes away."""

import itertools
import os
import stat

import pytest

from harness import ROOT, run
from plain.support import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, fallocate
from txn.stage import opened

GROUP = 4321
SET_ID_MODES = 0o6666, 0o2666, 0o6676, 0o2767


@pytest.fixture
def shared(mounts):
    """Makes a mount that all users may enter, with set-id bits in force."""
    def make(options=""):
        mount = mounts(",".join(filter(None, ["allow_other,suid", options])))
        mount.path.chmod(0o777)
        return mount
    return make


def sh(script, cwd, **options):
    return run("sh", "-ec", script, cwd=cwd, **options)


def through(flags, change):
    def modify(path):
        with opened(path, flags) as fd:
            change(fd)
    return modify


def allocating(mode):
    return through(os.O_RDWR, lambda fd: fallocate(fd, mode, 0, 8192))


MODIFICATIONS = {
    "write": through(os.O_WRONLY, lambda fd: os.write(fd, b"new")),
    "cached write": through(os.O_RDWR, lambda fd: os.write(fd, b"new")),
    "append": through(os.O_WRONLY | os.O_APPEND, lambda fd: os.write(fd, b"new")),
    "O_TRUNC": through(os.O_WRONLY | os.O_TRUNC, lambda fd: None),
    "truncate": lambda path: os.truncate(path, 1),
    "ftruncate": through(os.O_WRONLY, lambda fd: os.ftruncate(fd, 9)),
    "allocate": allocating(0),
    "allocate within": allocating(KEEP_SIZE),
    "punch": allocating(PUNCH_HOLE | KEEP_SIZE),
    "zero": allocating(ZERO_RANGE),
    "zero within": allocating(ZERO_RANGE | KEEP_SIZE),
    "copy_file_range": through(os.O_RDWR, lambda fd: os.copy_file_range(fd, fd, 1, 0, 2)),
    "chown": lambda path: os.chown(path, os.getuid(), -1),
    "chgrp": lambda path: os.chown(path, -1, os.getgid()),
}


@pytest.fixture
def ext4(workdir):
    run("mkfs.ext4", "-q", workdir / "ext4.image", "16M")
    (workdir / "ext4").mkdir()
    run("mount", "-n", "-o", "loop", workdir / "ext4.image", workdir / "ext4")
    yield workdir / "ext4"
    run("umount", "-n", workdir / "ext4")


def modify_as(identity, top, files):
    """Becomes that user, having entered `top` first, since only root may walk into root's view."""
    uid, gid, groups = identity
    os.chdir(top)
    os.setgroups(groups)
    os.setresgid(gid, gid, gid)
    os.setresuid(uid, uid, uid)
    modes = {}
    for name, modify in files.items():
        os.stat(name)
        modify(name)
        modes[name] = stat.S_IMODE(os.stat(name).st_mode)
    return modes


def modes_left(top, user):
    """Each way to change a file, on each mode, by each kind of writer. The caches are warm."""
    writers = {"outsider": (user.uid, user.gid, []), "member": (user.uid, GROUP, []),
               "further member": (user.uid, user.gid, [GROUP]), "root": (0, 0, [])}
    found = {}
    for who, identity in writers.items():
        files = {}
        for (how, modify), mode in itertools.product(MODIFICATIONS.items(), SET_ID_MODES):
            path = top / f"{how}, {mode:o}, {who}"
            path.write_text("old")
            os.chown(path, user.uid, GROUP)
            path.chmod(mode)
            files[path.name] = modify
        found |= ROOT.call(modify_as, identity, top, files)
    return found


@pytest.mark.parametrize("in_view", [False, True], ids=["plain", "view"])
def test_set_id_bits_go_as_on_ext4(shared, ext4, user, in_view):
    mount = shared()
    txn = mount.begin() if in_view else None
    found = modes_left(txn.path if txn else mount.path, user)
    assert found["write, 6666, outsider"] == 0o666
    assert found["write, 6666, further member"] == 0o2666
    assert found == modes_left(ext4, user)
    if txn:
        txn.commit()
    mount.remount()
    assert {name: stat.S_IMODE((mount / name).stat().st_mode) for name in found} == found
