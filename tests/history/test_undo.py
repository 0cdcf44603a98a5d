"""An undo reverses its entry, leaves later work alone, and is seen by all who look."""

import errno
import mmap
import os
import shutil
import subprocess

import pytest

from harness import (MIB, assert_same_tree, describe_tree, ioctl, pactfs, raises_errno, run, spawn,
                     wait_until)
from history.helpers import TIMES, at, entries, listed, numbers, plain, record, side
from snapshots.helpers import churn, populate, snapshot
from txn.stage import SCHEDULERS, opened

FILES = "mkdir -p d/sub e; echo 1 > d/a; echo 2 > d/sub/b; seq 9000 > big; ln big d/twin; "
MARK = "setfattr -n user.k -v"
CHANGES = {
    "write": "echo more >> d/a; echo x | dd of=big bs=1 seek=5000 conv=notrunc",
    "truncate": "truncate -s 10 big; truncate -s 1M d/a",
    "replace": "sed -i s/1/one/ d/a big",
    "create": "mkdir -p n/m; echo 3 > n/m/f; ln -s x n/l; mkfifo n/p",
    "remove": "rm -r d big",
    "rename": "mv d/a e/; mv d/sub s; mv d s/d",
    "swap": "mv d t; mv e d; mv t e",
    "file for directory": "rm -r d/sub d/a; mkdir d/a; echo 4 > d/sub",
    "link": "ln d/a e/again; rm d/twin",
    "mode": "chmod 0 d/a; chmod 2711 d .",
    "owner": "chown 5:6 d/a d",
    "xattr": f"{MARK} v d/a d; setfacl -m u:7:r big; setfacl -d -m u:7:r e",
}


@pytest.mark.parametrize("change", CHANGES)
def test_undo_and_redo(mount, change):
    plain(mount, FILES)
    before = describe_tree(mount.path)
    record(mount, CHANGES[change])
    after = describe_tree(mount.path)
    assert_same_tree(before, side(mount, 1, "before"))
    assert_same_tree(after, side(mount, 1, "after"))
    for command, expected in [("undo", before), ("redo", after)] * 2:
        at(mount, command)
        assert_same_tree(expected, mount.path, TIMES)
    at(mount.remount(), "undo")
    assert_same_tree(before, mount.remount().path, TIMES)


@pytest.mark.quick
def test_a_removed_tree_comes_back_exactly(mounts, anyone, rng):
    mount = mounts(user=anyone)
    plain(mount, "mkdir top")
    mount.call(populate, mount / "top", rng, anyone)
    before = mount.call(describe_tree, mount / "top")
    inodes = plain(mount, "find top -printf '%i\n' | sort")
    record(mount, "rm -rf top")
    assert plain(mount, "ls; test ! -e top") == ""
    assert at(mount, "undo").stdout.startswith("Undid entry 1 (sh -ec 'rm -rf top')\nA\ttop\n")
    assert_same_tree(before, mount.call(describe_tree, mount / "top"))
    assert plain(mount, "find top -printf '%i\n' | sort") == inodes


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_undo_steps_back_and_redo_forward(mounts, rng, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    trees = [describe_tree(mount.path)]
    for _ in range(5):
        with mount.begin(flags=ioctl.RECORDED) as txn:
            churn(txn.path, rng, 25)
        trees.append(describe_tree(mount.path))
    for expected in reversed(trees[:-1]):
        at(mount, "undo")
        assert_same_tree(expected, mount.path, TIMES)
    assert "nothing to undo" in at(mount, "undo", status=1).stderr
    for expected in trees[1:]:
        at(mount, "redo")
        assert_same_tree(expected, mount.path, TIMES)
    assert "nothing to redo" in at(mount, "redo", status=1).stderr


def test_a_new_command_ends_the_redoing_but_for_a_named_entry(mount):
    record(mount, "touch a")
    at(mount, "undo")
    record(mount, "touch b")
    assert "nothing to redo" in at(mount, "redo", status=1).stderr
    assert "undone already" in at(mount, "undo", 1, status=1).stderr
    assert "not undone" in at(mount, "redo", 2, status=1).stderr
    at(mount, "redo", 1)
    assert sorted(os.listdir(mount.path)) == ["a", "b"]


@pytest.mark.parametrize("entry, later", [
    ("echo more >> d/a", "echo new > d/new; echo more >> big"),
    ("echo more >> d/a", "chmod 600 d/a; mv d/a e/moved"),
    ("chmod 600 d/a", "echo more >> d/a"),
    ("mv d/a e/a", "echo more | tee -a [de]/a"),
    ("rm d/a", "touch d/other; mv d renamed"),
    ("mkdir n; touch n/f", "touch e/f"),
    ("chmod 700 d", "rm d/a; mkdir d/made"),
])
def test_later_work_on_other_things_stays(mount, workdir, entry, later):
    (workdir / "twin").mkdir()
    run("sh", "-ec", FILES + later, cwd=workdir / "twin")
    plain(mount, FILES)
    record(mount, entry)
    plain(mount, later)
    at(mount, "undo")
    assert_same_tree(workdir / "twin", mount.path, [*TIMES, "holes"])


@pytest.mark.parametrize("entry, later, paths", [
    ("echo more >> d/a; echo more >> d/sub/b", "echo later >> d/a", {"d/a"}),
    ("echo more >> d/a", "sed -i s/1/one/ d/a", {"d/a"}),
    ("echo more >> d/a", "rm d/a", {"d/a"}),
    ("echo new > n", "echo later >> n", {"n"}),
    ("echo new > n", "mv n e/kept", {"e/kept"}),
    ("echo new > n", "ln n e/kept; rm n", {"e/kept"}),
    ("mkdir -p n/m", "touch n/m/mine n/too", {"n/m/mine", "n/too"}),
    ("rm d/a", "echo mine > d/a", {"d/a"}),
    ("rm d/sub/b", "rmdir d/sub", {"d/sub/b"}),
    ("chmod 600 d/a", "chmod 640 d/a", {"d/a"}),
    (f"{MARK} 1 d", f"{MARK} 2 d", {"d"}),
    ("mv d/sub s", "mv d s/", {"s"}),
])
def test_later_work_on_the_same_things_stops_it(mount, entry, later, paths):
    plain(mount, FILES)
    record(mount, entry)
    plain(mount, later)
    before = describe_tree(mount.path)
    for flags in ["--dry-run"], []:
        result = at(mount, "undo", *flags, status=75)
        assert listed(result, "conflict") == paths
    assert describe_tree(mount.path) == before
    assert entries(mount)[0]["state"] == "done" and mount.status()["transactions"] == []


def test_set_id_bits_do_not_come_back_over_later_contents(mount):
    plain(mount, "echo old > program; chmod 4755 program")
    record(mount, "chmod u-s program")
    plain(mount, "echo new > program")
    assert listed(at(mount, "undo", status=75), "conflict") == {"program"}


def test_only_takes_a_part_and_what_that_needs(mount):
    plain(mount, FILES)
    before = describe_tree(mount.path)
    record(mount, "rm -r d; mv e f; echo more >> big")
    assert at(mount, "undo", "--only", "d/sub/b", "--dry-run").stdout == \
        "A\td\nA\td/sub\nA\td/sub/b\n"
    assert not (mount / "d").exists()
    at(mount, "undo", "--only", "d/sub/b", "--only", mount / "e")
    assert plain(mount, "find * | sort").split() == ["big", "d", "d/sub", "d/sub/b", "e"]
    assert entries(mount)[0]["state"] == "partly-undone"
    assert "none of those paths" in at(mount, "undo", 1, "--only", "absent", status=1).stderr
    assert "not within" in at(mount, "undo", "--only", "/etc", status=1).stderr
    at(mount, "undo")
    assert_same_tree(before, mount.path, TIMES)
    assert entries(mount)[0]["state"] == "undone"


def test_only_gets_round_a_conflict(mount):
    plain(mount, "echo 1 > a; echo 1 > b")
    record(mount, "echo 2 > a; echo 2 > b")
    plain(mount, "echo 3 > a")
    at(mount, "undo", "--only", "b")
    assert plain(mount, "cat a b") == "3\n1\n"
    assert listed(at(mount, "undo", status=75), "conflict") == {"a"}


@pytest.mark.parametrize("edit", ["echo 2 > in", "sed -i s/1/2/ in"])
def test_make_rebuilds_after_an_undo(mount, edit):
    (mount / "Makefile").write_text("out: in\n\tcp in out\n")
    plain(mount, "echo 1 > in; touch -d yesterday in; make")
    record(mount, edit)
    plain(mount, "make; touch -d '1 second ago' in; touch out")
    at(mount, "undo")
    assert plain(mount, "make -s; cat out") == "1\n"


@pytest.mark.quick
def test_open_files_and_mappings_see_it(mount):
    (mount / "f").write_bytes(b"a" * 10000)
    record(mount, "head -c 20000 /dev/zero > f; echo new > made")
    with opened(mount / "f") as fd, opened(mount / "made") as made:
        with mmap.mmap(fd, 4096, prot=mmap.PROT_READ) as mapping:
            assert mapping[:1] == b"\0" and os.pread(fd, MIB, 0) == bytes(20000)
            at(mount, "undo")
            assert mapping[:1] == b"a" and os.pread(fd, MIB, 0) == b"a" * 10000
        assert os.pread(made, 9, 0) == b"new\n" and not (mount / "made").exists()
        at(mount, "redo")
        assert os.fstat(made).st_nlink == 1 and (mount / "made").read_text() == "new\n"


def test_a_file_that_is_being_written_is_later_work(mount):
    plain(mount, "echo 1 > f; echo 1 > log")
    with opened(mount / "log", os.O_WRONLY | os.O_APPEND) as log:
        os.write(log, b"2\n")
        record(mount, "echo 2 >> f")
        with opened(mount / "f", os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"3\n")
            assert listed(at(mount, "undo", status=75), "conflict") == {"f"}
        record(mount, "touch other")
        at(mount, "undo")
        os.write(log, b"3\n")
    assert plain(mount, "cat f log") == "1\n2\n3\n" * 2


def test_it_waits_for_a_transaction_and_then_sees_its_work(mount):
    plain(mount, "echo 1 > f")
    record(mount, "echo 2 > f")
    with mount.begin() as txn:
        (txn / "f").write_text("3\n")
        undo = spawn("pactfs", "undo", mount.path, stderr=subprocess.PIPE)
        wait_until(lambda: mount.locks()["waits_for"])
    assert "conflict: f" in undo.communicate()[1] and undo.returncode == 75
    assert (mount / "f").read_text() == "3\n"


def test_an_entry_is_as_durable_as_its_commit(mounts):
    mount = mounts("commit_interval=1h")
    plain(mount, FILES)
    before = describe_tree(mount.path)
    for script in "touch first", "rm -r d big":  # the second is only in the log
        record(mount, script)
    mount.kill()
    mount.fsck()
    assert numbers(mount.start()) == [2, 1]
    at(mount, "undo")
    mount.kill()
    assert [entry["state"] for entry in entries(mount.start())] == ["undone", "done"]
    at(mount, "undo")
    assert_same_tree(before, mount.path, TIMES)


def test_what_makes_an_entry(mount):
    plain(mount, "echo 1 > f")
    snapshot(mount, "s")
    record(mount, "cat f; touch t; rm t")
    record(mount, "touch x; false", status=1)
    at(mount, "run", "--dry-run", "--", "rm", "f")
    with mount.begin() as txn:
        (txn / "library").touch()
    assert entries(mount) == []
    with mount.begin(flags=ioctl.RECORDED, label="a program") as txn:
        (txn / "opted-in").touch()
    view = at(mount, "begin").stdout.strip()
    os.unlink(f"{view}/f")
    pactfs("commit", view)
    before = describe_tree(mount.path)
    at(mount, "snapshot", "restore", "s")
    restore, commit, program = entries(mount)
    assert (program["command"], program["added"], commit["deleted"]) == ("a program", 1, 1)
    assert restore["command"].endswith("restore s")
    at(mount, "undo")
    assert_same_tree(before, mount.path, TIMES)


def test_the_sides_are_read_only_and_end_with_their_entry(mount):
    plain(mount, "seq 9000 > f")
    record(mount, "rm f")
    with raises_errno(errno.EROFS):
        (side(mount, 1, "before") / "f").write_text("")
    shutil.copy(side(mount, 1, "before") / "f", mount / "copy")
    with opened(side(mount, 1, "before") / "f") as fd:
        at(mount, "forget", 1)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        with raises_errno(errno.ESTALE, errno.EIO):  # Linux 7 may give the second
            os.pread(fd, 1, 20000)
    assert os.listdir(mount / ".pactfs/history") == [] and not side(mount, 1, "before").exists()
    assert plain(mount.remount(), "wc -l < copy") == "9000\n"


def test_a_read_only_mount_shows_the_history_and_changes_nothing(mount):
    record(mount, "touch f")
    assert numbers(mount.remount("ro")) == [1] and (side(mount, 1, "after") / "f").exists()
    for words in ["undo"], ["forget", "1"]:
        assert "read-only" in at(mount, *words, status=1).stderr.lower()
