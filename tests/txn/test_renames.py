"""The kernel has one mutex for all renames between directories. One that waits must not hold it."""

import concurrent.futures
import contextlib
import errno
import os
import random
import signal
import time

import pytest

from harness import spawn, wait_until
from txn.stage import LOST, assert_idle, populate, read, result, waiters, write


def rename_by_path(tree):
    os.rename(tree / "a/busy", tree / "b/busy")


def rename_by_descriptor(tree):
    source, target = (os.open(tree / name, os.O_PATH) for name in "ab")
    try:
        os.rename("busy", "busy", src_dir_fd=source, dst_dir_fd=target)
    finally:
        os.close(source)
        os.close(target)


@pytest.mark.parametrize("rename", [rename_by_path, rename_by_descriptor])
def test_the_holder_can_rename_while_a_rename_waits_for_it(mount, rename):
    populate(mount, "a/busy", "b/other", "c/own", "d/other")
    holder = mount.begin()
    write(holder / "a/busy", 7)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        waiting = threads.submit(rename, mount)
        wait_until(lambda: waiters(mount) == {None}, "the rename to queue")
        os.rename(holder / "c/own", holder / "d/own")
        assert sorted(os.listdir(mount / "a")) == ["busy"]
        assert not waiting.done()
        holder.commit()
        result(waiting)
    assert read(mount / "b/busy") == 7
    assert sorted(os.listdir(mount / "d")) == ["other", "own"]


@pytest.mark.parametrize("written", ["a/f", "b/f"])
@pytest.mark.parametrize("yielding", [False, True])
def test_the_holder_can_rename_while_the_lookup_of_a_rename_waits_for_it(stages, scheduler,
                                                                         written, yielding):
    stage = stages(f"scheduler={scheduler},lock_timeout=1000")
    populate(stage.mount, "a/f", "b/", "c/g", "d/")
    first, second = stage.begin(yielding=yielding), stage.begin(yielding=yielding)
    populate(first, written, value=1)
    moving = second.waits(os.rename, second / "a/f", second / "b/f")
    first.at_once(os.rename, first / "c/g", first / "d/g")
    first.commit()
    result(moving)
    second.commit()
    assert read(stage.mount / "b/f") == (written == "a/f")
    assert os.listdir(stage.mount / "d") == ["g"]


def test_a_deadlock_through_the_kernel_s_mutex_is_broken(stages):
    """The rename uses up its second try on the lookup, and then has to wait again."""
    stage = stages("lock_timeout=1000")
    populate(stage.mount, "a/f", "b/", "c/g", "d/", "e/g", "h/")
    first, second, third = stage.begin(), stage.begin(), stage.begin()
    populate(first, "a/f")
    assert os.listdir(third / "b") == []
    moving = second.waits(os.rename, second / "a/f", second / "b/f")
    first.at_once(os.rename, first / "e/g", first / "h/g")
    first.commit()
    wait_until(lambda: any(edge["holder"]["transaction"] == third.id
                           for edge in stage.mount.locks()["waits_for"]), "the second wait")
    os.rename(third / "c/g", third / "d/g")
    assert moving.exception(60).errno in LOST


def waiting_chmod(mount, holder):
    """It keeps its directory locked in the kernel."""
    holder.lock("a")
    chmod = spawn("chmod", "750", mount / "a")
    wait_until(lambda: waiters(mount) == {None}, "chmod to queue")
    return chmod


def test_a_deadlock_through_a_directory_s_lock_and_the_mutex_is_broken(mounts):
    """A plain rename holds the mutex and wants the directory; the holder's wants the mutex."""
    mount = mounts("lock_timeout=1000")
    mount.allow_log("gave up waiting")
    populate(mount, "a/f", "b/", "c/g", "d/")
    holder = mount.begin()
    chmod = waiting_chmod(mount, holder)
    plain = spawn("mv", "-T", mount / "a/f", mount / "b/f")

    def rename_once_more():
        os.rename(holder / "c/g", holder / "d/g")
        os.rename(holder / "d/g", holder / "c/g")
        return chmod.poll() is not None

    wait_until(rename_once_more, "chmod to give up")
    holder.commit()
    assert chmod.returncode == 1 and plain.wait(60) == 0


def test_renames_that_are_blocked_on_another_filesystem_end_no_wait(mounts):
    mount, other = mounts("lock_timeout=1000"), mounts()
    populate(mount, "a/")
    populate(other, "a/f", "a/g", "a/h", "b/")
    holder = mount.begin()
    chmod = waiting_chmod(mount, holder)
    with concurrent.futures.ThreadPoolExecutor() as threads:
        other.daemon.send_signal(signal.SIGSTOP)
        try:
            moves = [threads.submit(os.rename, other / "a" / name, other / "b" / name)
                     for name in "fgh"]
            time.sleep(2)  # twice as long as a stuck mutex is borne
        finally:
            other.daemon.send_signal(signal.SIGCONT)
        for move in moves:
            result(move)
    holder.commit()
    assert chmod.wait(60) == 0


def shuffle(mount, seed, rounds, plain):
    rng = random.Random(seed)
    places = [f"{directory}/{name}" for directory in "abc" for name in ("f", "g", "sub")]
    expected = {errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY, errno.ESTALE}
    # Such a wait is cut short where it holds up a commit or a rename.
    expected |= {errno.EBUSY} if plain else set(LOST)

    def step(top):
        path = top / rng.choice(places)
        try:
            rng.choice([lambda: os.rename(path, top / rng.choice(places))] * 3 + [
                lambda: os.chmod(path, rng.choice([0o700, 0o755])),
                lambda: os.chmod(path.parent, rng.choice([0o700, 0o755])),
                lambda: os.utime(path.parent), lambda: os.listdir(path.parent), path.touch])()
        except OSError as error:
            assert error.errno in expected, error

    commits = 0
    for _ in range(rounds):
        if plain:
            step(mount)
            continue
        txn = mount.begin(yielding=rng.random() < 0.5)
        for _ in range(rng.randint(1, 4)):
            step(txn)
        with contextlib.suppress(OSError):
            txn.commit()
            commits += 1
        txn.close()
    return commits


@pytest.mark.parametrize("rounds", [40, pytest.param(1000, marks=[pytest.mark.soak,
                                                                  pytest.mark.timeout(3000)])])
def test_random_renames_and_commits_never_stall(mounts, scheduler, rng, rounds):
    mount = mounts(f"scheduler={scheduler},lock_timeout=10000")
    mount.allow_log("gave up waiting")
    populate(mount, "a/f", "a/sub/", "b/g", "c/f", "c/sub/x")
    with concurrent.futures.ThreadPoolExecutor(6) as threads:
        workers = [threads.submit(shuffle, mount, rng.random(), rounds, number < 2)
                   for number in range(6)]
    assert sum(worker.result() for worker in workers) > rounds / 2
    assert_idle(mount)
