"""Named transactions from Python."""

import errno
import os

import pytest

import pactfs
from cli.helpers import AWKWARD
from harness import pactfs as command
from harness import raises_errno


def write(named, **files):
    with named.step() as view:
        for name, text in files.items():
            (view / name).write_text(text)


def test_steps_outlast_a_crash_and_commit_in_parts(mounts, anyone):
    mount = mounts("commit_interval=1h", user=anyone)

    def begin():
        (mount / "sub").mkdir()
        named = pactfs.begin_named(mount / "sub", AWKWARD)
        write(named, a="1", b="2", c="3")
        with pytest.raises(KeyError), named.step() as view:
            (view / "a").unlink()
            raise KeyError
        pactfs.run(named, lambda view: (view / "undone").touch())
        assert pactfs.undo(named) == pactfs.history(named)[0].number

    def finish():
        named = pactfs.open_named(mount / "sub", AWKWARD)
        assert pactfs.named_transactions(mount / "sub") == [named]
        assert named.changes() == [pactfs.Change("A", f"sub/{name}", "file") for name in "abc"]
        named.commit(only=["a"])
        assert os.listdir(mount / "sub") == ["a"]
        named.commit(except_=["c"])
        assert sorted(os.listdir(mount / "sub")) == ["a", "b"] and (named / "c").read_text() == "3"
        named.commit()
        assert pactfs.named_transactions(mount.path) == []
        pactfs.undo(mount.path)
        assert sorted(os.listdir(mount / "sub")) == ["a", "b"]

    mount.call(begin)
    mount.kill()
    mount.start().call(finish)


@pytest.mark.parametrize("isolation, paths", [("serializable", ["f", "read"]), ("snapshot", ["f"])])
def test_a_loser_keeps_its_work(mount, isolation, paths):
    (mount / "read").write_text("old")
    named = pactfs.begin_named(mount.path, "t", isolation=isolation)
    write(named, f=(named / "read").read_text())
    for name in "f", "read":
        (mount / name).write_text("theirs")
    with pytest.raises(pactfs.Conflict) as lost:
        named.commit()
    assert sorted(lost.value.paths) == paths and (mount / "f").read_text() == "theirs"
    named.commit(force=True)
    assert (mount / "f").read_text() == "old"


def test_a_part_says_what_else_it_needs(mount):
    (mount / "a").touch()
    named = pactfs.begin_named(mount.path, "t")
    with named.step() as view:
        (view / "a").rename(view / "old")
        (view / "a").write_text("new")
    with pytest.raises(OSError, match="also need .*'a'"):
        named.commit(only=["old"])


def test_a_missing_permission_is_no_conflict(mounts, user):
    mount = mounts("allow_other")
    (mount / "d").mkdir()
    user.own(mount / "d")
    user.call(lambda: write(pactfs.begin_named(mount.path, "t"), **{"d/f": "1"}))
    os.chown(mount / "d", 0, 0)
    with raises_errno(errno.EACCES):
        user.call(lambda: pactfs.open_named(mount.path, "t").commit(force=True))
    with pytest.raises(FileNotFoundError):
        pactfs.open_named(mount.path, "t")


def test_mistakes_commit_nothing(mount):
    command("run", mount.path, "--in", "t", "--", "sh", "-c", f"echo old > {mount.path}/f")
    named = pactfs.open_named(mount.path, "t")
    for options in {"only": []}, {"only": ["f"], "except_": ["g"]}, {"only": ["/f"]}:
        with pytest.raises(ValueError):
            named.commit(**options)
    with pytest.raises(TypeError):
        named.commit(only="f")
    with open(named / "f", "r+") as file, raises_errno(errno.ETXTBSY):
        file.write("half")
        named.commit()
    for name, number in ("t", errno.EEXIST), ("7", errno.EINVAL), ("../t", errno.EINVAL):
        with raises_errno(number):
            pactfs.begin_named(mount.path, name)
    with raises_errno(errno.EALREADY):
        pactfs.open_named(named, "t")
    named.abort()
    with pytest.raises(FileNotFoundError):
        named.commit()
    assert os.listdir(mount.path) == [] == pactfs.status(mount.path)["transactions"]
