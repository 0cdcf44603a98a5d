"""Who goes on while a large commit is under way, and that none of them sees half of it."""

import concurrent.futures
import contextlib
import os
import threading

import pytest

from harness import ioctl, run
from txn.stage import opened, result

FILES = 3000


def fill(top, version):
    for number in range(FILES):
        (top / f"big/{number}").write_text(str(version))


@contextlib.contextmanager
def beside(*functions):
    """Calls each again and again, on a thread of its own."""
    stop = threading.Event()

    def repeat(function):
        while not stop.is_set():
            function()

    with concurrent.futures.ThreadPoolExecutor(len(functions)) as pool:
        futures = [pool.submit(repeat, function) for function in functions]
        try:
            yield
        finally:
            stop.set()
        for future in futures:
            result(future)


@pytest.mark.parametrize("way", ["files", "link", "directory"])
def test_nobody_reads_a_new_file_and_then_opens_an_old_one(mount, rng, way):
    (mount / "big").mkdir()
    fill(mount.path, 0)
    for version in range(4):
        for side in "ab":
            (mount / f"{side}{version}").mkdir()
            (mount / f"{side}{version}/f").write_text(str(version))

    def point(top, version):
        for side in "ab":
            if way == "link":
                (top / "next").symlink_to(f"{side}{version}")
                os.rename(top / "next", top / side)
            elif way == "directory":
                if version:
                    os.rename(top / side, top / f"{side}{version - 1}")
                os.rename(top / f"{side}{version}", top / side)

    point(mount.path, 0)
    paths = [f"big/{n}" for n in (0, FILES // 2, FILES - 1)]
    paths += [] if way == "files" else ["a/f", "b/f"]

    def reader(paths):
        newest = 0

        def read():
            nonlocal newest
            version = int((mount / rng.choice(paths)).read_text())
            assert version >= newest
            newest = version

        return read

    log = []

    def write():
        log.append(f"{len(log)}\n")
        with open(mount / "log", "a") as file:
            file.write(log[-1])

    for version in 1, 2:
        txn = mount.begin()
        fill(txn.path, version)
        point(txn.path, version)
        with beside(reader(paths), reader(paths[-2:]), write):
            txn.commit()
    assert (mount / "log").read_text() == "".join(log)


@pytest.mark.bulk
@pytest.mark.parametrize("work", ["diff", "commit"])
def test_unrelated_opens_are_answered_meanwhile(mounts, work):
    """By order alone: a status comes after the work, and many opens that began later before it."""
    mount = mounts("notify=no")
    (mount / "unrelated").write_text("1")
    txn = mount.begin()
    (txn / "big").mkdir()
    run("sh", "-c", "seq 100000 | xargs touch", cwd=txn / "big")
    opens = []
    with concurrent.futures.ThreadPoolExecutor() as pool, ioctl.directory(mount.path) as fd:
        long = pool.submit(txn.commit if work == "commit" else txn.changes)
        while not long.done():
            later = pool.submit(ioctl.IOC_SYNC, fd)
            opens.append(0)
            while not later.done():
                with opened(mount / "unrelated") as file:
                    assert os.read(file, 9) == b"1"
                opens[-1] += not later.done()
        result(long)
    assert max(opens) > 20
    txn.close()
