"""Suspending the machine while calls wait for locks."""

import errno
from pathlib import Path

import pytest

from harness import raises_errno, spawn, wait_until
from txn.stage import populate, read, waiters, write

POWER = Path("/sys/power")


def suspend(patience=5000):
    """Freezes every task, as suspending does first, and thaws them again. Nothing sleeps."""
    Path("/sys/module/suspend/parameters/pm_test_delay").write_text("0")
    (POWER / "pm_freeze_timeout").write_text(str(patience))
    (POWER / "pm_test").write_text("freezer")
    with open(POWER / "state", "wb", buffering=0) as state:
        state.write(b"freeze")  # EBUSY if a task refuses, which the console then shows


def test_an_idle_mount_lets_the_machine_suspend(mount):
    populate(mount, "f")
    with mount.begin() as txn:
        write(txn / "f", 1)
        suspend()
    assert read(mount / "f") == 1


@pytest.mark.parametrize("command", ["rm", "cat"])
def test_a_call_that_waits_for_a_lock_puts_suspending_off_and_is_not_harmed(mounts, command):
    """The kernel cannot freeze a task whose request the daemon has read and not answered."""
    mount = mounts("lock_timeout=170")
    populate(mount, "f")
    holder = mount.begin()
    write(holder / "f", 1)
    child = spawn(command, (mount.begin() if command == "cat" else mount) / "f")
    wait_until(lambda: waiters(mount), "the program to queue")
    with raises_errno(errno.EBUSY):
        suspend(patience=300)
    assert waiters(mount) and child.poll() is None
    holder.commit()
    assert child.wait() == 0
    suspend()
