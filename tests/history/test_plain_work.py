"""With history=all, each command of plain work is an entry too."""

import os
import subprocess

import pytest

from harness import assert_same_tree, describe_tree, spawn, wait_until
from history.helpers import TIMES, at, entries, plain, record, side
from txn.stage import opened

TREE = "mkdir -p src/deep/er; seq 99999 > src/big; echo 1 > src/deep/f; ln -s big src/link"


@pytest.mark.quick
def test_a_plain_removal_is_undone(mounts, anyone):
    mount = mounts("history=all", user=anyone)
    plain(mount, TREE)
    before = mount.call(describe_tree, mount.path)
    plain(mount, "exec rm -rf src")
    entry = entries(mount)[0]
    assert (entry["deleted"], entry["plain"], entry["command"], entry["uid"]) == \
        (6, True, "rm -rf src", anyone.uid)
    at(mount, "undo")
    assert_same_tree(before, mount.call(describe_tree, mount.path), TIMES)
    plain(mount, "echo 2 > src/deep/er/new; rm -r src/deep")


@pytest.mark.quick
@pytest.mark.parametrize("how, removal", [
    (plain, "rm -rf src"), (record, "rm -rf src"),
    (plain, "rm -r src/deep/*; mkdir other; mv -T other src/deep"),
])
def test_a_directory_comes_back_usable_though_a_shell_was_in_it(mounts, how, removal):
    mount = mounts("history=all")
    plain(mount, TREE)
    made = len(entries(mount))
    shell = spawn("sh", "-c", "echo; read line", cwd=mount / "src/deep", stdin=subprocess.PIPE,
                  stdout=subprocess.PIPE)
    shell.stdout.readline()
    with opened(mount / "src/big") as fd:
        how(mount, removal)
        for _ in entries(mount)[:-made]:
            at(mount, "undo")
        assert sorted(os.listdir(mount / "src/deep")) == ["er", "f"]
        plain(mount, "cd src/deep; cat f; echo > new; mkdir er/dir; echo x >> ../big; ln ../big l")
        assert os.pread(fd, 9, os.fstat(fd).st_size - 2) == b"x\n"
    shell.communicate("\n")
    assert_same_tree(describe_tree(mount.path), mount.remount().path)


def test_work_is_filed_by_itself_and_the_rest_outlasts_a_crash_as_one_entry(mounts):
    mount = mounts("history=all")
    plain(mount, "mkdir first")
    wait_until(lambda: mount.status()["history"]["entries"])
    with opened(mount / "second", os.O_WRONLY | os.O_CREAT) as fd:
        os.fsync(fd)
    mount.kill()
    assert [entry["added"] for entry in entries(mount.start())] == [1, 1]
    at(mount, "undo")
    assert os.listdir(mount.path) == ["first"]


def test_runs_and_users_get_entries_of_their_own(mounts, user):
    mount = mounts("history=all,allow_other")
    mount.path.chmod(0o777)
    record(mount, "touch run")
    plain(mount, "mkdir root")
    plain(mount, "mkdir user", user=user)
    assert [(entry["uid"], entry["plain"]) for entry in entries(mount)] == \
        [(user.uid, True), (0, True), (0, False), (0, True)]


def test_work_that_leaves_nothing_is_no_entry_and_an_undo_is_none(mounts):
    mount = mounts("history=all")
    record(mount, "echo 1 > f")
    at(mount, "undo")
    at(mount, "redo")
    assert (mount / "f").read_text() == "1\n"
    assert [entry["plain"] for entry in entries(mount)] == [False]


def test_an_overwritten_file_can_be_read_as_it_was(mounts):
    mount = mounts("history=all")
    (mount / "f").write_text("precious")
    entries(mount)
    (mount / "f").write_text("oops")
    assert (side(mount, entries(mount)[0]["number"], "before") / "f").read_text() == "precious"


def test_by_default_the_refusal_says_how_to_record_it(mount):
    plain(mount, "touch f; rm f")
    assert "history=all" in at(mount, "undo", status=1).stderr
