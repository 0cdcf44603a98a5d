"""What the daemon cannot tell, or cannot keep, is never taken for all being well."""

import errno
import os

import pytest

from fsck.anatomy import Anatomy, zero
from harness import BUILD, KIB, raises_errno, run, spawn, wait_until
from harness.sandbox import is_mounted
from history.helpers import at, entries, plain
from named.helpers import step, view
from plain.support import KEEP_SIZE, PUNCH_HOLE, crash, fallocate, fill, opened
from snapshots.helpers import damage


def test_callers_outside_the_daemons_pid_namespace_are_not_one_job(mounts):
    mount = mounts(start=False)
    daemon = spawn("unshare", "--pid", "--fork", "pactfs", "mount", "-f", mount.image, mount.path,
                   "-o", "history=all")
    wait_until(lambda: is_mounted(mount.path), "the mount")
    plain(mount, "mkdir first; sleep 0.2; mkdir second")  # the pause that ends another job's burst
    at(mount, "undo")
    assert os.listdir(mount.path) == ["first"]
    run("umount", mount.path)
    assert daemon.wait() == 0


def test_on_a_full_image_undo_never_passes_over_the_last_removal(mounts):
    mount = mounts("history=all", max_size="4M")
    for number in range(60):
        (mount / f"f{number}").write_bytes(b"x" * 1500)
    fill(mount / "filler")
    entries(mount)
    for number in range(60):
        (mount / f"f{number}").unlink()
        for entry in entries(mount)[:1]:
            assert at(mount, "show", str(entry["number"])).stdout.split()[-1] == f"f{number}"


def test_rescue_fails_if_it_cannot_list_them_all(mount):
    with opened(mount / "f") as fd:
        os.write(fd, b"uncommitted")
        crash(mount)
    mount.stop()
    zero(mount.image, Anatomy(mount.image).newest.saves)
    mount.check_image = False
    mount.allow_log("cannot be read")
    for flags in [], ["--apply"], ["--json"]:
        assert "cannot be listed" in at(mount.start(), "rescue", *flags, status=1).stderr
        mount.stop()


def ruin_the_view(mount):
    """A change that meets damage halfway takes the view back to its last step."""
    (mount / "f").write_bytes(b"a" * 8 * KIB + b"needle" * 600)
    step(mount, "t", "touch saved")
    mount.stop()
    damage(mount.image, b"needle" * 600)
    mount.check_image = False
    mount.allow_log("cannot be read|back at its last step|may not be durable")
    (view(mount.start("save_interval=1h"), "t") / "accepted").touch()
    with opened(view(mount, "t") / "f") as fd, raises_errno(errno.EIO):
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 1, 8 * KIB + 100)


@pytest.mark.parametrize("name, words, status", [("pactfs", "umount --force", 1),
                                                 ("umount.fuse.pactfs", "", 32)])
def test_unmounting_fails_if_accepted_work_was_dropped(mount, workdir, name, words, status):
    ruin_the_view(mount)
    (workdir / name).symlink_to(BUILD / "tools/pactfs")
    run(workdir / name, *words.split(), mount.path, status=status)
    mount.wait(int(name != "pactfs"))
    assert sorted(os.listdir(view(mount.start(), "t"))) == ["f", "saved"]


def test_sync_fails_once_if_accepted_work_was_dropped(mount):
    ruin_the_view(mount)
    at(mount, "sync", status=1)
    at(mount, "sync")


def test_a_remount_read_only_saves_the_work_in_a_view(mounts):
    mount = mounts("save_interval=1h")
    step(mount, "t", "true")
    (view(mount, "t") / "accepted").mkdir()
    last = mount.status()["commits"]["last"]
    run("mount", "-i", "-o", "remount,ro", mount.path)
    wait_until(lambda: mount.status()["commits"]["durable"] > last, "the step", 15)
    crash(mount, sync=False)
    assert os.listdir(view(mount, "t")) == ["accepted"]


def test_a_file_in_pieces_that_no_snapshot_has_is_cut_on_a_full_image(mounts):
    mount = mounts(max_size="64M")
    at(mount, "snapshot", "create", "s")
    for start in 0, 4 * KIB:
        with opened(mount / "f") as fd:
            for offset in range(start, 56 * KIB * KIB, 8 * KIB):
                os.pwrite(fd, b"x" * 4 * KIB, offset)
    fill(mount / "filler")
    plain(mount, ": > f")
    assert (mount.remount() / "f").stat().st_size == 0
