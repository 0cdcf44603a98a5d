"""A whole transaction in one write."""

import concurrent.futures
import errno
import mmap
import os
import stat

import pytest

from harness import describe_tree, raises_errno, run, wait_until
from harness.ioctl import (IF_ABSENT, IF_UNCHANGED, MKDIR, RECORDED, REMOVE, RENAME, WRITE, apply,
                           encode_steps)
from history.helpers import at, plain
from named.helpers import files
from txn.stage import assert_idle, opened, result, waiters


@pytest.fixture
def tree(mount):
    plain(mount, "mkdir d; printf 1 > d/a; printf 22 > b; ln -s d link; mkfifo pipe")
    return mount


def test_every_step_through_warm_caches_and_a_crash(tree):
    assert not (tree / "new").exists() and files(tree / "d") == {"a": "1"}
    with opened(tree / "b") as fd:
        assert os.pread(fd, 9, 0) == b"22"
        assert not apply(tree.path, (IF_UNCHANGED, "d/a", b"1"), (IF_ABSENT, "new/deep"),
                         (WRITE, "b", b"3"), (MKDIR, "new"), (WRITE, "new/f", b"4" * 9000, 0o606),
                         (WRITE, "./new//g", b""), (RENAME, "d/a", "new/a"), (REMOVE, "d"),
                         (WRITE, "d", b"5"), (REMOVE, "link"))
        assert os.pread(fd, 9, 0) == b"3"
    expected = {"b": "3", "d": "5", "new/a": "1", "new/f": "4" * 9000, "new/g": ""}
    assert files(tree.path) == expected
    assert stat.S_IMODE((tree / "new/f").stat().st_mode) == 0o606
    tree.kill()
    assert files(tree.start().path) == expected


def test_a_directory_that_has_moved_is_not_where_it_was(tree):
    assert apply(tree.path, (WRITE, "d/x"), (RENAME, "d", "e"), (WRITE, "d/y")) == (errno.ENOENT, 2)


@pytest.mark.parametrize("step, error", [
    ((IF_UNCHANGED, "d/a", b"2"), errno.ESTALE), ((IF_UNCHANGED, "d/a", b""), errno.ESTALE),
    ((IF_UNCHANGED, "b", b"22"), errno.ESTALE), ((IF_UNCHANGED, "gone", b""), errno.ENOENT),
    ((IF_ABSENT, "link"), errno.EEXIST), ((MKDIR, "d"), errno.EEXIST),
    ((REMOVE, "d"), errno.ENOTEMPTY), ((RENAME, "d", "d/in"), errno.EINVAL),
    ((WRITE, "d"), errno.EISDIR), ((WRITE, "link"), errno.ELOOP), ((WRITE, "link/a"), errno.ELOOP),
    ((WRITE, "pipe"), errno.EINVAL), ((WRITE, "b/c"), errno.ENOTDIR),
    ((WRITE, "d/../b"), errno.EINVAL), ((REMOVE, "."), errno.EINVAL),
    ((MKDIR, ".pactfs"), errno.EPERM), ((RENAME, "b", "./.pactfs"), errno.EPERM),
    ((WRITE, "n" * 256), errno.ENAMETOOLONG),
])
def test_a_step_that_fails_takes_all_with_it(tree, step, error):
    before = describe_tree(tree.path)
    assert apply(tree.path, (WRITE, "b", b"changed"), step, (MKDIR, "later")) == (error, 1)
    assert describe_tree(tree.path) == before
    assert_idle(tree)


def test_malformed_lists_change_nothing(tree):
    good = encode_steps((WRITE, "x", b"data"))
    lists = [good[:length] for length in range(1, len(good))] + [good + b"\0", b"\2" + good[1:]]
    lists += [encode_steps(step) for step in [(0, "x"), (7, "x"), (WRITE, "/x"), (WRITE, "x\0y"),
                                              (WRITE, "x", b"", 0o4755), (REMOVE, "b", b"x")]]
    with opened(tree / ".pactfs/apply", os.O_RDWR) as fd, opened(tree / "b") as other:
        for each in lists:
            with raises_errno(errno.EINVAL):
                os.write(fd, each)
        with raises_errno(errno.E2BIG):
            os.write(fd, encode_steps((WRITE, "x", bytes(1_000_000))))
        for call, *args in [(os.posix_fallocate, fd, 0, 1), (os.ftruncate, fd, 9),
                            (os.copy_file_range, other, fd, 2)]:
            with pytest.raises(OSError):
                call(*args)
    assert files(tree.path) == {"b": "22", "d/a": "1"}


@pytest.mark.parametrize("step, error", [
    ((WRITE, "closed/open"), errno.EACCES), ((IF_ABSENT, "closed/none"), errno.EACCES),
    ((WRITE, "fixed/new"), errno.EACCES), ((MKDIR, "fixed/new"), errno.EACCES),
    ((REMOVE, "fixed/f"), errno.EACCES), ((WRITE, "fixed/f"), errno.EACCES),
    ((RENAME, "all/f", "fixed/g"), errno.EACCES), ((RENAME, "fixed/f", "all/g"), errno.EACCES),
    ((RENAME, "all/dir", "sticky/dir"), errno.EACCES), ((REMOVE, "sticky/f"), errno.EPERM),
    ((RENAME, "all/f", "sticky/f"), errno.EPERM), ((IF_UNCHANGED, "all/secret"), errno.EACCES),
    ((REMOVE, "all/secret"), None), ((WRITE, "sticky/new"), None), ((WRITE, "all/setid"), None),
])
def test_permissions(mounts, user, step, error):
    mount = mounts("allow_other")
    plain(mount, """mkdir -m 700 closed; mkdir fixed; mkdir -m 777 all; mkdir -m 1777 sticky
        touch closed/open fixed/f all/f sticky/f all/secret all/setid; mkdir all/dir
        chmod 666 closed/open; chmod 600 all/secret; chmod 4777 all/setid""")
    assert user.call(apply, mount.path, step) == (error and (error, 0))
    assert bool((mount / "all/setid").stat().st_mode & stat.S_ISUID) == (step[1] != "all/setid")
    assert not (mount / "sticky/new").exists() or (mount / "sticky/new").stat().st_uid == user.uid


def test_only_its_opener_writes_and_never_through_a_mapping(mounts, user):
    mount = mounts("allow_other")
    steps = encode_steps((MKDIR, "made"))
    os.seteuid(user.uid)
    try:
        fd = os.open(mount / ".pactfs/apply", os.O_RDWR)
        os.write(fd, encode_steps((IF_ABSENT, "made")))  # now it has the size of `steps`
    finally:
        os.seteuid(0)
    try:
        with raises_errno(errno.EPERM):
            os.pwrite(fd, steps, 0)
        with pytest.raises((OSError, ValueError)), mmap.mmap(fd, len(steps)) as mapping:
            mapping[:] = steps
            mapping.flush()
    finally:
        os.close(fd)
    assert not (mount / "made").exists()


def test_a_read_only_bind_refuses_it(tree, workdir):
    (workdir / "bound").mkdir()
    run("mount", "--bind", "-o", "ro", tree.path, workdir / "bound")
    with raises_errno(errno.EROFS):
        apply(workdir / "bound", (REMOVE, "b"))
    run("umount", workdir / "bound")


def test_it_waits_for_a_lock_and_holds_no_other_up(tree):
    with concurrent.futures.ThreadPoolExecutor() as pool:
        with tree.begin() as txn:
            (txn / "b").write_text("theirs")
            waiting = pool.submit(apply, tree.path, (WRITE, "first", b"1"),
                                  (IF_UNCHANGED, "b", b"theirs"), (WRITE, "b", b"mine"))
            wait_until(lambda: waiters(tree))
            assert not apply(tree.path, (WRITE, "d/a", b"free"))
            assert not (tree / "first").exists()
        assert not result(waiting)
    assert files(tree.path) == {"first": "1", "b": "mine", "d/a": "free"}


def test_counters_lose_no_update(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    plain(mount, "printf 0000 > a; printf 0000 > b")

    def count():
        for _ in range(40):
            while True:
                old = (mount / "a").read_bytes()
                new = b"%04d" % (int(old) + 1)
                failure = apply(mount.path, (IF_UNCHANGED, "a", old), (WRITE, "a", new),
                                (WRITE, "b", new))
                if not failure:
                    break
                assert failure[0] in (errno.ESTALE, errno.EDEADLK, errno.ECANCELED)

    with concurrent.futures.ThreadPoolExecutor() as pool:
        for each in [pool.submit(count) for _ in range(4)]:
            result(each)
    assert files(mount.path) == {"a": "0160", "b": "0160"}


def test_it_is_one_request_one_record_and_one_sync(mounts):
    mount = mounts("notify=no,commit_interval=1h")
    steps = encode_steps(*[(WRITE, str(n), bytes([n]) * 4096) for n in range(10)])

    def spent(times):
        before = mount.status()["counters"]
        for _ in range(times):
            os.pwrite(fd, steps, 0)
        after = mount.status()["counters"]
        return [after[name] - before[name] for name in ("requests", "log_records", "syncs")]

    with opened(mount / ".pactfs/apply", os.O_WRONLY) as fd:
        spent(1)
        requests, *disk = spent(20)
        assert disk == [20, 20] and requests - spent(0)[0] == 20


def test_it_can_be_undone(tree):
    assert not apply(tree.path, (REMOVE, "b"), flags=RECORDED)
    at(tree, "undo")
    assert (tree / "b").read_text() == "22"


def test_a_full_image_refuses_it_whole(mounts):
    mount = mounts(max_size="1M")
    failure = apply(mount.path, (WRITE, "small", b"1"), (WRITE, "large", os.urandom(990_000)))
    assert failure == (errno.ENOSPC, 1) and not os.listdir(mount.path)
