"""`snapshot restore` is a transaction like any other."""

import mmap
import os
import shutil
import subprocess
import threading

from harness import MIB, assert_same_tree, describe_tree, pactfs, spawn, wait_until
from snapshots.helpers import PAGE, churn, populate, save, snapshot, snapshots, view, write_at


def restore(mount, name, **options):
    return pactfs("snapshot", "restore", mount.path, name, **options)


def start_waiting_restore(mount, name):
    restorer = spawn("pactfs", "snapshot", "restore", mount.path, name, stderr=subprocess.PIPE)
    wait_until(lambda: mount.locks()["waits_for"], "the restore to wait")
    return restorer


def test_goes_back_and_forth_through_warm_caches(mount, rng):
    populate(mount.path, rng)
    expected = {}
    for name in "abc":
        churn(mount.path, rng, 60)
        expected[name] = describe_tree(mount.path)
        snapshot(mount, name)
        shutil.rmtree(mount / "dir", ignore_errors=True)
    for name in "acbba":
        churn(mount.path, rng, 10)
        describe_tree(mount.path)
        restore(mount, name)
        assert_same_tree(expected[name], mount.path)
    mount.kill()
    assert_same_tree(expected["a"], mount.start().path)
    for name, tree in expected.items():
        assert_same_tree(tree, view(mount, name))


def test_undoes_a_committed_transaction(mount):
    (mount / "site").mkdir()
    save(mount / "site/index", b"good")
    before = describe_tree(mount.path)
    snapshot(mount, "before")
    pactfs("run", mount.path, "--", "sh", "-c", "rm -r site && echo bad > site", cwd=mount.path)
    assert (mount / "site").read_bytes() == b"bad\n"
    restore(mount, "before")
    pactfs("snapshot", "delete", mount.path, "before")
    assert_same_tree(before, mount.path)
    assert_same_tree(before, mount.remount().path)


def test_reaches_cached_absences_descriptors_and_mappings(mount):
    save(mount / "deleted", b"back")
    save(mount / "file", b"old" * PAGE)
    snapshot(mount, "s")
    os.unlink(mount / "deleted")
    save(mount / "file", b"new!" * PAGE)
    assert not (mount / "deleted").exists()
    with open(mount / "file", "rb", 0) as file, \
            mmap.mmap(file.fileno(), PAGE, prot=mmap.PROT_READ) as mapped:
        assert mapped[:4] == file.read()[:4] == b"new!"
        restore(mount, "s")
        assert os.pread(file.fileno(), MIB, 0) == b"old" * PAGE and mapped[:3] == b"old"
    assert (mount / "deleted").read_bytes() == b"back"


def test_an_open_file_that_it_removes_stays_readable(mount, rng):
    snapshot(mount, "s")
    data = rng.randbytes(MIB)
    with open(save(mount / "later", data), "rb", 0) as file:
        restore(mount, "s")
        assert os.listdir(mount.path) == [] and os.fstat(file.fileno()).st_nlink == 0
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert file.read() == data
    wait_until(lambda: mount.status()["space"]["used"] < MIB, "the file to be freed")


def test_an_unlinked_open_file_gets_its_name_back(mount):
    save(mount / "file", b"contents")
    snapshot(mount, "s")
    with open(mount / "file", "rb") as file:
        os.unlink(mount / "file")
        restore(mount, "s")
        assert os.fstat(file.fileno()).st_nlink == 1
    assert (mount.remount() / "file").read_bytes() == b"contents"


def test_a_file_that_was_unlinked_and_open_in_the_snapshot_stays_gone(mount, rng):
    with open(save(mount / "file", rng.randbytes(MIB)), "rb"):
        os.unlink(mount / "file")
        snapshot(mount, "s")
    restore(mount.remount(), "s")
    pactfs("snapshot", "delete", mount.path, "s")
    assert os.listdir(mount.path) == []
    wait_until(lambda: mount.status()["space"]["used"] < MIB, "the file to be freed")


def test_hard_links_and_moved_directories(mount):
    (mount / "outer/inner").mkdir(parents=True)
    os.link(save(mount / "outer/one", b"x"), mount / "two")
    before, inode = describe_tree(mount.path), (mount / "two").stat().st_ino
    snapshot(mount, "s")
    os.link(mount / "two", mount / "three")
    os.unlink(mount / "two")
    save(mount / "two", b"another file")
    os.rename(mount / "outer/inner", mount / "inner")
    os.rename(mount / "outer", mount / "inner/outer")
    describe_tree(mount.path)
    restore(mount, "s")
    assert_same_tree(before, mount.path)
    assert (mount / "two").stat().st_ino == inode
    assert (mount / "outer/inner/..").samefile(mount / "outer")


def test_waits_for_a_transactions_locks(mount):
    save(mount / "file", b"old")
    snapshot(mount, "s")
    save(mount / "file", b"new")
    with mount.begin() as transaction:
        save(transaction / "file", b"newer")
        restorer = start_waiting_restore(mount, "s")
        assert (mount / "file").read_bytes() == b"new"
    assert restorer.wait() == 0, restorer.stderr.read()
    assert (mount / "file").read_bytes() == b"old"


def test_waits_for_a_file_that_is_being_written(mount):
    save(mount / "file", b"old")
    snapshot(mount, "s")
    with open(mount / "file", "wb", 0) as file:
        file.write(b"first ")
        restorer = start_waiting_restore(mount, "s")
        file.write(b"second")
    assert restorer.wait() == 0, restorer.stderr.read()
    assert (mount / "file").read_bytes() == b"old"


def test_one_that_times_out_or_is_killed_changes_nothing(mounts):
    mount = mounts("lock_timeout=0.2")
    mount.allow_log("transaction|lock")
    snapshot(mount, "s")
    save(mount / "file", b"new")
    with mount.begin() as transaction:
        transaction.lock("file")
        restore(mount, "s", status=75)
    with mount.remount("").begin() as transaction:
        transaction.lock("file")
        restorer = start_waiting_restore(mount, "s")
        restorer.kill()
        restorer.wait()
        wait_until(lambda: len(mount.status()["transactions"]) == 1, "the restore to end")
    assert (mount / "file").read_bytes() == b"new"


def test_readers_keep_their_version_and_optimists_lose(mount):
    save(mount / "file", b"old")
    snapshot(mount, "s")
    save(mount / "file", b"new")
    reader = mount.begin(read_only=True)
    optimist = mount.begin(optimistic=True, detached=True)
    save(optimist / "copy", (optimist / "file").read_bytes())
    restore(mount, "s")
    assert (reader / "file").read_bytes() == b"new"
    pactfs("commit", optimist.path, status=75)
    assert os.listdir(mount.path) == ["file"]


def test_nobody_sees_half_of_it(mount):
    names = [str(number) for number in range(20)]
    for version in range(12):
        for name in names:
            save(mount / name, b"%02d" % version)
        snapshot(mount, f"v{version}")
    restore(mount, "v0")
    seen, done = [], threading.Event()

    def read_on():
        while not done.is_set():
            seen.extend((mount / name).read_bytes() for name in names)

    reader = threading.Thread(target=read_on)
    reader.start()
    try:
        for version in range(1, 12):
            restore(mount, f"v{version}")
        wait_until(lambda: seen and seen[-1] == b"11", "the reader to see the last")
    finally:
        done.set()
        reader.join()
    assert seen == sorted(seen)


def test_without_room_it_is_all_or_nothing(mounts, rng):
    mount = mounts(max_size="8M")
    save(mount / "big", rng.randbytes(5 * MIB))
    save(mount / "small", b"old")
    old = describe_tree(snapshot(mount, "s"))
    os.unlink(mount / "big")
    write_at(mount / "small", 0, b"new")
    new = describe_tree(mount.path)
    outcome = restore(mount, "s", status=None)
    assert outcome.returncode == 0 or "space" in outcome.stderr
    assert_same_tree(new if outcome.returncode else old, mount.path)
    assert len(snapshots(mount)) == 1
