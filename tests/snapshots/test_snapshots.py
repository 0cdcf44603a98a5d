"""Creating, reading, listing and deleting snapshots."""

import errno
import mmap
import os
import shutil
import statistics
import time

import pytest

from harness import (MIB, ROOT, assert_same_tree, describe_tree, ioctl, pactfs, raises_errno, run,
                     wait_until)
from snapshots.helpers import (ACCESS_ACL, PAGE, acl, churn, delete, image_of_files, populate,
                               save, snapshot, snapshots, view, write_at)


def test_holds_only_committed_work(mount):
    save(mount / "edited", b"old")
    transaction = mount.begin()
    save(transaction / "in-transaction", b"x")
    with open(mount / "edited", "wb", 0) as edited, open(mount / "unborn", "wb", 0) as unborn, \
            open(mount / "synced", "wb", 0) as synced:
        edited.write(b"half")
        unborn.write(b"half")
        synced.write(b"first")
        os.fsync(synced.fileno())
        synced.write(b" second")
        taken = snapshot(mount, "s")
    transaction.commit()
    assert {path.name: path.read_bytes() for path in taken.iterdir()} == {
        "edited": b"old", "synced": b"first"}


def test_holds_a_file_as_soon_as_close_has_returned(mount):
    for number in range(50):
        save(mount / "file", b"%d" % number)
        assert (snapshot(mount, f"s{number}") / "file").read_bytes() == b"%d" % number


def test_stays_the_same_under_writes_remounts_and_kills(mounts, rng):
    mount = mounts("cache_size=1M")
    populate(mount.path, rng)
    expected = {}
    for name in "abc":
        churn(mount.path, rng, 80)
        expected[name] = describe_tree(mount.path)
        snapshot(mount, name)
    mount.kill()
    mount.start()
    for upset in lambda: None, mount.remount:
        churn(mount.path, rng, 80)
        shutil.rmtree(mount / "dir", ignore_errors=True)
        save(mount / "two-maps", rng.randbytes(10 * MIB))
        upset()
        for name, tree in expected.items():
            assert_same_tree(tree, view(mount, name))


def test_refuses_changes(mount):
    save(mount / "file", b"kept")
    taken = snapshot(mount, "s")
    for change in (lambda: open(taken / "file", "r+b"), lambda: os.truncate(taken / "file", 0),
                   lambda: os.unlink(taken / "file"), lambda: os.mkdir(taken / "new"),
                   lambda: os.chmod(taken / "file", 0), lambda: save(taken / "new", b""),
                   lambda: os.rename(taken / "file", taken / "new"),
                   lambda: os.setxattr(taken / "file", "user.x", b"")):
        with raises_errno(errno.EROFS):
            change()
    with raises_errno(errno.EXDEV):
        os.link(taken / "file", mount / "link")
    with open(taken / "file", "rb") as file, \
            mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped:
        assert mapped[:] == b"kept"


def test_ordinary_tools_compare_and_copy_a_file_with_its_old_self(mount):
    save(mount / "file", b"old")
    old = snapshot(mount, "s") / "file"
    save(mount / "file", b"new")
    run("cmp", old, mount / "file", status=1)
    run("cp", old, mount / "file")
    assert (mount / "file").read_bytes() == b"old"


def test_a_name_used_again_shows_the_new_snapshot(mount):
    save(mount / "file", b"old")
    assert (snapshot(mount, "s") / "file").read_bytes() == b"old"
    with open(view(mount, "s") / "file", "rb", 0) as left_open:
        delete(mount, "s")
        assert not view(mount, "s").exists()
        save(mount / "file", b"newer")
        assert (snapshot(mount, "s") / "file").read_bytes() == b"newer"
        os.posix_fadvise(left_open.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        with raises_errno(errno.ESTALE):
            left_open.read()


def test_names(mount):
    names = ["with space", "n" * 255, os.fsdecode(b"\xff\x1b[2J\n")]
    for name in names:
        pactfs("snapshot", "create", mount.path, name)
    assert sorted(os.listdir(mount / ".pactfs/snap")) == sorted(names)
    assert "\x1b" not in pactfs("snapshot", "list", mount.path).stdout
    for name in "", ".", "..", "a/b", "n" * 256, names[0]:
        assert pactfs("snapshot", "create", mount.path, name, status=None).returncode in (1, 2)
    for action in "delete", "restore":
        assert "absent" in pactfs("snapshot", action, mount.path, "absent", status=1).stderr
    assert len(snapshots(mount)) == len(names)


def test_list_shows_the_time_and_the_space_that_only_it_holds(mount, rng):
    save(mount / "shared", rng.randbytes(MIB))
    save(mount / "only-first", rng.randbytes(2 * MIB))
    before = int(time.time())
    snapshot(mount, "first")
    os.unlink(mount / "only-first")
    snapshot(mount, "second")
    os.unlink(mount / "shared")
    first, second = snapshots(mount)
    assert (first["name"], second["name"]) == ("first", "second")
    assert before - 1 <= first["time"] <= second["time"] <= time.time()
    assert 2 * MIB < first["own_bytes"] <= 2 * MIB + 4 * PAGE
    assert 0 < second["own_bytes"] <= 4 * PAGE
    line, = (line for line in pactfs("snapshot", "list", mount.path).stdout.splitlines()
             if "first" in line)
    assert time.strftime("%Y-%m-%d", time.localtime(first["time"])) in line and "MiB" in line


def test_a_thousand(mount, rng):
    for number in range(1000):
        write_at(mount / "counter", 0, b"%04d" % number)
        snapshot(mount, f"s{number}")
    mount.remount()
    assert [each["name"] for each in snapshots(mount)] == [f"s{n}" for n in range(1000)]
    assert len(os.listdir(mount / ".pactfs/snap")) == 1000
    order = rng.sample(range(1000), 1000)
    for number in order[:200]:
        delete(mount, f"s{number}")
    for number in order[200:]:
        assert (view(mount, f"s{number}") / "counter").read_bytes() == b"%04d" % number


def creation_cost(mount):
    """The median pages written, pages looked at and seconds, each time after one change."""
    samples = []
    for number in range(15):
        save(mount / "d0/f0", b"%d" % number)
        mount.sync()
        before, start = mount.status()["counters"], time.perf_counter()
        snapshot(mount, f"s{number}")
        seconds, after = time.perf_counter() - start, mount.status()["counters"]
        grew = {name: after[name] - before[name] for name in after}
        samples.append((grew["pages_written"], grew["cache_hits"] + grew["cache_misses"], seconds))
    return [statistics.median(column) for column in zip(*samples)]


@pytest.mark.parametrize("few, many", [
    (100, 10_000),
    pytest.param(1000, 1_000_000, marks=[pytest.mark.soak, pytest.mark.timeout(3600)]),
])
def test_creating_costs_the_same_whatever_the_size(mounts, workdir, few, many):
    costs = []
    for count in few, many:
        mount = mounts(image=image_of_files(workdir, count))
        assert mount.status()["space"]["used"] > count * 100
        costs.append(creation_cost(mount))
        print(f"{count} files: pages written, pages looked at, seconds: {costs[-1]}")
    (few_written, few_read, _), (many_written, many_read, _) = costs
    assert few_written > 0
    # The trees differ by two levels at most.
    assert many_written <= few_written + 4 and many_read <= few_read + 8


def test_a_full_filesystem_can_delete_a_snapshot(mounts, rng):
    mount = mounts(max_size="8M")
    save(mount / "big", rng.randbytes(4 * MIB))
    snapshot(mount, "s")
    os.unlink(mount / "big")
    with raises_errno(errno.ENOSPC):
        for number in range(10_000):
            save(mount / f"filler{number}", bytes(8 * PAGE))
    pactfs("snapshot", "delete", mount.path, "s")
    wait_until(lambda: mount.status()["space"]["available"] > 3 * MIB, "the space")
    save(mount / "big", rng.randbytes(3 * MIB))


def test_only_the_owner_and_root_manage_snapshots_and_take_backups(mounts, other_user):
    mount = mounts("allow_other")
    mount.path.chmod(0o777)
    snapshot(mount, "s")
    for command in (["snapshot", "create", mount.path, "t"], ["backup", mount.path, "s"],
                    ["snapshot", "delete", mount.path, "s"],
                    ["snapshot", "restore", mount.path, "s"]):
        refused = pactfs(*command, user=other_user, status=1)
        assert "only" in refused.stderr and not refused.stdout
    for action in ioctl.CREATE, ioctl.DELETE, ioctl.RESTORE:
        with raises_errno(errno.EPERM):
            other_user.call(ioctl.snapshot, mount.path, action, "s")
    with raises_errno(errno.EPERM, errno.EACCES, errno.EROFS):
        other_user.call(os.rmdir, view(mount, "s"))
    assert [each["name"] for each in snapshots(mount)] == ["s"]


def test_an_ordinary_owner_manages_them(mounts, user):
    mount = mounts(user=user)
    mount.call(save, mount / "file", b"old")
    pactfs("snapshot", "create", mount.path, "s", user=user)
    mount.call(save, mount / "file", b"new")
    assert b"old" in pactfs("backup", mount.path, "s", user=user, text=False).stdout
    pactfs("snapshot", "restore", mount.path, "s", user=user)
    pactfs("snapshot", "delete", mount.path, "s", user=user)
    assert mount.call((mount / "file").read_bytes) == b"old" and not snapshots(mount)


def test_permissions_hold_inside(mounts, user, other_user):
    mount = mounts("allow_other")
    (mount / "closed").mkdir(0o700)
    save(mount / "closed/open", b"x").chmod(0o644)
    save(mount / "public", b"x").chmod(0o644)
    save(mount / "secret", b"x").chmod(0o600)
    os.setxattr(save(mount / "granted", b"x"), ACCESS_ACL, acl(6, user.uid, 4))
    taken = snapshot(mount, "s")
    (mount / "secret").chmod(0o644)

    def readable(who):
        names = "closed/open", "public", "secret", "granted"
        return {name for name in names if who.call(os.access, taken / name, os.R_OK)}

    assert len(readable(ROOT)) == 4
    assert readable(user) == {"public", "granted"}
    assert readable(other_user) == {"public"}
    with raises_errno(errno.EACCES):
        user.call((taken / "secret").read_bytes)


@pytest.mark.parametrize("source", ["live", "snapshot", "transaction"])
def test_copy_file_range_keeps_holes(mount, rng, source):
    for offset in 0, 3 * MIB, 40 * MIB + PAGE:
        write_at(mount / "sparse", offset, rng.randbytes(2 * PAGE))
    os.truncate(mount / "sparse", 64 * MIB)
    top = {"live": lambda: mount.path, "snapshot": lambda: snapshot(mount, "s"),
           "transaction": lambda: mount.begin().path}[source]()
    with open(top / "sparse", "rb") as original, open(mount / "copy", "wb") as copy:
        while os.copy_file_range(original.fileno(), copy.fileno(), 1 << 30):
            pass
    tree = describe_tree(mount.path, ignore=["mtime", "link"])
    assert tree["copy"] == tree["sparse"] and len(tree["copy"]["holes"]) == 3
    assert (mount / "copy").stat().st_blocks * 512 == 6 * PAGE
