"""Large transactions and many of them: space bounds the one, and nothing builds up in the other."""

import collections
import os
import re
import time
from pathlib import Path

import pytest

from harness import BUILD, GIB, MIB, Transaction, run, wait_until
from txn.stage import assert_idle, opened, page_of, populate, read

SOAK = pytest.mark.soak, pytest.mark.timeout(7200)


def contents(number, generation, size):
    return (b"%11d %3d " % (number, generation)) * (size // 16)


def fill(top, files, size, generation):
    for number in range(files):
        if number % 1000 == 0:
            (top / str(number // 1000)).mkdir(exist_ok=True)
        (top / f"{number // 1000}/{number}").write_bytes(contents(number, generation, size))


def verify(top, files, size, generation):
    for number in range(files):
        assert (top / f"{number // 1000}/{number}").read_bytes() == \
            contents(number, generation, size), number


@pytest.mark.parametrize("options, files, total", [
    ("cache_size=256K", 500, 8 * MIB),  # far more than the cache, so the workspace spills
    pytest.param("", 100_000, 5 * GIB, marks=SOAK),
])
def test_a_transaction_that_rewrites_everything_aborts_and_commits(mounts, options, files, total):
    mount = mounts(options)
    size = -(-total // files // 16) * 16
    fill(mount, files, size, 0)
    mount.sync()
    used = mount.status()["space"]["used"]
    for generation, ending, kept in (1, "abort", 0), (2, "commit", 2):
        txn = mount.begin()
        fill(txn, files, size, generation)
        assert txn.describe()["written"] >= total
        locks, start = mount.counter("locks"), time.monotonic()
        getattr(txn, ending)()
        print(f"{ending}: {time.monotonic() - start:.1f} s, {locks} locks, "
              f"peak {mount.peak_memory() // MIB} MiB")
        assert_idle(mount)
        wait_until(lambda: mount.status()["space"]["used"] < used * 1.05, "the space to return")
        verify(mount, files, size, kept)
    assert mount.peak_memory() < GIB
    mount.kill()
    verify(mount.start(), files, size, 2)


def resident(mount):
    status = Path(f"/proc/{mount.daemon.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) * 1024


def overlapping_transactions(mount, count):
    """Some transaction is always open, and each uses a new name, so only pruning bounds stamps."""
    lanes = [{}, {"optimistic": True}, {}, {"read_only": True}]
    populate(mount, *(f"{lane}/f" for lane in range(len(lanes))))
    running = collections.deque()
    for number in range(count):
        lane = number % len(lanes)
        txn = Transaction(mount.path, **lanes[lane])
        if lanes[lane].get("read_only"):
            read(txn / "0/f")
        else:
            with opened(txn / f"{lane}/{number}", os.O_WRONLY | os.O_CREAT) as fd:
                os.write(fd, page_of(number))
            os.rename(txn / f"{lane}/{number}", txn / f"{lane}/f")
        running.append(txn)
        if len(running) == len(lanes):
            running.popleft().commit()
        yield number + 1
    for txn in running:
        txn.commit()


def test_nothing_builds_up_over_many_transactions(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}", max_size="2M")  # less than they write in all
    for done in overlapping_transactions(mount, 700):
        if done % 50 == 0:
            status = mount.status()
            assert status["counters"]["stamps"] < 1200 and status["counters"]["locks"] < 100
            assert status["space"]["used"] < MIB
    assert_idle(mount)
    wait_until(lambda: mount.counter("kernel_inodes") < 100, "the kernel to forget the views")


@pytest.mark.soak
@pytest.mark.timeout(7200)
def test_the_engine_alone_stays_flat_over_a_million_transactions():
    print(run(BUILD / "tests/txn/endurance_test", 1_000_000).stdout)


@pytest.mark.soak
@pytest.mark.timeout(7200)
def test_memory_and_image_stay_flat_over_a_million_transactions(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    samples = []
    for done in overlapping_transactions(mount, 1_000_000):
        if done % 20_000 == 0:
            counters = mount.status()["counters"]
            samples.append((resident(mount), mount.image.stat().st_size))
            print(done, *samples[-1], counters["stamps"], counters["kernel_inodes"], flush=True)
    for series in zip(*samples):
        assert max(series[25:]) <= max(series[:25]) * 1.1 + 2 * MIB
    assert_idle(mount)
