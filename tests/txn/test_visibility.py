"""What plain readers see of a transaction, however much the kernel has cached."""

import concurrent.futures
import ctypes
import errno
import mmap
import os
import random
import shutil
import threading

import pytest

from harness import assert_same_tree, describe_tree, raises_errno, run, wait_until
from txn.stage import PAGE, append, opened, page_of, populate, read, result, write


def furnish(top):
    populate(top, "d/rewritten", "d/grown", "d/shrunk", "d/removed", "d/replaced", "d/spare",
             "d/chmodded", "d/retyped", "old/sub/f", "tree/sub/f", "left/l", "right/r",
             "outer/inner/f", pages=3)
    os.link(top / "d/rewritten", top / "link")
    os.link(top / "d/removed", top / "survivor")
    os.symlink("before", top / "symlink")
    os.setxattr(top / "d/chmodded", "user.note", b"before")


def rearrange(top):
    write(top / "d/rewritten", 1, page=1)
    append(top / "d/grown")
    os.truncate(top / "d/shrunk", 100)
    os.unlink(top / "d/removed")
    os.rename(top / "d/spare", top / "d/replaced")
    os.chmod(top / "d/chmodded", 0o600)
    os.chown(top / "d/chmodded", 1, 2)
    os.setxattr(top / "d/chmodded", "user.note", b"after")
    os.unlink(top / "d/retyped")
    populate(top, "d/retyped/f", "d/created")
    os.unlink(top / "symlink")
    os.symlink("after", top / "symlink")
    os.rename(top / "old", top / "new")
    shutil.rmtree(top / "tree")
    for source, target in ("left", "swap"), ("right", "left"), ("swap", "right"):
        os.rename(top / source, top / target)
    os.rename(top / "outer/inner", top / "inner")
    os.rename(top / "outer", top / "inner/outer")


@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_warm_caches_show_all_of_a_commit_and_nothing_before(mounts, scheduler, ending):
    mount = mounts(f"scheduler={scheduler}")
    furnish(mount)
    before = describe_tree(mount.path)
    txn = mount.begin()
    rearrange(txn)
    after = describe_tree(txn.path)
    names = before.keys() | after.keys()

    def present():
        return {name for name in names if os.path.lexists(mount / name)}

    assert present() == before.keys()
    assert_same_tree(before, mount.path)
    getattr(txn, ending)()
    wanted = after if ending == "commit" else before
    assert present() == wanted.keys()  # before a listing can refresh the names
    assert_same_tree(wanted, mount.path)
    assert mount.counter("lock_waits") == 0
    assert_same_tree(wanted, mount.remount().path)


def test_open_descriptors_and_mappings_see_a_commit(mount):
    populate(mount, "f", "cut", "gone", "d/old", pages=2)
    with opened(mount / "f") as fd, opened(mount / "cut") as cut, opened(mount / "gone") as gone, \
            opened(mount / "d") as directory, \
            mmap.mmap(fd, 0, prot=mmap.PROT_READ) as shared, \
            mmap.mmap(fd, 0, mmap.MAP_PRIVATE, mmap.PROT_READ) as private:
        old = page_of(0) * 2
        with mount.begin() as txn:
            write(txn / "f", 1, page=1)
            append(txn / "f")
            os.truncate(txn / "cut", 10)
            os.unlink(txn / "gone")
            os.rename(txn / "d/old", txn / "d/new")
            assert shared[:] == private[:] == os.pread(fd, 3 * PAGE, 0) == old
            assert os.pread(cut, 3 * PAGE, 0) == old and os.listdir(directory) == ["old"]
        new = page_of(0) + page_of(1)
        assert shared[:] == private[:] == new
        assert os.pread(fd, 3 * PAGE, 0) == new + b"more"
        assert os.pread(cut, 3 * PAGE, 0) == old[:10] and os.fstat(cut).st_size == 10
        assert os.pread(gone, 3 * PAGE, 0) == old and os.fstat(gone).st_nlink == 0
        assert os.listdir(directory) == ["new"]


def test_an_append_after_a_commit_goes_to_the_new_end(mount):
    (mount / "log").write_bytes(b"one")
    assert (mount / "log").stat().st_size == 3
    with mount.begin() as txn:
        append(txn / "log", b"two")
    append(mount / "log", b"three")
    assert (mount / "log").read_bytes() == b"onetwothree"


def test_a_process_inside_a_renamed_directory_goes_with_it(mount):
    populate(mount, "old/sub/f", "elsewhere/")
    with opened(mount / "old/sub") as inside:
        with mount.begin() as txn:
            os.rename(txn / "old", txn / "elsewhere/new")
            populate(txn, "elsewhere/new/sub/g", "old/")
        assert sorted(os.listdir(inside)) == ["f", "g"]
        os.mkdir("made", dir_fd=inside)
        assert (mount / "elsewhere/new/sub/made").is_dir() and os.listdir(mount / "old") == []
        assert os.path.samestat(os.stat("../..", dir_fd=inside), (mount / "elsewhere").stat())


def test_a_changed_program_is_the_one_that_runs(mount):
    shutil.copy("/bin/false", mount / "program")
    run(mount / "program", status=1)
    with mount.begin() as txn:
        shutil.copyfile("/bin/true", txn / "program")
        run(txn / "program")
        run(mount / "program", status=1)
    run(mount / "program")


def replace(path, value):
    path.with_suffix(".new").write_bytes(page_of(value))
    os.rename(path.with_suffix(".new"), path)


def overwrite_all(txn, names, value):
    for name in names:
        write(txn / name, value)


def replace_all(txn, names, value):
    for name in names:
        replace(txn / name, value)


def mix(txn, names, value):
    overwrite_all(txn, names[::2], value)
    replace_all(txn, names[1::2], value)


def swap_directories(txn, names, value):
    populate(txn / "next", *names, value=value)
    for directory in {os.path.dirname(name) for name in names}:
        os.rename(txn / directory, txn / f"{directory}.{value}")
        os.rename(txn / "next" / directory, txn / directory)


@pytest.mark.parametrize("update", [overwrite_all, replace_all, mix, swap_directories])
def test_a_racing_reader_never_meets_an_old_file_after_a_new_one(mount, rng, update):
    names = [f"{directory}/{number}" for directory in "ab" for number in range(10)]
    populate(mount, *names)
    stop = threading.Event()
    committed = 0

    def race(seed):
        choose, newest, met = random.Random(seed).choice, 0, set()
        while not stop.is_set():
            least, name = max(newest, committed), choose(names)
            newest = read(mount / name)
            assert newest >= least, f"{name} is old"
            met.add(newest)
        return met

    with concurrent.futures.ThreadPoolExecutor() as threads:
        readers = [threads.submit(race, rng.random()) for _ in range(2)]
        try:
            for value in range(1, 21):
                with mount.begin() as txn:
                    update(txn, names, value)
                committed = value
        finally:
            stop.set()
        assert all(len(result(reader)) > 5 for reader in readers)


def test_a_commit_includes_stores_to_shared_mappings(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    populate(mount, "kept", "closed", pages=64)
    txn = mount.begin()
    with opened(txn / "closed", os.O_RDWR) as fd:
        closed = mmap.mmap(fd, 0)
    with closed, opened(txn / "kept", os.O_RDWR) as fd, mmap.mmap(fd, 0) as kept:
        kept[:] = closed[:] = page_of(1) * 64
        assert read(mount / "kept") == 0
        txn.commit()
        for name in "kept", "closed":
            assert (mount / name).read_bytes() == page_of(1) * 64
    mount.kill()
    assert read(mount.start() / "kept", 63) == read(mount / "closed", 63) == 1


def test_stores_to_a_mapping_wait_for_locks_when_the_commit_collects_them(stage):
    populate(stage.mount, "f")
    reader, writer = stage.begin(), stage.begin()
    assert read(reader / "f") == 0
    with opened(writer / "f", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:] = page_of(1)
        commit = writer.waits(writer.txn.commit)
        assert read(stage.mount / "f") == 0
        reader.commit()
        result(commit)
    assert read(stage.mount / "f") == 1


@pytest.mark.parametrize("ending", ["commit", "abort"])
def test_a_view_that_has_ended_refuses_changes(mount, ending):
    populate(mount, "f")
    txn = mount.begin()
    with opened(txn / "f", os.O_RDWR) as fd, opened(txn.path) as directory:
        os.pwrite(fd, page_of(1), 0)
        getattr(txn, ending)()
        for change in (lambda: os.pwrite(fd, page_of(2), 0), lambda: os.ftruncate(fd, 0),
                       lambda: os.fchmod(fd, 0), lambda: os.mkdir("new", dir_fd=directory),
                       lambda: os.unlink("f", dir_fd=directory)):
            with raises_errno(errno.EROFS if ending == "commit" else errno.ECANCELED):
                change()
    wait_until(lambda: not os.path.exists(txn.path), "the view to go")
    assert os.listdir(mount.path) == ["f"] and read(mount / "f") == (ending == "commit")


@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_RDWR, os.O_WRONLY])
def test_what_was_aborted_cannot_be_read_through_an_open_file(mount, flags):
    def is_unreadable(fd):
        try:
            os.pread(fd, PAGE, 0)
        except OSError as error:
            return error.errno in (errno.ECANCELED, errno.EIO)  # Linux 7.0 gives the second
        return False

    populate(mount, "f")
    txn = mount.begin()
    write(txn / "f", 1)
    with opened(txn / "f", flags) as fd:
        assert read(txn / "f") == 1
        txn.abort()
        with raises_errno(errno.ECANCELED):
            read(f"/proc/self/fd/{fd}")
        if flags != os.O_WRONLY:
            wait_until(lambda: is_unreadable(fd), "its pages to go")


def test_a_program_that_retries_a_cancelled_listing_comes_to_its_end(mount):
    libc = ctypes.CDLL(None, use_errno=True)
    libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
    populate(mount, "d/f")
    txn = mount.begin()
    listing = ctypes.c_void_p(libc.opendir(bytes(txn / "d")))
    assert listing
    txn.abort()
    errors = []
    for _ in range(101):
        ctypes.set_errno(0)
        assert libc.readdir(listing) is None
        errors.append(ctypes.get_errno())
    libc.closedir(listing)
    assert errors == [errno.ECANCELED] * 100 + [0]


def test_entering_a_view_neither_waits_nor_shows_stale_attributes(stage):
    changer, visitor = stage.begin(), stage.begin()
    changer.path.chmod(0o750)
    visitor.at_once(lambda: os.close(os.open(visitor.path, os.O_PATH)))
    looking = visitor.waits(visitor.path.stat)
    changer.commit()
    assert result(looking).st_mode & 0o777 == 0o750


def test_a_copy_out_of_a_view_waits_for_the_locks_of_its_source(stage):
    populate(stage.mount, "f", pages=8)
    writer, reader = stage.begin(), stage.begin()
    write(writer / "f", 1, 7)
    with opened(reader / "f") as source, opened(stage.mount / "copy", os.O_RDWR | os.O_CREAT) as fd:
        copying = reader.waits(os.copy_file_range, source, fd, 8 * PAGE)
        writer.commit()
        assert result(copying) == 8 * PAGE and os.pread(fd, PAGE, 7 * PAGE) == page_of(1)


def test_a_view_is_the_same_tree_but_a_place_apart(mount):
    populate(mount, "f")
    t1, t2 = mount.begin(), mount.begin()
    numbers = {(top / "f").stat().st_ino for top in (mount, t1, t2)}
    assert len(numbers) == 3 and {number % 2**32 for number in numbers} == {min(numbers)}
    assert os.listdir(mount.path) == os.listdir(t1.path) == ["f"]
    for source, target in (t1, mount), (mount, t1), (t1, t2):
        for move in os.rename, os.link:
            with raises_errno(errno.EXDEV):
                move(source / "f", target / "g")
    with opened(t1 / "f", os.O_RDWR) as fd:
        mount.sync()
        syncs = mount.counter("syncs")
        os.pwrite(fd, page_of(1), 0)
        os.fsync(fd)
        assert mount.counter("syncs") == syncs and read(mount / "f") == 0
