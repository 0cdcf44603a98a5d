"""Freed space goes back to the host, however it is scattered."""

import os

import pytest

from harness import KIB, MIB, pactfs, run, wait_until
from history.helpers import at, record, used
from plain.support import crash, fallocate, fill, opened
from plain.test_hosts import Host

PUNCH = 3
STRIDE, KEPT = 256 * KIB, 8 * KIB
PIECES = 256


def taken(mount):
    return mount.image.stat().st_blocks * 512


def is_lean(mount):
    return taken(mount) <= 1.25 * used(mount) + 32 * MIB


def await_lean(mount):
    wait_until(lambda: is_lean(mount), "the host to get its space back", 60)


def piece(number, size):
    return (b"%7d " % number) * (size // 8)


def scatter(mount):
    """Leaves a few pages in use in each 256 KiB of the image."""
    with opened(mount / "sieve") as fd:
        for number in range(PIECES):
            os.write(fd, piece(number, STRIDE))
        os.fsync(fd)
        for number in range(PIECES):
            fallocate(fd, PUNCH, number * STRIDE + KEPT, STRIDE - KEPT)
        os.fsync(fd)


def assert_whole(mount):
    with opened(mount / "sieve", os.O_RDONLY) as fd:
        assert all(os.pread(fd, KEPT, n * STRIDE) == piece(n, KEPT) for n in range(PIECES))


def test_bursts_that_replace_a_product_and_keep_a_small_file(mounts, user):
    mount = mounts(user=user, max_size="1G")
    record(mount, "true", user=user)
    for burst in range(12):
        record(mount, "for n in $(seq 24); do head -c 250000 /dev/urandom > product$n; "
                      f"head -c 5000 /dev/urandom > kept{burst}.$n; done", user=user)
    assert taken(mount) > 64 * MIB
    at(mount, "forget", "--all", user=user)
    await_lean(mount)


@pytest.mark.parametrize("how", ["killed", "unmounted", "bloated"])
def test_what_an_earlier_mount_left(mounts, how):
    mount = mounts("history=off", max_size="1G")
    scatter(mount)
    if how == "killed":
        crash(mount)
    else:
        mount.stop()
        assert taken(mount) < 32 * MIB
        if how == "bloated":
            run("fallocate", "-l", mount.image.stat().st_size, mount.image)
        mount.start()
    await_lean(mount)
    crash(mount)
    assert_whole(mount)


def test_work_that_never_commits(mounts):
    mount = mounts("history=off", max_size="1G")
    pactfs("run", mount.path, "--", "sh", "-c", "head -c 64M /dev/urandom > large; exit 3",
           cwd=mount.path, status=3)
    await_lean(mount)


@pytest.mark.parametrize("kind", ["ext4", "ext3", "xfs", "tmpfs"])
def test_the_holes_are_not_counted_on_and_what_lies_between_them_is(mounts, workdir, kind):
    host = Host(workdir, kind)
    mount = mounts("history=off", image=host.path / "image", start=False)
    mount.mkfs()
    scatter(mount.start())
    with opened(mount / "accepted") as fd:
        os.write(fd, piece(0, MIB))
        await_lean(mount)
        host.fill()
    crash(mount)
    assert_whole(mount)
    assert (mount / "accepted").read_bytes() == piece(0, MIB)
    first = fill(mount / "first")
    os.unlink(mount / "sieve")
    second = fill(mount / "second")
    assert second > PIECES * KEPT // 2
    crash(mount)
    assert (mount / "first").read_bytes() == b"f" * first
    assert (mount / "second").read_bytes() == b"f" * second
