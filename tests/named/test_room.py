"""What a view has accepted is kept, though the image or its host is full."""

import errno
import os
import subprocess

import pytest

from harness import KIB, MIB, run, spawn, wait_until
from history.helpers import at, listed, plain
from named.helpers import named, step, view
from plain.support import all_durable, fill, opened

COUNT = 12000


@pytest.fixture(params=["image", "host"])
def small(request, mounts, workdir, user):
    """An ordinary user's mount with 24 MiB, of the image's limit or of its host."""
    def make(options=""):
        host = workdir / "host"
        host.mkdir()
        size = "24M" if request.param == "host" else "64M"
        run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", host)
        mount = mounts(options, image=host / "image", user=user, start=False)
        mount.mkfs("--max-size", "24M" if request.param == "image" else "32M")
        return mount.start()
    return make


def make_files(top):
    (top / "d").mkdir()
    for number in range(COUNT):
        os.mknod(top / f"d/{number}", 0o644)


def leave(top, room):
    size = fill(top / "filler")
    os.truncate(top / "filler", size - room)


def until_refused(change, numbers):
    """Returns the numbers whose change was accepted."""
    accepted = []
    for number in numbers:
        try:
            change(number)
        except OSError as error:
            assert error.errno == errno.ENOSPC
            return accepted
        accepted.append(number)
    raise AssertionError("there was room for all")


def work(top):
    (top / "precious").write_text("precious")
    return until_refused(lambda n: os.chmod(top / f"d/{n * 37 % COUNT}", 0o600), range(COUNT))


def assert_kept(top, accepted):
    assert (top / "precious").read_text() == "precious"
    assert accepted and all(
        (top / f"d/{n * 37 % COUNT}").stat().st_mode & 0o777 == 0o600 for n in accepted)


def begin(mount, *words):
    return mount / at(mount, "begin", *words).stdout.strip()


@pytest.mark.parametrize("files_are", ["committed", "its own"])
def test_a_named_view(small, files_are):
    mount = small("save_interval=1h")
    if files_are == "committed":
        mount.call(make_files, mount.path)
    top = begin(mount, "--name", "t")
    if files_are == "its own":
        mount.call(make_files, top)
    mount.call(leave, mount.remount().path, 3 * MIB)
    accepted = mount.call(work, top)
    at(mount, "sync")
    mount.kill()
    mount.start().call(assert_kept, top, accepted)


@pytest.mark.parametrize("kind", ["step", "transaction", "nested", "spilling"])
def test_a_transaction_commits_all_that_it_accepted(small, kind):
    mount = small("cache_size=256K" if kind == "spilling" else "")
    mount.call(make_files, mount.path)
    at(mount, "snapshot", "create", "s")
    end = begin(mount, "--name", "t") if kind == "step" else mount.path
    mount.call(leave, mount.path, 2 * MIB)
    views = [end if kind == "step" else begin(mount)]
    if kind in ("step", "nested"):
        views.append(begin(mount, views[0]))
    accepted = mount.call(work, views[-1])
    for each in reversed(views[kind == "step":]):
        at(mount, "commit", each)
    mount.remount().call(assert_kept, end, accepted)


@pytest.mark.parametrize("script", [": > f", "truncate -s 0 f", "fallocate -p -l 56M f"])
def test_cutting_a_file_that_a_snapshot_has_in_pieces_is_done_or_refused(mounts, script):
    mount = mounts(max_size="64M")
    for start in 0, 4 * KIB:
        with opened(mount / "f") as fd:
            for offset in range(start, 56 * MIB, 8 * KIB):
                os.pwrite(fd, b"x" * 4 * KIB, offset)
    at(mount, "snapshot", "create", "s")
    fill(mount / "filler")
    result = run("sh", "-c", script, cwd=mount.path, status=None)
    was_cut = (mount.remount() / "f").stat().st_blocks == 0
    assert was_cut == (result.returncode == 0) == ("No space" not in result.stderr)


def test_reads_with_no_room_for_their_notes_cost_no_work_and_hide_no_conflict(small):
    mount = small()
    mount.call(make_files, mount.path)
    top = begin(mount, "--name", "t")
    mount.call((top / "precious").write_text, "precious")
    mount.call(fill, mount / "filler")
    assert plain(mount, f"find {top}/d -size 0 | wc -l") == f"{COUNT}\n"
    mount.remount()
    assert "counts as having read all" in mount.log()
    plain(mount, "rm filler; chmod 600 d/7")
    assert listed(at(mount, "commit", "t", status=75), "conflict") == {"d/7"}
    at(mount, "commit", "t", "--except", "d/7")
    assert plain(mount, "cat precious") == "precious"


@pytest.mark.parametrize("reader", ["the view", "a step that is running"])
def test_a_read_outlasts_a_crash(mounts, anyone, reader):
    mount = mounts("save_interval=0.1", user=anyone)
    plain(mount, "echo 1 > a")
    step(mount, "t", "touch b")
    last = mount.status()["commits"]["last"]
    if reader == "the view":
        run("cat", view(mount, "t") / "a", user=anyone)
    else:
        spawn("pactfs", "run", "--in", "t", "--", "sh", "-c", "cat a; exec sleep 100", user=anyone,
              cwd=mount.path, stdout=subprocess.PIPE).stdout.readline()
    wait_until(lambda: mount.status()["commits"]["last"] > last and all_durable(mount), timeout=15)
    mount.kill()
    plain(mount.start(), "echo 2 > a")
    assert listed(at(mount, "commit", "t", status=75), "conflict") == {"a"}
    assert "t" in named(mount)
