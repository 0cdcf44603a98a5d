"""Suspending the machine while calls wait for locks."""

from pathlib import Path

import pytest

from harness import spawn, wait_until
from txn.stage import populate, read, waiters, write

POWER = Path("/sys/power")


def suspend():
    """Freezes every task, as suspending does first, and thaws them again. Nothing sleeps."""
    Path("/sys/module/suspend/parameters/pm_test_delay").write_text("0")
    (POWER / "pm_freeze_timeout").write_text("5000")
    (POWER / "pm_test").write_text("freezer")
    with open(POWER / "state", "wb", buffering=0) as state:
        state.write(b"freeze")  # EBUSY if a task refuses, which the console then shows


def test_an_idle_mount_lets_the_machine_suspend(mount):
    populate(mount, "f")
    with mount.begin() as txn:
        write(txn / "f", 1)
        suspend()
    assert read(mount / "f") == 1


@pytest.mark.parametrize("command", ["rm", "cat", "tee -a", "truncate -s 0"])
def test_a_call_that_waits_for_a_lock_lets_the_machine_suspend(mounts, command):
    mount = mounts("lock_timeout=170")
    populate(mount, "f")
    holder = mount.begin()
    write(holder / "f", 1)
    child = spawn(*command.split(), (mount.begin() if command == "cat" else mount) / "f")
    wait_until(lambda: waiters(mount), "the program to queue")
    suspend()
    wait_until(lambda: waiters(mount), "the program to be waiting still")
    assert child.poll() is None
    holder.commit()
    assert child.wait() == 0
