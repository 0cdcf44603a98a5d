"""A deadline may pass while its wait is being worked out. The wait must end all the same."""

import os

import pytest

from harness import MIB, pactfs, wait_until
from harness.command import PATIENCE
from plain.support import opened


@pytest.fixture(autouse=True)
def preempted(use_variant):
    use_variant("plain/pactfs_preempted")


def test_the_daemon_keeps_its_timers(mounts):
    mount = mounts("max_append=20ms")
    with opened(mount / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
        for _ in range(30):
            os.write(fd, b"line\n")
            wait_until(lambda: not mount.status()["sessions"][0]["uncommitted"], "the commit")


def test_a_scrub_wakes_from_its_pauses(mount):
    (mount / "f").write_bytes(bytes([1]) * 48 * MIB)
    assert "clean" in pactfs("scrub", mount.path, "--rate", "100M", timeout=PATIENCE).stdout
