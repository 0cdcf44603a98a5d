"""The contents of files: holes, mappings, copies, locks, and files with no name."""

import errno
import fcntl
import mmap
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import GIB, KIB, MIB, ROOT, raises_errno, run, wait_until
from harness.tree import data_ranges
from plain.support import (COLLAPSE_RANGE, KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, crash, fallocate,
                           opened)


def used(mount):
    mount.sync()
    return mount.status()["space"]["used"]


def test_every_size_around_a_boundary(site, rng):
    edges = [1, 256, 512, KIB, 2 * KIB, 4 * KIB, 8 * KIB, 128 * KIB, MIB]
    files = {str(size): rng.randbytes(size) for edge in edges for size in range(edge - 1, edge + 2)}
    for name, data in files.items():
        (site / name).write_bytes(data)
    site.remount()
    assert [name for name, data in files.items() if (site / name).read_bytes() != data] == []


@pytest.mark.parametrize("size", [100, 100_000])
def test_truncated_bytes_come_back_as_zeros(site, size):
    (site / "f").write_bytes(b"x" * size)
    site.remount()
    os.truncate(site / "f", size // 2)
    os.truncate(site / "f", size * 2)
    site.remount()
    assert (site / "f").read_bytes() == (b"x" * (size // 2)).ljust(size * 2, b"\0")


@pytest.mark.parametrize("whence", [os.SEEK_DATA, os.SEEK_HOLE])
def test_there_is_neither_data_nor_a_hole_outside_a_file(site, whence):
    with opened(site / "f") as fd:
        os.write(fd, b"x")
        for offset in -1, -2, -2**63, 1, 2**62, 2**63 - 1:
            with raises_errno(errno.ENXIO):
                os.lseek(fd, offset, whence)


def test_holes_are_found_and_take_no_space(site):
    stretches = [(MIB, MIB + 8 * KIB), (1024 * GIB, 1024 * GIB + 4 * KIB)]

    def check(fd):
        assert data_ranges(fd) == stretches
        assert os.fstat(fd).st_blocks * 512 == 12 * KIB
        assert os.pread(fd, 4, MIB - 2) == b"\0\0xx"
        with raises_errno(errno.ENXIO):
            os.lseek(fd, 2048 * GIB, os.SEEK_HOLE)

    with opened(site / "f") as fd:
        for start, end in stretches:
            os.pwrite(fd, b"x" * (end - start), start)
        os.ftruncate(fd, 2048 * GIB)
        check(fd)
    site.remount()
    with opened(site / "f") as fd:
        check(fd)


@pytest.mark.parametrize("mode", [PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE])
def test_fallocate_zeroes_exactly_its_range(site, mode):
    (site / "f").write_bytes(b"x" * 40_000)
    site.remount()
    with opened(site / "f") as fd:
        fallocate(fd, mode, 1000, 20_000)
    site.remount()
    with opened(site / "f") as fd:
        assert os.read(fd, MIB) == b"x" * 1000 + bytes(20_000) + b"x" * 19_000
        assert data_ranges(fd) == [(0, 4 * KIB), (20 * KIB, 40_000)]


def test_fallocate_sets_the_size_and_checks_for_space(sites):
    site = sites(max_size="16M")
    with opened(site / "f") as fd:
        fallocate(fd, 0, 0, MIB)
        fallocate(fd, KEEP_SIZE, 0, 2 * MIB)
        with raises_errno(errno.ENOSPC):
            fallocate(fd, 0, 0, 32 * MIB)
        with raises_errno(errno.EOPNOTSUPP):
            fallocate(fd, COLLAPSE_RANGE, 0, 4 * KIB)
    site.remount()
    assert (site / "f").read_bytes() == bytes(MIB)


def test_copy_file_range_keeps_holes(site, rng):
    data = rng.randbytes(2 * MIB)
    with opened(site / "from") as source, opened(site / "to") as target:
        os.pwrite(source, data, 8 * MIB)
        while os.copy_file_range(source, target, GIB):
            pass
    site.remount()
    with opened(site / "to") as fd:
        assert data_ranges(fd) == [(8 * MIB, 10 * MIB)]
        assert os.pread(fd, 3 * MIB, 8 * MIB) == data


@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR], ids=["O_WRONLY", "O_RDWR"])
def test_a_warm_reader_sees_each_write_at_once(site, access):
    (site / "f").write_bytes(bytes(8 * KIB))
    with opened(site / "f", os.O_RDONLY) as reader, opened(site / "f", access) as writer, \
            mmap.mmap(reader, 8 * KIB, prot=mmap.PROT_READ) as mapping:
        for number in range(1, 50):
            mark = bytes([number]) * 10
            os.pwrite(writer, mark, 4090)
            assert os.pread(reader, 10, 4090) == mapping[4090:4100] == mark
            end = os.lseek(writer, 0, os.SEEK_END)
            os.write(writer, mark)
            assert os.fstat(reader).st_size == end + 10
            assert os.pread(reader, 100, end) == mark


@pytest.mark.parametrize("size", [100, 16 * KIB, 16 * KIB + 1])
def test_a_cached_file_shows_what_a_lone_writer_wrote(site, size):
    expected = bytearray(size)
    (site / "f").write_bytes(expected)
    for number in range(1, 20):
        assert (site / "f").read_bytes() == expected
        with opened(site / "f", os.O_WRONLY) as writer:
            for offset in number, size - number:
                os.pwrite(writer, bytes([number]), offset)
                expected[offset] = number
                if number % 2:
                    assert (site / "f").read_bytes() == expected
    site.remount()
    assert (site / "f").read_bytes() == expected


def test_appending_to_a_large_file_leaves_it_cached(site):
    (site / "log").write_bytes(bytes(16 * MIB))
    (site / "log").read_bytes()
    with opened(site / "log", os.O_WRONLY | os.O_APPEND) as writer:
        os.write(writer, b"line")
    before = site.mount.counter("requests")
    assert (site / "log").read_bytes() == bytes(16 * MIB) + b"line"
    assert site.mount.counter("requests") - before < 16


def test_a_write_only_writer_beside_a_dirty_mapping(site):
    (site / "f").write_bytes(b"....")
    with opened(site / "f") as fd, mmap.mmap(fd, 4) as mapping, \
            opened(site / "f", os.O_WRONLY) as writer:
        mapping[0:1] = b"a"
        os.pwrite(writer, b"b", 1)
        mapping[2:3] = b"c"
        assert mapping[:] == b"abc."
    site.remount()
    assert (site / "f").read_bytes() == b"abc."


def test_a_mapping_is_shared_between_processes(site):
    (site / "f").write_bytes(bytes(10_000))

    def store():
        with opened(site / "f") as fd:
            mmap.mmap(fd, 0)[9995:] = b"child"

    with opened(site / "f") as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:6] = b"parent"
        ROOT.call(store)
        assert mapping[9995:] == b"child"
    site.remount()
    assert (site / "f").read_bytes() == b"parent" + bytes(9989) + b"child"


def test_direct_io(site, workdir, rng):
    data = rng.randbytes(3 * MIB)
    (workdir / "in").write_bytes(data)
    run("dd", f"if={workdir}/in", f"of={site.path}/f", "bs=2M", "oflag=direct")
    site.remount()
    assert run("dd", f"if={site.path}/f", "bs=2M", "iflag=direct", text=False).stdout == data


def test_appenders_never_overwrite_each_other(site):
    def append(letter):
        with opened(site / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
            for _ in range(200):
                os.write(fd, letter * 99 + b"\n")

    letters = [b"a", b"b", b"c", b"d"]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(append, letters))
    site.remount()
    lines = (site / "log").read_bytes().split()
    assert sorted(lines) == [letter * 99 for letter in letters for _ in range(200)]


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_lock_excludes_other_processes_until_close(site, lock):
    def take(mode):
        with opened(site / "f") as fd:
            lock(fd, mode | fcntl.LOCK_NB)

    with opened(site / "f") as fd:
        lock(fd, fcntl.LOCK_SH)
        ROOT.call(take, fcntl.LOCK_SH)
        with raises_errno(errno.EAGAIN):
            ROOT.call(take, fcntl.LOCK_EX)
    ROOT.call(take, fcntl.LOCK_EX)


@pytest.mark.parametrize("removal", ["unlink", "rename"])
@pytest.mark.parametrize("committed", [False, True], ids=["new", "old"])
def test_a_file_works_after_losing_its_name(site, removal, committed):
    if committed:
        (site / "f").write_bytes(b"old")
        site.remount()
    (site / "other").write_bytes(b"other")
    with opened(site / "f") as fd:
        os.write(fd, b"before")
        if removal == "unlink":
            os.unlink(site / "f")
        else:
            os.rename(site / "other", site / "f")
        os.write(fd, b"x" * MIB)
        os.fsync(fd)
        os.fchmod(fd, 0o600)
        assert os.fstat(fd).st_nlink == 0
        with opened(f"/proc/self/fd/{fd}", os.O_RDONLY) as again:
            assert os.read(again, 8) == b"beforexx"
    site.remount()
    assert [path.read_bytes() for path in site.path.iterdir()] == [b"other"]


@pytest.mark.parametrize("ending", ["close", "crash"])
def test_a_file_with_no_name_is_freed_in_the_end(mount, ending):
    empty = used(mount)
    (mount / "f").write_bytes(b"x" * 8 * MIB)
    with opened(mount / "f", os.O_RDONLY) as fd:
        os.unlink(mount / "f")
        assert used(mount) >= 8 * MIB
        assert os.pread(fd, 1, 7 * MIB) == b"x"
        if ending == "crash":
            crash(mount)
    wait_until(lambda: used(mount) < empty + MIB, "the space to come back")


def test_statfs_follows_the_data(mounts):
    mount = mounts(max_size="64M")
    before = os.statvfs(mount.path)
    assert (before.f_frsize, before.f_namemax) == (4096, 255)
    assert 48 * MIB < before.f_bavail * 4096 <= before.f_blocks * 4096 <= 64 * MIB
    (mount / "f").write_bytes(b"x" * 8 * MIB)
    assert 8 * MIB <= (before.f_bavail - os.statvfs(mount.path).f_bavail) * 4096 < 9 * MIB
