"""The daemon's threads and syncs: that it wakes, starts and waits for no more than it needs."""

import concurrent.futures
import os
import re
import threading
from pathlib import Path

from harness import KIB, MIB, wait_until
from plain.support import opened

WRITING = os.O_WRONLY | os.O_CREAT


def threads_of(mount):
    return list(Path(f"/proc/{mount.status()['pid']}/task").iterdir())


def sleeps(threads):
    statuses = "".join((thread / "status").read_text() for thread in threads)
    return sum(map(int, re.findall(r"^voluntary_ctxt_switches:\s*(\d+)", statuses, re.MULTILINE)))


def test_requests_after_a_sync_wake_no_idle_worker(mounts):
    mount = mounts("poll=100000")  # so long that the leader never sleeps
    with opened(mount / "file", WRITING) as fd:
        os.fsync(fd)
        threads = threads_of(mount)
        before = sleeps(threads)
        for _ in range(2000):
            os.pwrite(fd, b"byte", 0)
        assert sleeps(threads) - before < 200


def test_many_short_transactions_start_few_threads(mount):
    def commit_often(name):
        for _ in range(100):
            with mount.begin(read_only=True) as txn:
                assert not (txn / name).exists()

    with concurrent.futures.ThreadPoolExecutor(4) as clients:
        list(clients.map(commit_often, "abcd"))
    assert len(threads_of(mount)) < 20


def test_a_sync_does_not_wait_for_committers_that_have_gone(mounts):
    """Each thread syncs once, beside a stream of requests that leaves the daemon no lull."""
    mount = mounts("commit_interval=3600")
    stop = threading.Event()

    def keep_busy():
        while not stop.is_set():
            os.statvfs(mount.path)

    def save(name):
        with opened(mount / name, WRITING) as fd:
            os.write(fd, name.encode())
            os.fsync(fd)

    with concurrent.futures.ThreadPoolExecutor(1) as background:
        busy = background.submit(keep_busy)
        try:
            for number in range(50):
                saver = threading.Thread(target=save, args=[str(number)])
                saver.start()
                saver.join()
        finally:
            stop.set()
        busy.result()
    mount.kill()
    mount.start()
    assert [(mount / str(number)).read_text() for number in range(50)] == list(map(str, range(50)))


def test_syncing_ahead_of_a_large_write_commits_none_of_it(mounts):
    mount = mounts("commit_interval=3600")
    (mount / "file").write_bytes(b"old")
    mount.sync()
    syncs = mount.counter("syncs")
    with opened(mount / "file", WRITING | os.O_TRUNC) as fd:
        for _ in range(64):
            os.write(fd, bytes(MIB // 4))
        wait_until(lambda: mount.counter("syncs") > syncs, "a sync in the background")
        mount.kill()
    assert (mount.start() / "file").read_bytes() == b"old"


def test_large_reads_at_odd_offsets(mount, rng):
    """These are the replies that go through a pipe."""
    data = rng.randbytes(2 * MIB + 123)
    (mount / "file").write_bytes(data)
    with opened(mount.remount() / "file", os.O_RDONLY | os.O_DIRECT) as fd:
        for _ in range(50):
            offset, size = rng.randrange(len(data)), rng.randrange(60 * KIB, MIB)
            assert os.pread(fd, size, offset) == data[offset:offset + size]
