"""The history stays within its age and size, and gives way to every write."""

import errno
import os

import pytest

from fsck.anatomy import Anatomy
from harness import KIB, MIB, pactfs, raises_errno, wait_until
from history.helpers import at, entries, numbers, plain, record
from plain.support import fill
from plain.test_hosts import Host
from snapshots.helpers import snapshot, view


def rewrite(mount, size, name="f"):
    record(mount, f"head -c {size} /dev/urandom > {name}")


def available(mount):
    found = os.statvfs(mount.path)
    return found.f_bavail * found.f_frsize


def test_entries_expire(mounts):
    mount = mounts("history_age=1s")
    rewrite(mount, MIB)
    rewrite(mount, MIB)
    wait_until(lambda: mount.status()["history"] == {"entries": 0, "bytes": 0})
    mount.stop()
    assert not Anatomy(mount.image).extras()


def test_the_oldest_go_to_stay_within_the_size(mounts):
    mount = mounts("history_size=4M")
    for _ in range(10):
        rewrite(mount, MIB)
    status = mount.status()
    assert status["options"]["history_size"] == 4 * MIB
    assert 2 * MIB < status["history"]["bytes"] <= 4 * MIB
    assert numbers(mount) == [10, 9, 8] and status["history"]["entries"] == 3
    assert mount.remount().status()["history"] == status["history"]


def test_off_keeps_none_and_drops_what_there_was(mount):
    record(mount, "touch a")
    record(mount.remount("history=off"), "touch b")
    wait_until(lambda: not entries(mount))
    assert "history=off" in at(mount, "undo", status=1).stderr


@pytest.mark.parametrize("option", ["history=some", "history_size=1", "history_age=soon"])
def test_bad_options(mounts, option):
    mount = mounts(start=False)
    assert "history" in pactfs("mount", mount.image, mount.path, "-o", option, status=2).stderr


@pytest.mark.parametrize("options", ["", "history=all"])
def test_it_takes_no_room_from_writes(mounts, options):
    bare, mount = mounts("history=off", max_size="32M"), mounts(options, max_size="32M")
    for each in bare, mount:
        for _ in range(5):
            rewrite(each, 4 * MIB)
        record(each, "rm f")
    assert numbers(mount) == [6, 5, 4, 3, 2, 1]
    wait_until(lambda: abs(available(mount) - available(bare)) < 256 * KIB)
    (mount / "some").write_bytes(b"s" * 12 * MIB)
    assert 1 not in numbers(mount) and 6 in numbers(mount)
    (mount / "some").unlink()
    for each in bare, mount:
        fill(each / "filler")
    assert abs((mount / "filler").stat().st_size - (bare / "filler").stat().st_size) < 256 * KIB


def test_snapshots_never_give_way(mounts):
    mount = mounts(max_size="16M")
    rewrite(mount, 4 * MIB)
    data = (mount / "f").read_bytes()
    snapshot(mount, "kept")
    record(mount, "rm f")
    with raises_errno(errno.ENOSPC):
        (mount / "large").write_bytes(b"x" * 13 * MIB)
    assert (view(mount.remount(), "kept") / "f").read_bytes() == data


@pytest.mark.parametrize("meanwhile", ["pactfs sync", "pactfs run -- touch other"])
def test_removing_most_of_a_nearly_full_image_is_undone(mounts, meanwhile):
    mount = mounts(max_size="64M")
    total = available(mount)
    plain(mount, f"mkdir big; for n in 1 2 3 4; do head -c {total * 23 // 100} /dev/urandom "
                 "> big/$n; done")
    assert available(mount) < total / 10
    sums = plain(mount, "cksum big/*")
    record(mount, "rm -rf big")
    plain(mount, meanwhile)
    written = mount.counter("pages_written")
    at(mount, "undo", 1)
    assert mount.counter("pages_written") - written < 200
    assert plain(mount.remount(), "cksum big/*") == sums and available(mount) < total / 10


def test_a_full_image_still_commits_a_removal(mounts):
    mount = mounts(max_size="8M")
    fill(mount / "filler")
    record(mount, "rm filler")
    (mount / "new").write_bytes(b"n" * 4 * MIB)


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_it_does_not_fill_the_host(mounts, workdir, kind):
    host = Host(workdir, kind)
    mount = mounts(image=host.path / "image", start=False)
    mount.mkfs()
    mount.start()
    for _ in range(40):
        rewrite(mount, 4 * MIB)
    assert 40 in numbers(mount) and 1 not in numbers(mount)
    wait_until(lambda: host.available() > 2 * MIB)
    (mount / "large").write_bytes(b"x" * 50 * MIB)
