"""Nothing is changed through a read-only bind mount, nor the whole through the bind of a part."""

import errno
import os

import pytest

import pactfs as package
from cli.helpers import begin, plain, refused, shell
from harness import pactfs, raises_errno, run


@pytest.fixture
def bind(workdir):
    point = workdir / "bound"
    point.mkdir()

    def make(source, options):
        run("mount", "--no-canonicalize", "--bind", "-o", options, source, point)
        return point

    yield make
    run("umount", "--lazy", point)


@pytest.fixture
def used(mounts, anyone):
    """Has a snapshot, a named transaction, an entry that is done and one that is undone."""
    mount = mounts(user=anyone)
    plain(mount, 'mkdir "$1/part"; pactfs snapshot create "$1" s')
    shell(mount, 'touch "$1/named"', "--in", "t")
    shell(mount, 'touch "$1/done"')
    shell(mount, 'touch "$1/undone"')
    pactfs("undo", mount.path, user=anyone)
    return mount


def state_of(mount):
    return plain(mount, 'cd "$1"; ls . .pactfs/snap .pactfs/txn/*; pactfs log; pactfs log --in t')


def test_commands(used, bind):
    view, reader = begin(used, "--optimistic"), begin(used, "--read-only")
    before = state_of(used)
    top = bind(used.path, "ro")
    number = str(used.call(package.history, used.path)[-1].number)
    for line in ["undo", "redo", f"forget {number}", "forget --all", "undo --in t",
                 "forget --all --in t", "snapshot create new", "snapshot restore s",
                 "snapshot delete s", "begin", "begin --name new", "commit t", "abort t",
                 f"commit .pactfs/txn/{view.name}", f"abort .pactfs/txn/{view.name}",
                 "run -- true", "run --in t -- true", "run --keep new -- true"]:
        refused(*line.split(), cwd=top, user=used.user, saying="read-only",
                status=125 if line.startswith("run") else 1)
    for line in ["log", f"show {number} --patch", "diff t --patch", "diff s", "snapshot list",
                 "status", "sync", "run --read-only -- ls"]:
        pactfs(*line.split(), cwd=top, user=used.user)
    assert state_of(used) == before
    pactfs("commit", top / reader.relative_to(used.path), user=used.user)


def test_python(used, bind):
    before = state_of(used)
    top = bind(used.path, "ro")
    number = used.call(package.history, top)[-1].number
    for call in [(package.undo, top), (package.redo, top), (package.forget, top, number),
                 (package.create_snapshot, top, "new"), (package.restore_snapshot, top, "s"),
                 (package.delete_snapshot, top, "s"), (package.run, top, id),
                 (package.apply, top, [package.Mkdir("new")])]:
        with raises_errno(errno.EROFS):
            used.call(*call)
    assert "done" in used.call(lambda: package.run(top, os.listdir, read_only=True))
    assert state_of(used) == before


def test_a_user_who_may_not_write_the_top_is_refused_too(mounts, bind, user):
    mount = mounts("allow_other")
    (mount / "own").mkdir()
    user.own(mount / "own")
    pactfs("run", mount.path, "--", "touch", mount / "own/f", user=user)
    top = bind(mount.path, "ro")
    refused("undo", top, user=user, saying="read-only")
    with raises_errno(errno.EROFS):
        user.call(package.undo, top)
    assert (mount / "own/f").exists()


def test_a_part_does_not_stand_for_the_whole(mount, bind):
    plain(mount, 'mkdir "$1/part"; pactfs snapshot create "$1" s')
    shell(mount, 'touch "$1/f" "$1/part/f"')
    part = bind(mount / "part", "rw")
    refused("snapshot", "restore", part, "s", saying="only a part")
    with raises_errno(errno.EXDEV):
        package.restore_snapshot(part, "s")
    with raises_errno(errno.EXDEV):
        package.undo(part, only=["f"])
    assert (mount / "f").exists() and (mount / "part/f").exists()
