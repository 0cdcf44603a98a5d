"""File watchers hear of commits, and what makes them hear changes nothing."""

import ctypes
import os
import select
import shutil
import struct
import subprocess

import pytest

from harness import assert_same_tree, describe_tree, pactfs, run, spawn, wait_until
from txn.stage import opened, populate, write

MODIFY, ATTRIB, CLOSE_WRITE, CREATE, DELETE, DELETE_SELF = 2, 4, 8, 0x100, 0x200, 0x400
ALL = MODIFY | ATTRIB | CLOSE_WRITE | CREATE | DELETE | DELETE_SELF


class Watcher:
    def __init__(self, *paths):
        libc = ctypes.CDLL(None)
        self.file = open(libc.inotify_init1(os.O_CLOEXEC), "rb", buffering=0)
        self.paths = {libc.inotify_add_watch(self.file.fileno(), bytes(path), ALL): path
                      for path in paths}
        self.heard = {}

    def _listen(self):
        while select.select([self.file], [], [], 0)[0]:
            data = self.file.read(1 << 16)
            while data:
                watch, mask, _, size = struct.unpack_from("iIII", data)
                path = self.paths[watch] / os.fsdecode(data[16:16 + size].rstrip(b"\0"))
                self.heard[path] = self.heard.get(path, 0) | mask & ALL
                data = data[16 + size:]

    def expect(self, events):
        def has_heard():
            self._listen()
            return all(self.heard.get(path, 0) & mask == mask for path, mask in events.items())

        try:
            wait_until(has_heard, timeout=30)
        except AssertionError as error:
            error.add_note(f"heard {self.heard}")
            raise


def test_inotifywait_hears_each_change_of_a_run(mounts, anyone):
    mount = mounts(user=anyone)
    run("sh", "-c", "mkdir d d/gone; touch d/edited d/replaced d/removed d/old d/mode",
        cwd=mount.path, user=anyone)
    watcher = spawn("inotifywait", "-mr", "--format", "%e %f", ".", cwd=mount.path, user=anyone,
                    stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    while "established" not in watcher.stdout.readline():
        pass
    pactfs("run", "..", "--", "sh", "-ec",
           "echo 1 >> edited; echo 2 > t; mv t replaced; rm removed; "
           "mv old moved; echo 3 > added; chmod 600 mode; mkdir made; rmdir gone; ln -s x link",
           cwd=mount / "d", user=anyone)
    expected = {"MODIFY edited", "CLOSE_WRITE,CLOSE edited", "MODIFY replaced", "DELETE removed",
                "DELETE old", "CREATE moved", "CREATE added", "ATTRIB mode", "CREATE,ISDIR made",
                "DELETE,ISDIR gone", "CREATE link"}
    while expected:
        print(line := watcher.stdout.readline().strip())
        expected.discard(line)


@pytest.mark.quick
def test_a_watcher_of_one_file_hears_it_change_and_go(mount):
    populate(mount, "d/edited", "d/replaced", "d/removed")
    watcher = Watcher(*(mount / "d").iterdir())
    with mount.begin() as txn:
        write(txn / "d/edited", 1)
        populate(txn, "t")
        os.rename(txn / "t", txn / "d/replaced")
        os.unlink(txn / "d/removed")
    watcher.expect({mount / "d/edited": MODIFY, mount / "d/replaced": ATTRIB | DELETE_SELF,
                    mount / "d/removed": ATTRIB | DELETE_SELF})


@pytest.mark.quick
def test_a_restore_is_heard(mount):
    populate(mount, "edited", "removed")
    pactfs("snapshot", "create", mount.path, "s")
    run("sh", "-c", "echo > edited; rm removed; touch added", cwd=mount.path)
    watcher = Watcher(mount.path)
    pactfs("snapshot", "restore", mount.path, "s")
    watcher.expect({mount / "edited": MODIFY, mount / "removed": CREATE, mount / "added": DELETE})


def test_an_undo_is_heard(mount):
    populate(mount, "edited", "removed")
    pactfs("run", "--", "sh", "-c", "echo > edited; rm removed; touch added", cwd=mount.path)
    watcher = Watcher(mount.path)
    pactfs("undo", mount.path)
    watcher.expect({mount / "edited": MODIFY, mount / "removed": CREATE, mount / "added": DELETE})


@pytest.mark.parametrize("options, ending", [("", "abort"), ("notify=no", "commit")])
def test_what_is_not_heard(mounts, options, ending):
    mount = mounts(options)
    watcher = Watcher(mount.path)
    txn = mount.begin()
    populate(txn, "quiet")
    getattr(txn, ending)()
    with mount.begin() as txn:
        populate(txn, "later")
    populate(mount, "plain")
    watcher.expect({mount / "plain": CREATE, **({} if options else {mount / "later": CREATE})})
    assert mount / "quiet" not in watcher.heard


def test_raising_events_changes_nothing(mount):
    populate(mount, *(f"d/{number}" for number in range(300)), "d/sub/", "z/")
    watcher = Watcher(mount / "z")
    with mount.begin() as txn:
        for number in range(300):
            (os.unlink, lambda path: write(path, 1), os.utime)[number % 3](txn / f"d/{number}")
        populate(txn, "d/new", "d/dir/", "z/last")
        os.rmdir(txn / "d/sub")
        expected = describe_tree(txn.path)
    commits = mount.status()["commits"]["last"]
    watcher.expect({mount / "z/last": CLOSE_WRITE})
    assert describe_tree(mount.path) == expected == describe_tree(mount.remount().path)
    assert mount.status()["commits"]["last"] <= commits + 100  # the removed files' space


def test_plain_work_right_after_a_commit_is_not_disturbed(mount, workdir, rng):
    names = [f"d/{letter}" for letter in "abcd"]
    for top in mount, workdir:
        populate(top, "d/")

    def change(top, name, kind, value):
        if os.path.isdir(top / name):
            shutil.rmtree(top / name)
        elif kind == "remove" or kind == "directory":
            (top / name).unlink(missing_ok=True)
        if kind == "directory":
            populate(top, f"{name}/f", value=value)
        elif kind == "write":
            (top / name).write_bytes(b"x" * value)

    for _ in range(150):
        steps = [(rng.choice(names), rng.choice(["remove", "write", "write", "directory"]),
                  rng.randrange(9000)) for _ in range(6)]
        with mount.begin() as txn:
            for step in steps[:3]:
                change(txn, *step)
        for step in steps[3:]:
            change(mount, *step)
        for step in steps:
            change(workdir, *step)
        assert_same_tree(workdir / "d", mount / "d", ignore=["mtime", "holes"])


def test_the_mount_is_not_kept_busy_and_a_killed_daemon_goes(mount):
    def commit_many(name):
        with mount.begin() as txn:
            for number in range(2000):
                with opened(txn / f"{name}{number}", os.O_CREAT):
                    pass

    commit_many("a")
    run("umount", "-i", mount.path)
    mount.wait()
    mount.start()
    commit_many("b")
    mount.kill()
    assert len(os.listdir(mount.start().path)) == 4000


# Like @parcel/watcher, it watches a directory when it hears of one, and does not look inside.
SHALLOW_WATCHER = """
import ctypes, os, struct
libc = ctypes.CDLL(None)
fd = libc.inotify_init()
paths = {libc.inotify_add_watch(fd, os.fsencode(path), 0x102): path for path, _, _ in os.walk(".")}
print("ready", flush=True)
while data := os.read(fd, 65536):
    while data:
        watch, mask, _, size = struct.unpack_from("iIII", data)
        path = f"{paths[watch]}/{data[16:16 + size].rstrip(bytes(1)).decode()}"
        data = data[16 + size:]
        if mask == 0x40000100:
            paths[libc.inotify_add_watch(fd, os.fsencode(path), 0x102)] = path
        elif mask == 2:
            print(path, flush=True)
"""


def test_a_watcher_hears_of_edits_in_directories_that_an_undo_brought_back(mounts, user):
    mount = mounts("history=all", user=user)

    def is_heard():
        """A watcher that is slow to wake misses nested directories, as after a `mkdir -p`."""
        run("sh", "-c", "mkdir -p src/a/b; touch src/a/b/f", cwd=mount.path, user=user)
        watcher = spawn("/usr/bin/python3", "-c", SHALLOW_WATCHER, cwd=mount.path, user=user,
                        stdout=subprocess.PIPE)
        assert watcher.stdout.readline() == "ready\n"
        run("sh", "-ec", "rm -r src; pactfs undo; find . >/dev/null; echo 1 >> src/a/b/f; "
            "echo 1 >> end", cwd=mount.path, user=user)
        first = watcher.stdout.readline()
        watcher.kill()
        watcher.communicate()
        return first == "./src/a/b/f\n"

    assert any(is_heard() for _ in range(10))
