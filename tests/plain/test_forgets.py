"""A removed file's space is freed at its FORGET, and the kernel lets requests overtake those."""

import concurrent.futures
import os
import signal
import threading
from pathlib import Path

from harness import KIB, MIB, ioctl, wait_until
from plain.support import fill, opened

ROUNDS = 25  # the kernel serves 16 FORGETs first, then 8 requests


def right_after_removing(daemon, path, function, *args):
    """Has the request of `function` queued together with the FORGET of `path`."""
    with concurrent.futures.ThreadPoolExecutor(1) as caller:
        waits_in = Path(f"/proc/self/task/{caller.submit(threading.get_native_id).result()}/wchan")
        with opened(path, os.O_PATH):
            os.unlink(path)
            os.kill(daemon, signal.SIGSTOP)
        try:
            call = caller.submit(function, *args)
            wait_until(lambda: call.done() or "request" in waits_in.read_text(), "it to queue")
        finally:
            os.kill(daemon, signal.SIGCONT)
        return call.result()


def test_a_write_finds_the_space(mounts):
    mount = mounts(max_size="2M")
    daemon = mount.status()["pid"]
    for _ in range(ROUNDS):
        with opened(mount / "next", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            fill(mount / "filler", 4 * KIB)
            written = right_after_removing(daemon, mount / "filler", os.write, fd, bytes(256 * KIB))
            assert written == 256 * KIB


def test_statfs_shows_the_space(mount):
    daemon = mount.status()["pid"]
    with opened(mount.path, os.O_RDONLY) as fd:
        for _ in range(ROUNDS):
            (mount / "file").write_bytes(bytes(MIB))
            usage = right_after_removing(daemon, mount / "file", os.fstatvfs, fd)
            assert (usage.f_blocks - usage.f_bfree) * usage.f_frsize < MIB


def test_a_snapshot_does_not_keep_the_space(mount):
    daemon = mount.status()["pid"]
    with opened(mount.path, os.O_RDONLY) as fd:
        for number in range(ROUNDS):
            (mount / "file").write_bytes(bytes(MIB))
            right_after_removing(daemon, mount / "file", ioctl.IOC_SNAPSHOT, fd, ioctl.VERSION,
                                 ioctl.CREATE, b"%d" % number)
    assert mount.status()["space"]["used"] < MIB
