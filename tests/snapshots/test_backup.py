"""Streams from a live mount, and the images that they rebuild."""

import json
import os
import pty
import select
import shutil
import subprocess

import pytest

from harness import (GIB, MIB, assert_same_tree, describe_tree, ioctl, pactfs, run, spawn,
                     wait_until)
from snapshots import streams
from snapshots.helpers import (PAGE, backup, churn, damage, delete, image_of_files, make_files,
                               populate, save, snapshot, snapshots, view, write_at)


def identities(mount):
    return [(each["name"], each["id"], each["time"]) for each in snapshots(mount)]


def inode_facts(top):
    infos = {name: os.lstat(top / name) for name in describe_tree(top)}
    return {name: (info.st_ino, info.st_ctime_ns, info.st_blocks) for name, info in infos.items()}


def test_a_lost_image_comes_back_from_a_full_and_three_incremental_streams(mounts, workdir, rng):
    mount = mounts(max_size="300M")
    populate(mount.path, rng)
    os.setxattr(mount / "empty", "user.largest", rng.randbytes(65536))
    changes = {
        "mon": lambda: None,
        "tue": lambda: run("fallocate", "-p", "-o", 2 * PAGE, "-l", 70 * PAGE, mount / "two-maps"),
        "wed": lambda: os.rename(mount / "dir/sub", mount / "empty/sub"),
        "thu": lambda: shutil.rmtree(mount / "empty"),
    }
    expected, files, since = {}, [], None
    for name, change in changes.items():
        change()
        churn(mount.path, rng, 80)
        expected[name] = describe_tree(mount.path)
        snapshot(mount, name)
        files.append(save(workdir / name, backup(mount, name, since)))
        since = name
    original = identities(mount), inode_facts(mount.path)
    mount.stop()
    mount.image.unlink()

    report = json.loads(pactfs("restore", mount.image, *files, "--json").stdout)
    assert report == {"streams": 4, "snapshot": "thu", "time": original[0][-1][2]}
    mount.fsck()
    assert_same_tree(expected["thu"], mount.start().path)
    for name, tree in expected.items():
        assert_same_tree(tree, view(mount, name))
    assert (identities(mount), inode_facts(mount.path)) == original
    assert mount.status()["space"]["max_size"] == 300 * MIB

    churn(mount.path, rng, 80)
    friday = describe_tree(snapshot(mount, "fri"))
    everything = b"".join(file.read_bytes() for file in files) + backup(mount, "fri", "thu")
    pactfs("restore", workdir / "again", "-", input=everything, text=False)
    assert_same_tree(friday, mounts(image=workdir / "again").path)


def test_an_ordinary_user_pipes_one_into_the_other(mounts, workdir, user, rng):
    mount = mounts(user=user)
    mount.call(populate, mount.path, rng, user)
    expected = mount.call(describe_tree, snapshot(mount, "s"))
    run("bash", "-o", "pipefail", "-c", 'pactfs backup "$0" s | pactfs restore "$1" -', mount.path,
        workdir / "copy", user=user)
    copy = mounts(user=user, image=workdir / "copy")
    assert_same_tree(expected, copy.call(describe_tree, copy.path))


def test_a_stalled_backup_blocks_nobody_and_outlives_its_snapshots(mounts, workdir, rng):
    mount = mounts()
    save(mount / "file", rng.randbytes(4 * MIB))
    snapshot(mount, "old")
    full = backup(mount, "old")
    write_at(mount / "file", MIB, rng.randbytes(4 * MIB))
    churn(mount.path, rng, 30)
    expected = describe_tree(snapshot(mount, "new"))
    source = spawn("pactfs", "backup", mount.path, "new", "--since", "old", text=False,
                   stdout=subprocess.PIPE)
    stream = source.stdout.read(100)
    delete(mount, "old")
    delete(mount, "new")
    for _ in range(3):
        save(mount / "file", rng.randbytes(6 * MIB))
        with mount.begin() as transaction:
            churn(transaction.path, rng, 10)
        snapshot(mount, "checkpoint")
        delete(mount, "checkpoint")
        stream += source.stdout.read(MIB // 2)
    assert source.poll() is None and mount.status()["space"]["held_back"] > 4 * MIB
    stream += source.stdout.read()
    assert source.wait() == 0
    wait_until(lambda: mount.status()["space"]["held_back"] == 0, "the versions to be let go")
    pactfs("restore", workdir / "copy", "-", input=full + stream, text=False)
    assert_same_tree(expected, mounts(image=workdir / "copy").path)


def test_beside_a_busy_writer(mounts, workdir, rng):
    mount = mounts("cache_size=1M")
    save(mount / "file", rng.randbytes(16 * MIB))
    expected = describe_tree(snapshot(mount, "s"))
    writer = spawn("sh", "-c", "while dd if=/dev/zero of=file bs=1M count=4 conv=notrunc,fsync "
                   "status=none; do touch begun; done", cwd=mount.path)
    wait_until((mount / "begun").exists, "the writer")
    run("bash", "-o", "pipefail", "-c", 'pactfs backup "$0" s | pactfs restore "$1" -', mount.path,
        workdir / "copy")
    assert writer.poll() is None
    assert_same_tree(expected, mounts(image=workdir / "copy").path)


def test_a_killed_backup_holds_nothing(mount, rng):
    save(mount / "file", rng.randbytes(2 * MIB))
    snapshot(mount, "s")
    source = spawn("pactfs", "backup", mount.path, "s", text=False, stdout=subprocess.PIPE)
    source.stdout.read(100)
    os.unlink(mount / "file")
    delete(mount, "s")
    source.kill()
    wait_until(lambda: mount.status()["space"]["used"] < MIB, "the pages to be freed")


@pytest.mark.parametrize("few, many", [
    (100, 5000),
    pytest.param(1000, 100_000, marks=[pytest.mark.soak, pytest.mark.timeout(3600)]),
])
def test_an_incremental_follows_what_changed(mounts, workdir, rng, few, many):
    costs = []
    for count in few, many:
        mount = mounts(image=image_of_files(workdir, count))
        save(mount / "big", rng.randbytes(count * 1000))
        snapshot(mount, "a")
        write_at(mount / "big", 5 * PAGE + 1, b"one page")
        os.rename(mount / "d0", mount / "renamed")
        snapshot(mount, "b")
        snapshot(mount, "c")
        before = mount.remount().counter("cache_misses")
        stream = backup(mount, "b", "a")
        costs.append((len(stream), mount.counter("cache_misses") - before))
        print(f"{count} files: bytes and pages read: {costs[-1]}")
        pages = [data for kind, *_, data in streams.deltas(stream) if kind == streams.PAGES]
        assert len(b"".join(pages)) == PAGE and b"one page" in pages[0]
        assert not list(streams.deltas(backup(mount, "c", "b")))
    assert all(size < PAGE + 500 and 0 < reads <= 30 for size, reads in costs)


def test_each_read_does_little_work_even_where_all_was_rewritten_and_nothing_differs(mounts):
    mount = mounts("notify=no")  # events would be counted too
    make_files(mount.path, 2000)
    snapshot(mount, "before")
    run("chmod", "-R", "go=", mount.path)
    pactfs("snapshot", "restore", mount.path, "before")
    snapshot(mount, "after")
    stream, costs = b"", []
    with ioctl.directory(mount.path) as fd:
        ioctl.IOC_QUERY(fd, ioctl.VERSION, ioctl.BACKUP, 0, b"after", b"before")
        size = 1
        while size:
            before = mount.counter("cache_hits")
            size, _, data = ioctl.IOC_READ(fd, 0, 0, b"")
            costs.append(mount.counter("cache_hits") - before)
            stream += data[:size]
    assert len(stream) < PAGE and 0 < max(costs) < sum(costs) / 10


def test_progress_shows_on_a_terminal(mount, workdir):
    save(mount / "file", bytes(16 * MIB))
    snapshot(mount, "s")
    master, terminal = pty.openpty()
    with open(master, "rb", 0) as screen, open(terminal):
        source = spawn("pactfs", "backup", mount.path, "s", stdout=subprocess.PIPE,
                       stderr=terminal, text=False)
        sink = spawn("pactfs", "restore", workdir / "copy", "-", stdin=subprocess.PIPE,
                     stdout=subprocess.DEVNULL, stderr=terminal, text=False)
        shown = b""
        while b"backing up: " not in shown or b"restoring: " not in shown:
            assert sink.stdin.write(source.stdout.read(4 * PAGE)), shown
            if select.select([screen], [], [], 0.02)[0]:
                shown += screen.read(1000)
        sink.communicate(source.stdout.read())
    assert (source.wait(), sink.returncode) == (0, 0)


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_memory_does_not_follow_the_size(mounts, workdir):
    mount = mounts("cache_size=8M")
    run("dd", "if=/dev/zero", f"of={mount / 'file'}", "bs=1M", f"count={GIB // MIB}")
    snapshot(mount, "s")
    mount.remount()
    run("bash", "-o", "pipefail", "-c", 'ulimit -d 262144; pactfs backup "$0" s | '
        'pactfs restore "$1" -', mount.path, workdir / "copy")
    print(f"the daemon's peak: {mount.peak_memory() / MIB:.1f} MiB")
    assert mount.peak_memory() < 64 * MIB
    run("cmp", mount / "file", mounts(image=workdir / "copy") / "file")


def test_the_limit_is_raised_for_snapshots_that_the_source_had_deleted(mounts, workdir, rng):
    mount = mounts(max_size="4M")
    series, since = b"", None
    for name in "abcdef":
        save(mount / "file", rng.randbytes(MIB))
        snapshot(mount, name)
        series += backup(mount, name, since)
        if since:
            delete(mount, since)
        since = name
    refused = pactfs("restore", workdir / "copy", "-", "--max-size", "4M", input=series, text=False,
                     status=1)
    assert b"larger --max-size" in refused.stderr and not (workdir / "copy").exists()
    assert b"raised" in pactfs("restore", workdir / "copy", "-", input=series, text=False).stderr
    assert_same_tree(mount.path, mounts(image=workdir / "copy").path)


def test_a_name_that_is_used_again_goes_to_the_later_snapshot(mounts, workdir):
    mount = mounts()
    series, since = b"", None
    for number, name in enumerate(["odd", "even", "odd"]):
        save(mount / "file", b"%d" % number)
        if number == 2:
            delete(mount, name)
        snapshot(mount, name)
        series += backup(mount, name, since)
        since = name
    pactfs("restore", workdir / "copy", "-", input=series, text=False)
    copy = mounts(image=workdir / "copy")
    assert identities(copy) == identities(mount)
    assert (view(copy, "odd") / "file").read_bytes() == b"2"


def test_a_file_that_was_unlinked_and_open_takes_no_name_or_lasting_space(mounts, workdir, rng):
    mount = mounts()
    with open(save(mount / "file", rng.randbytes(MIB)), "rb"):
        os.unlink(mount / "file")
        snapshot(mount, "s")
    pactfs("restore", workdir / "copy", "-", input=backup(mount, "s"), text=False)
    copy = mounts(image=workdir / "copy")
    delete(copy, "s")
    assert os.listdir(copy.path) == []
    wait_until(lambda: copy.status()["space"]["used"] < MIB, "the file to be freed")


def test_a_read_only_mount_gives_the_same_stream(mount, rng):
    populate(mount.path, rng)
    snapshot(mount, "s")
    stream = backup(mount, "s")
    churn(mount.path, rng, 10)
    assert backup(mount.remount("ro"), "s") == stream == streams.seal(streams.frames(stream))


def test_refusals(mount, workdir):
    snapshot(mount, "early")
    snapshot(mount, "late")
    for arguments, words in [
        ([mount.path, "absent", "--since", "early"], "no snapshot is called 'absent'"),
        ([mount.path, "late", "--since", "absent"], "no snapshot is called 'absent'"),
        ([mount.path, "late", "--since", ""], "no snapshot is called ''"),
        ([mount.path, "n" * 300], "no snapshot is called"),
        ([mount.path, "early", "--since", "late"], "'late' is not older than 'early'"),
        ([mount.path, "late", "--since", "late"], "is not older"),
        ([workdir, "late"], "not on a pactfs mount"),
        ([mount.image, "late"], "not a directory"),
    ]:
        refused = pactfs("backup", *arguments, status=1)
        assert words in refused.stderr and not refused.stdout
    with open("/dev/full", "wb") as full:
        said = pactfs("backup", mount.path, "late", stdout=full, status=1).stderr
    assert "No space left" in said and "incomplete" in said
    with open(mount / "stream", "wb") as inside:
        assert "another disk" in pactfs("backup", mount.path, "late", stdout=inside).stderr
    master, terminal = pty.openpty()
    with open(master), open(terminal):
        assert "terminal" in pactfs("backup", mount.path, "late", stdout=terminal, status=2).stderr
        assert "terminal" in pactfs("restore", workdir / "new", "-", stdin=terminal,
                                    status=2).stderr


def test_a_damaged_page_ends_the_stream_as_incomplete(mount, workdir, rng):
    data = rng.randbytes(MIB)
    save(mount / "file", data)
    snapshot(mount, "s")
    mount.stop()
    damage(mount.image, data[100 * PAGE:][:32])
    mount.check_image = False
    mount.allow_log("cannot be read")
    failed = pactfs("backup", mount.start().path, "s", text=False, status=1)
    assert b"incomplete" in failed.stderr
    assert b"cut short" in pactfs("restore", workdir / "copy", "-", input=failed.stdout,
                                  text=False, status=1).stderr
