"""Threads change one small tree at random, at every level at once, and it must stay sound."""

import collections
import concurrent.futures
import errno
import os
import random

import pytest

from harness import Transaction, assert_same_tree, describe_tree
from txn.stage import PAGE, append, assert_idle, lost, opened, result

KINDS = [None, None, {}, {}, {"optimistic": True}, {"isolation": "snapshot"},
         {"isolation": "repeatable-read"}, {"isolation": "read-committed"}]
REFUSALS = {errno.ENOENT, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.ENOTEMPTY, errno.EINVAL,
            errno.EPERM, errno.EBUSY, errno.ESTALE}


def scribble(path, rng):
    with opened(path, os.O_RDWR | os.O_CREAT) as fd:
        os.pwrite(fd, rng.randbytes(rng.choice([10, PAGE, 2 * PAGE])), rng.randrange(3) * PAGE)


def act(top, rng):
    path, other = (top / "/".join(rng.choices("abc", k=rng.randint(1, 3))) for _ in range(2))
    action, *args = rng.choice([
        (os.mkdir,), (os.mkdir,), (os.rmdir,), (os.unlink,), (os.listdir,), (os.stat,),
        (os.rename, other), (os.rename, other), (os.link, other), (scribble, rng), (append,),
        (os.truncate, rng.randrange(3 * PAGE)), (os.chmod, 0o700 + rng.randrange(64)),
        (os.setxattr, "user.a", rng.randbytes(4)), (type(path).read_bytes,),
    ])
    try:
        action(path, *args)
    except OSError as error:
        if error.errno not in REFUSALS:
            raise


def transact(root, flags, rng):
    with Transaction(root, **flags) as txn:
        for _ in range(rng.randint(1, 5)):
            act(txn, rng)


def work(root, flags, seed, rounds):
    rng = random.Random(seed)
    for _ in range(rounds):
        if flags is None:
            act(root, rng)
        else:
            lost(transact, root, flags, rng)


def assert_link_counts(top):
    names = collections.Counter()
    counts = {}
    for directory, subdirectories, files in os.walk(top):
        assert os.stat(directory).st_nlink == 2 + len(subdirectories), directory
        for info in (os.stat(os.path.join(directory, name)) for name in files):
            names[info.st_ino] += 1
            counts[info.st_ino] = info.st_nlink
    assert names == counts


@pytest.mark.parametrize("bouts", [3, pytest.param(60, marks=pytest.mark.soak)])
def test_random_changes_leave_a_sound_tree_and_true_caches(mounts, scheduler, rng, bouts):
    # A rename that waits holds up all others in the kernel, which only a timeout resolves.
    mount = mounts(f"scheduler={scheduler},lock_timeout=0.1")
    mount.allow_log("gave up waiting")
    for _ in range(bouts):
        with concurrent.futures.ThreadPoolExecutor(len(KINDS)) as threads:
            steps = [threads.submit(work, mount.path, flags, rng.random(), 25) for flags in KINDS]
        for step in steps:
            result(step)
        assert_idle(mount)
        assert_link_counts(mount.path)
        with mount.begin(read_only=True) as truth:
            assert_same_tree(describe_tree(truth.path), mount.path)
    assert mount.counter("commits") > mount.counter("conflicts") > 0
