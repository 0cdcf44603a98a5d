"""copy_file_range and `snapshot restore` share pages, and nobody can tell but by the space."""

import contextlib
import os

import pytest

from fsck.anatomy import PAGE, Anatomy, flip_bit
from harness import KIB, MIB, assert_same_tree, describe_tree, pactfs, run, wait_until
from history.helpers import at, plain, record, used
from snapshots.helpers import backup, delete, save, snapshot, view, write_at
from txn.stage import opened


def copy_range(source, target, size, start=0, to=0):
    with opened(source) as reading, opened(target, os.O_WRONLY | os.O_CREAT) as writing:
        while size and (done := os.copy_file_range(reading, writing, size, start, to)):
            size, start, to = size - done, start + done, to + done


@pytest.mark.parametrize("how", [plain, record])
def test_cp_takes_no_space_and_the_copies_part_ways(mounts, rng, how):
    mount = mounts(max_size="32M")
    data = rng.randbytes(20 * MIB + 5)
    save(mount / "a", data)
    before = used(mount)
    how(mount, "cp a b; cp b c; cp a d")
    assert used(mount) - before < 300 * KIB
    write_at(mount / "b", 5, b"other")
    os.truncate(mount / "a", 100)
    os.unlink(mount / "d")
    mount.sync()
    mount.kill()
    mount.fsck()
    assert (mount.start() / "c").read_bytes() == data and (mount / "a").read_bytes() == data[:100]
    assert (mount / "b").read_bytes() == data[:5] + b"other" + data[10:]
    plain(mount, "rm a b c; pactfs forget --all")
    wait_until(lambda: used(mount) < 100 * KIB)
    mount.stop()
    assert not Anatomy(mount.image).extras()


def test_any_range_is_copied_as_on_the_host(mount, workdir, rng):
    tops = mount.path, workdir / "twin"
    tops[1].mkdir()

    def offset():
        return rng.randrange(150) * PAGE + rng.choice([0, 0, 0, 7, rng.randrange(PAGE)])

    for step in range(300):
        source, target = rng.sample("abcd", 2)
        data = rng.randbytes(rng.choice([10, 1900, 5000, 300_000]))
        size, start, to = offset(), rng.choice([0, offset()]), rng.choice([0, offset()])
        kind = rng.choice(["copy"] * 3 + ["write", "truncate"])
        for top in tops:
            if kind == "write" or not (top / source).exists():
                write_at(top / source, to, data)
            elif kind == "truncate":
                os.truncate(top / source, size)
            else:
                copy_range(top / source, top / target, size, start, to)
        if step % 30 == 0:
            assert_same_tree(*tops, ignore=["mtime", "holes"])
    assert_same_tree(tops[1], mount.remount().path, ignore=["mtime", "holes"])


def test_a_copy_out_of_a_snapshot_outlives_it(mounts, rng):
    mount = mounts(max_size="16M")
    data = rng.randbytes(10 * MIB)
    save(mount / "f", data)
    snapshot(mount, "s")
    os.unlink(mount / "f")
    run("cp", view(mount, "s") / "f", mount / "again")
    delete(mount, "s")
    save(mount.remount() / "filler", bytes(3 * MIB))
    assert (mount.remount() / "again").read_bytes() == data


@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_a_transaction_keeps_a_copy_whose_source_goes(mounts, rng, ending):
    mount = mounts(max_size="16M")
    data = rng.randbytes(5 * MIB)
    save(mount / "f", data)
    txn = mount.begin(isolation="read-committed")
    copy_range(txn / "f", txn / "copy", len(data))
    os.unlink(mount / "f")
    for _ in range(4):
        save(mount / "filler", rng.randbytes(3 * MIB))
        mount.sync()
    assert (txn / "copy").read_bytes() == data
    getattr(txn, ending)()
    mount.kill()
    assert ending == "abort" or (mount.start() / "copy").read_bytes() == data


def test_an_open_copy_is_rescued(mount, rng):
    data = rng.randbytes(MIB)
    save(mount / "f", data)
    fd = os.open(mount / "copy", os.O_WRONLY | os.O_CREAT)
    copy_range(mount / "f", mount / "copy", MIB)
    os.unlink(mount / "f")
    mount.sync()
    mount.kill()
    with contextlib.suppress(OSError):
        os.close(fd)
    at(mount.start(), "rescue", "--apply")
    assert (mount.remount() / "copy").read_bytes() == data


def test_a_restore_needs_no_room_for_data(mounts, rng):
    mount = mounts(max_size="32M")
    data = rng.randbytes(13 * MIB)
    save(mount / "f", data)
    snapshot(mount, "first")
    save(mount / "f", rng.randbytes(13 * MIB))
    snapshot(mount, "second")
    at(mount, "snapshot", "restore", "first")
    delete(mount, "first")
    assert (mount.remount() / "f").read_bytes() == data


def test_a_backup_has_each_copy_whole_and_no_history(mount, mounts, workdir, rng):
    save(mount / "a", rng.randbytes(MIB))
    record(mount, "cp a b; rm a")
    snapshot(mount, "first")
    at(mount, "undo")
    record(mount, "cp a c; echo >> c")
    snapshot(mount, "second")
    pactfs("restore", workdir / "restored", save(workdir / "full", backup(mount, "first")),
           save(workdir / "more", backup(mount, "second", "first")))
    assert not Anatomy(workdir / "restored").extras()
    restored = mounts(image=workdir / "restored")
    assert_same_tree(mount.path, restored.path)
    assert_same_tree(view(mount, "first"), view(restored, "first"))
    assert at(restored, "log").stdout == ""


def test_fsck_names_every_owner_of_a_damaged_page(mount, rng):
    data = rng.randbytes(3 * PAGE)
    save(mount / "a", data)
    record(mount, "cp a b")
    mount.stop()
    flip_bit(mount.image, Anatomy(mount.image).holding(data))
    lines = mount.fsck("-y", status=1).stdout.splitlines()
    assert all(any(word in line for line in lines) for word in ["a: ", "b: ", "history"])
    left = [path.read_bytes() for path in (mount.start() / "lost+found").iterdir()]
    assert left == [bytes(PAGE) + data[PAGE:]] * 2


@pytest.mark.parametrize("lost", ["nothing", "history", "roots"])
def test_salvage_gives_the_files_of_today(mount, workdir, rng, lost):
    save(mount / "a", rng.randbytes(MIB))
    record(mount, "cp a b; echo 1 > removed")
    record(mount, "rm removed; echo >> a")
    expected = describe_tree(mount.path)
    mount.stop()
    mount.check_image = False
    anatomy = Anatomy(mount.image)
    for addr in {"nothing": [], "history": [anatomy.newest.catalogue, anatomy.newest.mirror],
                 "roots": [anatomy.newest.addr, anatomy.older.addr]}[lost]:
        flip_bit(mount.image, addr)
    mount.fsck("--salvage", workdir / "out", status=None)
    (workdir / "out/PACTFS-SALVAGE.txt").unlink(missing_ok=lost != "roots")
    assert_same_tree(expected, workdir / "out", ["holes", "mtime"])
