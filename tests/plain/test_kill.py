"""kill -9 of the daemon under load: every file is a whole version, and no synced one is lost."""

import errno
import os
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.command import PATIENCE
from plain.support import opened

# EIO is the kernel's answer to a request that it was copying to or from the daemon as that died.
DEAD = {errno.ENOTCONN, errno.ECONNABORTED, errno.EIO}


def contents(version, size=None):
    rng = random.Random(version)
    size = size or rng.choice([20, 900, 5000, 70_000, 600_000])
    return b"%08d" % version + rng.randbytes(size)


class Writer:
    """Takes one file through numbered versions. `save` makes one; `find` checks and names it."""

    size = None
    flags = os.O_TRUNC

    def __init__(self, top):
        self.path = top / type(self).__name__
        self.begun = self.synced = 0
        self.create()

    def create(self):
        self.path.write_bytes(contents(0, self.size))

    def write(self, path, data, sync):
        with opened(path, os.O_WRONLY | os.O_CREAT | self.flags) as fd:
            third = len(data) // 3 + 1
            for offset in range(0, len(data), third):
                os.write(fd, data[offset:offset + third])
            if sync:
                os.fsync(fd)

    def sync_directory(self):
        with opened(self.path.parent, os.O_RDONLY) as fd:
            os.fsync(fd)

    def save(self, version, sync):
        self.write(self.path, contents(version, self.size), sync)

    def find(self):
        data = self.path.read_bytes()
        whole = data[:8].isdigit() and data == contents(int(data[:8]), self.size)
        assert whole, f"{self.path} tore"
        return int(data[:8])

    def work(self, rng, progress, killed):
        try:
            while True:
                self.begun += 1
                sync = rng.random() < 0.3
                self.save(self.begun, sync)
                if sync:
                    self.synced = self.begun
                progress.release()
        except OSError as error:
            if not killed.is_set() or error.errno not in DEAD:
                raise

    def check(self):
        version = self.find()
        assert self.synced <= version <= self.begun, self.path
        self.begun = self.synced = version


class InPlace(Writer):
    size = 50_000
    flags = 0


class ByRename(Writer):
    def save(self, version, sync):
        temporary = self.path.with_suffix(".new")
        self.write(temporary, contents(version), sync=False)
        os.rename(temporary, self.path)
        if sync:
            self.sync_directory()


class Appender(Writer):
    size = 92
    flags = os.O_APPEND

    def find(self):
        data = self.path.read_bytes()
        assert len(data) % 100 == 0, f"{self.path} tore"
        last = len(data) // 100 - 1
        recent = range(max(0, self.synced - 20), last + 1)
        assert data[recent.start * 100:] == b"".join(contents(n, self.size) for n in recent)
        return last


class InOrder(Writer):
    """Renames a, then b. What survives is a prefix of the commits, so b is never ahead."""

    def create(self):
        for letter in "ab":
            os.makedirs(self.path / f"{letter}0")

    def save(self, version, sync):
        for letter in "ab":
            os.rename(self.path / f"{letter}{version - 1}", self.path / f"{letter}{version}")
        if sync:
            self.sync_directory()

    def find(self):
        a, b = (int(name[1:]) for name in sorted(os.listdir(self.path)))
        assert a - b in (0, 1)
        os.rename(self.path / f"a{a}", self.path / f"a{b}")
        return b


@pytest.mark.timeout(600)
def test_a_hundred_kills_under_load(mounts, rng):
    # A small image, so that pages are reused and checkpoints are frequent.
    mount = mounts("commit_interval=0.01", max_size="32M")
    writers = [kind(mount.path) for kind in (Writer, InPlace, ByRename, Appender, InOrder)]
    for kill in range(100):
        mount.sync()
        progress = threading.Semaphore(0)
        killed = threading.Event()
        with ThreadPoolExecutor(len(writers)) as threads:
            jobs = [threads.submit(writer.work, random.Random(rng.random()), progress, killed)
                    for writer in writers]
            try:
                assert all(progress.acquire(timeout=PATIENCE) for _ in range(rng.randint(1, 80)))
            finally:
                killed.set()
                mount.kill()
        for job in jobs:
            job.result()
        if kill % 10 == 0:
            mount.fsck()
        mount.start()
        for writer in writers:
            writer.check()
    assert min(writer.synced for writer in writers) > 0
