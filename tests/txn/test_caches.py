"""The kernel's caches never show what no version of the tree has held."""

import concurrent.futures
import contextlib
import ctypes
import itertools
import mmap
import os
import platform
import resource
import shutil
import socket
import struct
import subprocess
import threading
import time

import pytest

from harness import KIB, MIB, pactfs, run, spawn
from txn.stage import PAGE, opened, populate, read, result


def rounds(most):
    """From 1 on. A slow machine, as an emulated one, does fewer."""
    enough = time.monotonic() + 4
    return (number for number in range(1, most + 1) if number <= 6 or time.monotonic() < enough)


@contextlib.contextmanager
def racing(*loops):
    """Calls each function again and again, in a thread of its own, until the block ends."""
    stop = threading.Event()

    def repeat(loop):
        while not stop.is_set():
            loop()

    with concurrent.futures.ThreadPoolExecutor() as threads:
        racers = [threads.submit(repeat, loop) for loop in loops]
        try:
            yield lambda: not any(racer.done() for racer in racers)
        finally:
            stop.set()
        for racer in racers:
            result(racer)


@pytest.mark.quick
def test_a_name_that_was_absent_shows_once_a_run_has_made_it(mount):
    populate(mount, "d/", "gone", "moved")
    os.unlink(mount / "gone")
    os.rename(mount / "moved", mount / "elsewhere")
    names = ["new", "d/new", "gone", "moved"]
    assert not any((mount / name).exists() for name in names)
    pactfs("run", mount.path, "--", "sh", "-c", 'for f; do echo made > "$f"; done', "sh", *names,
           cwd=mount.path)
    run("sh", "-c", 'for f; do test -e "$f" || echo default > "$f"; done', "sh", *names,
        cwd=mount.path)
    assert {(mount / name).read_text() for name in names} == {"made\n"}


@pytest.mark.quick
def test_status_shows_what_the_kernel_was_found_to_do(mount):
    kernel = mount.status()["kernel"]
    assert (kernel["release"], kernel["page_size"]) == (platform.release(), mmap.PAGESIZE)
    assert kernel["tells_forced_unmount"]
    assert platform.release() in pactfs("status", "-v", mount.path).stdout
    (mount / "absent").exists()
    before = mount.counter("requests")
    for _ in range(100):
        (mount / "absent").exists()
    assert (mount.counter("requests") - before < 100) == kernel["caches_absent_names"]


@pytest.mark.quick
@pytest.mark.parametrize("reopening", [False, True], ids=["held open", "opened each time"])
@pytest.mark.parametrize("versions", [
    (b"limit=1\n", b"limit=2000000\n"), (b"a" * 5000, b"b" * 9000, b"c" * 100),
], ids=["small", "pages"])
def test_a_read_gives_one_version_of_a_file_that_commits_resize(mount, versions, reopening):
    names = ["config", *(f"other{number}" for number in range(5))]
    for name in names:
        (mount / name).write_bytes(versions[0])
    met = set()

    def check(fd):
        """The kernel takes a page, and then the size. Between the two, a reader must not stall."""
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_nivcsw
        met.add(data := os.pread(fd, 64 * KIB, 0))
        if resource.getrusage(resource.RUSAGE_THREAD).ru_nivcsw == before:
            for at in range(0, len(data), PAGE):
                assert data[at:at + PAGE] in [version[at:at + PAGE] for version in versions], \
                    [(chr(byte), len(list(same))) for byte, same in itertools.groupby(data)]

    def reopen():
        with opened(mount / "config") as fd:
            check(fd)

    with opened(mount / "config") as held, \
            racing(*[reopen if reopening else lambda: check(held)] * 2) as going:
        for number in rounds(100):
            with mount.begin() as txn:
                for name in names:
                    (txn / name).write_bytes(versions[number % len(versions)])
            assert not going() or os.pread(held, 64 * KIB, 0) == versions[number % len(versions)]
    assert met >= set(versions)


def remake(top, number):
    shutil.rmtree(top / "site")
    populate(top, "site/sub/index", value=number)


def move_aside(top, number):
    os.rename(top / "site", top / f"old{number}")
    os.unlink(top / f"old{number}/sub/index")
    populate(top, "site/sub/index", value=number)


def relink(top, number):
    old = (top / "site").resolve()
    populate(top, f"releases/{number}/sub/index", value=number)
    shutil.rmtree(old)
    (top / "site").unlink(missing_ok=True)
    (top / "site").symlink_to(f"releases/{number}")


@pytest.mark.parametrize("deploy", [remake, move_aside, relink])
def test_a_path_that_every_version_has_is_always_there(mount, deploy):
    populate(mount, "site/sub/index")
    index = mount / "site/sub/index"
    with racing(lambda: read(index), lambda: os.stat(index), lambda: os.listdir(index.parent)):
        for number in rounds(200):
            with mount.begin() as txn:
                deploy(txn, number)


def test_a_name_that_a_commit_removed_is_absent_and_free(mount):
    populate(mount, "site/index", "file")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(mount / "socket"))
    with opened(mount / "site") as inside:
        assert read(mount / "site/index") == 0 and (mount / "socket").exists()
        with mount.begin() as txn:
            shutil.rmtree(txn / "site")
            os.unlink(txn / "socket")
            os.unlink(txn / "file")
        for _ in range(3):
            with pytest.raises(FileNotFoundError):
                os.stat("index", dir_fd=inside)
            with pytest.raises(FileNotFoundError):
                os.mkdir("new", dir_fd=inside)
            with pytest.raises(FileNotFoundError):
                os.stat(mount / "site/index")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(mount / "socket"))
    os.mkdir(mount / "site")
    populate(mount, "file")


@pytest.mark.parametrize("where", ["plain", "view"])
@pytest.mark.parametrize("copy", [
    'cp "$1" "$2"', 'cp --sparse=always "$1" "$2"', 'cat "$1" > "$2"',
    'tar -cS -C "${1%/*}" f | tar -xO > "$2"',
], ids=["cp", "cp sparse", "cat", "tar"])
@pytest.mark.parametrize("has_data", [False, True], ids=["one hole", "with data"])
def test_a_copy_has_what_was_stored_in_a_hole_through_a_mapping(mount, workdir, where, copy,
                                                                has_data):
    top = mount if where == "plain" else mount.begin()
    # Starting a program later would close a copy of the descriptor, which writes the stores back.
    copier = spawn("sh", "-c", f"read _; {copy}", "sh", top / "f", workdir / "copy",
                   stdin=subprocess.PIPE)
    with opened(top / "f", os.O_RDWR | os.O_CREAT) as fd:
        os.ftruncate(fd, 4 * MIB)
        if has_data:
            os.pwrite(fd, bytes(range(256)) * 256, MIB)
        with mmap.mmap(fd, 0) as mapping:
            os.stat(top / "f")
            for at in 0, MIB + 64 * KIB, MIB + 128 * KIB, 3 * MIB:
                mapping[at:at + 64 * KIB] = b"data" * 16 * KIB
            copier.communicate("\n")
            assert copier.returncode == 0
            assert (workdir / "copy").read_bytes() == mapping[:]
            assert os.lseek(fd, 2 * MIB, os.SEEK_DATA) == 3 * MIB


class Aio:
    """One write at a time, through the kernel's asynchronous interface."""

    CALLS = {"x86_64": (206, 207, 209, 208), "aarch64": (0, 1, 2, 4),
             "ppc64le": (227, 228, 230, 229)}

    def __init__(self):
        self.call = ctypes.CDLL(None, use_errno=True).syscall
        setup, self.destroy, self.submit, self.reap = self.CALLS[platform.machine()]
        self.context = ctypes.c_ulong()
        assert self.call(setup, 1, ctypes.byref(self.context)) == 0

    def write(self, fd, buffer):
        address = ctypes.addressof(ctypes.c_char.from_buffer(buffer))
        block = ctypes.create_string_buffer(
            struct.pack("=QQHhIQQQQQ", 0, 0, 1, 0, fd, address, len(buffer), 0, 0, 0))
        one, event = ctypes.c_long(1), ctypes.create_string_buffer(32)
        assert self.call(self.submit, self.context, one, ctypes.byref(ctypes.pointer(block))) == 1
        assert self.call(self.reap, self.context, one, one, event, None) == 1
        assert struct.unpack("=QQqq", event)[2] == len(buffer)

    def close(self):
        self.call(self.destroy, self.context)


def test_an_asynchronous_direct_write_is_not_hidden_by_cached_readers(mount):
    size = 128 * PAGE
    (mount / "f").write_bytes(bytes(size))
    with opened(mount / "f", os.O_RDWR | os.O_DIRECT) as direct, opened(mount / "f") as cached, \
            contextlib.closing(Aio()) as aio, mmap.mmap(-1, size) as buffer, \
            racing(*[lambda: os.pread(cached, size, 0)] * 2):
        for number in rounds(200):
            buffer[:] = bytes([number]) * size
            aio.write(direct, buffer)
            assert set(os.pread(cached, size, 0)) == {number}


@pytest.mark.parametrize("compare", [["diff", "-r"], ["cmp"]], ids=["diff", "cmp"])
def test_tools_tell_a_view_from_the_plain_tree_and_from_another(mount, compare):
    populate(mount, "site/sub/f")
    edited, other = mount.begin(optimistic=True), mount.begin(read_only=True)
    populate(edited, "site/sub/f", value=1)
    pactfs("snapshot", "create", mount.path, "s")
    name = "site" if compare[0] == "diff" else "site/sub/f"
    for top in mount.path, other.path, mount / ".pactfs/snap/s":
        assert run(*compare, top / name, edited / name, status=1).stdout
    run("cp", edited / "site/sub/f", mount / "site/sub/f")
    assert read(mount / "site/sub/f") == 1


def test_inside_a_run_files_keep_their_numbers(mount):
    populate(mount, "d/f")
    for flags in [], ["--read-only"]:
        shown = pactfs("run", mount.path, *flags, "--", "stat", "-c", "%i", mount / "d/f").stdout
        assert int(shown) == (mount / "d/f").stat().st_ino


def test_a_file_opened_to_update_in_a_transaction_can_be_read(mount):
    """It is refused reading ahead, by the kernel's idea of a page."""
    populate(mount, "f", pages=512, value=7)
    with mount.begin() as txn, opened(txn / "f", os.O_RDWR) as fd:
        assert {int(os.pread(fd, PAGE, page * PAGE)) for page in range(0, 512, 5)} == {7}
        with mmap.mmap(fd, 0) as mapping:
            assert int(mapping[-PAGE:]) == 7
