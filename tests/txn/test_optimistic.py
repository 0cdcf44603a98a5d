"""Transactions that read a version of their own: optimistic and read-only ones."""

import errno
import os
import shutil

from harness import MIB, assert_same_tree, describe_tree, pactfs, raises_errno, wait_until
from txn.stage import append, assert_idle, populate, read, write


def churn(top, value):
    write(top / "d/f", value)
    append(top / "d/g")
    populate(top, f"d/new{value}")
    os.chmod(top / "d", 0o700 + value)
    os.rename(top / "d", top / "e")
    os.rename(top / "e", top / "d")


def test_nobody_waits_for_an_optimistic_transaction(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    populate(mount, "d/f", "d/g")
    hopeful = mount.begin(optimistic=True)
    churn(hopeful, 1)
    own = describe_tree(hopeful.path)
    churn(mount, 2)
    for value, flags in (3, {}), (4, {"optimistic": True}):
        with mount.begin(**flags) as other:
            churn(other, value)
    shutil.rmtree(mount / "d")
    assert mount.counter("lock_waits") == 0
    assert_same_tree(own, hopeful.path)
    with raises_errno(errno.EDEADLK):
        hopeful.commit()
    assert os.listdir(mount.path) == []


def test_a_lost_commit_exits_75_and_lists_the_paths(mount):
    populate(mount, "d/read", "d/written", "d/quiet", "listed/")
    view = mount.path / pactfs("begin", mount.path, "--optimistic").stdout.strip()
    read(view / "d/read")
    read(view / "d/quiet")
    write(view / "d/written", 1)
    assert os.listdir(view / "listed") == [] and not (view / "absent").exists()
    write(mount / "d/read", 2)
    write(mount / "d/written", 2)
    populate(mount, "listed/new", "absent", "unrelated")
    said = pactfs("commit", view, status=75).stderr
    assert all(path in said for path in ("d/read", "d/written", "listed", "absent")), said
    assert "quiet" not in said and "unrelated" not in said
    assert read(mount / "d/written") == 2


def test_unrelated_changes_do_not_fail_validation(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    populate(mount, "d/mine", "d/theirs", "d/gone", pages=2)
    with mount.begin(optimistic=True) as hopeful:
        write(hopeful / "d/mine", read(hopeful / "d/mine", 0, os.O_RDWR) + 1)
        populate(hopeful, "d/my dir/")
        with mount.begin() as other:
            write(other / "d/mine", 2, page=1)
        append(mount / "d/theirs")
        os.unlink(mount / "d/gone")
        populate(mount, "d/their dir/")
    assert [read(mount / "d/mine", page) for page in (0, 1)] == [1, 2]
    assert sorted(os.listdir(mount / "d")) == ["mine", "my dir", "their dir", "theirs"]
    assert (mount / "d").stat().st_nlink == 4


def test_a_read_only_transaction_neither_waits_nor_changes(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    populate(mount, "d/f", "d/g")
    before = describe_tree(mount.path)
    writer = mount.begin()
    churn(writer, 1)
    with mount.begin(read_only=True) as early, mount.begin(read_only=True) as late:
        assert_same_tree(before, early.path)
        writer.commit()
        shutil.rmtree(mount / "d")
        assert_same_tree(before, late.path)
        for change in lambda: write(late / "d/f", 1), lambda: os.mkdir(late / "new"):
            with raises_errno(errno.EROFS):
                change()
    assert mount.counter("lock_waits") == 0


def test_status_shows_what_an_old_reader_holds_back(mounts, rng):
    mount = mounts(max_size="16M")
    original = rng.randbytes(MIB)
    (mount / "f").write_bytes(original)
    reader = mount.begin(read_only=True)
    for _ in range(20):  # more than the image holds: only the reader's version may be kept
        with mount.begin() as txn:
            (txn / "f").write_bytes(rng.randbytes(MIB))
    assert MIB <= reader.describe()["held_back"] < 1.25 * MIB
    assert MIB <= mount.status()["space"]["held_back"] < 1.25 * MIB
    assert (reader / "f").read_bytes() == original
    reader.commit()
    assert_idle(mount)
    wait_until(lambda: mount.status()["space"]["used"] < 1.25 * MIB, "the space to return")


def test_an_inherited_version_outlives_its_replacement(mounts, rng):
    mount = mounts("scheduler=mvto", max_size="8M")
    populate(mount, "f")
    older, reader = mount.begin(), mount.begin()
    inherited = rng.randbytes(MIB // 2)
    (older / "f").write_bytes(inherited)
    older.commit()
    for _ in range(20):
        with mount.begin() as younger:
            (younger / "f").write_bytes(rng.randbytes(MIB // 2))
    assert (reader / "f").read_bytes() == inherited
    reader.commit()
    assert_idle(mount)
