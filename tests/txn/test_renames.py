"""The kernel has one mutex for all renames between directories. One that waits must not hold it."""

import concurrent.futures
import os

import pytest

from harness import wait_until
from txn.stage import populate, read, result, waiters, write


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
