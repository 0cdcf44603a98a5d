"""Runs, plain work, clones, undo, redo, snapshots and expiry at random, against a model.

The model says of every undo and redo whether it must be refused, and else what tree it must leave.
After each stretch fsck must find the accounts exact, and at the end nothing may be left in use.
"""

import collections
import os
import shutil

import pytest

from fsck.anatomy import Anatomy
from harness import KIB, ioctl, pactfs, wait_until
from history.helpers import side, used
from history.model import by_path, change, is_displaced, look, rounds_until, taken, timeless
from snapshots.helpers import delete, snapshot, view


class Game:
    def __init__(self, mount, rng):
        self.mount, self.rng = mount, rng
        self.tree = look(mount.path)
        self.entries = {}  # each number's trees before and after, and whether it is undone
        self.snapshots = {}
        self.counts = collections.Counter()

    def listed(self):
        return ioctl.history(self.mount.path, ioctl.LIST)["entries"]

    def note(self, is_recorded):
        """After anything but an undo or a redo."""
        before, self.tree = self.tree, look(self.mount.path)
        new = [e["number"] for e in self.listed() if e["number"] > self.counts["last"]]
        self.counts["last"] = max([self.counts["last"], *new])
        assert is_recorded or not new
        assert new or not is_recorded or timeless(before) == timeless(self.tree)
        if len(new) == 1:
            self.entries[new[0]] = [before, self.tree, False]
        for number in new if len(new) > 1 else ():  # a pause has split a burst
            pactfs("forget", self.mount.path, number)

    def run(self):
        with self.mount.begin(flags=ioctl.RECORDED, optimistic=self.rng.random() < 0.3) as txn:
            for _ in range(self.rng.randint(1, 4)):
                change(self.rng, txn.path)
        self.note(True)

    def work(self):
        change(self.rng, self.mount.path)
        self.note("history=all" in self.mount.options)

    def toggle(self):
        number = self.rng.choice(sorted(self.entries)[-self.rng.choice([1, 3, 99]):] or [0])
        if not number:
            return
        before, after, is_undone = self.entries[number]
        command = "redo" if is_undone else "undo"
        trees = self.tree, *((before, after) if is_undone else (after, before))
        expected = None if is_displaced(*trees) else taken(*trees)
        pactfs(command, self.mount.path, number, status=0 if expected else 75)
        was, self.tree = self.tree, look(self.mount.path)
        assert timeless(self.tree) == timeless(expected or was)
        for each in was.keys() & self.tree.keys():
            if was[each]["data"] != self.tree[each]["data"]:
                assert self.tree[each]["mtime"] > was[each]["mtime"]
        self.entries[number][2] ^= bool(expected)
        self.counts[command if expected else "refused"] += 1

    def use_snapshot(self):
        name = self.rng.choice("st")
        if name not in self.snapshots:
            snapshot(self.mount, name)
            self.snapshots[name] = self.tree
        elif self.rng.random() < 0.5:
            delete(self.mount, name)
            del self.snapshots[name]
        else:
            ioctl.snapshot(self.mount.path, ioctl.RESTORE, name)
            self.note(True)
            assert self.tree == self.snapshots[name]

    def forget(self):
        if self.entries:
            number = self.rng.choice(sorted(self.entries))
            pactfs("forget", self.mount.path, number)
            del self.entries[number]

    def check(self):
        states = {entry["number"]: entry["state"] == "undone" for entry in self.listed()}
        assert states == {number: entry[2] for number, entry in self.entries.items()}
        assert look(self.mount.path) == self.tree
        is_whole = {entry["number"]: entry["whole"] for entry in self.listed()}
        for number in self.rng.sample(sorted(states), min(3, len(states))):
            for name, tree in zip(["before", "after"], self.entries[number]):
                found, whole = by_path(look(side(self.mount, number, name))), by_path(tree)
                assert found == whole if is_whole[number] else \
                    all(whole[path] == facts for path, facts in found.items())
        for name, tree in self.snapshots.items():
            assert by_path(look(view(self.mount, name))) == by_path(tree)

    def restart(self):
        self.mount.sync()
        self.rng.choice([self.mount.kill, self.mount.stop])()
        self.mount.fsck()
        self.mount.start()

    def expire(self):
        options = self.mount.options
        limit = max(64 * KIB, self.mount.status()["history"]["bytes"] * 2 // 3)
        self.mount.remount(f"{options},history_size={limit}")
        wait_until(lambda: self.mount.status()["history"]["bytes"] <= limit)
        self.mount.remount(options)
        for entry in self.listed():
            if entry["left_out"]:
                pactfs("forget", self.mount.path, entry["number"])
        left = sorted(entry["number"] for entry in self.listed())
        self.counts["expired"] += len(self.entries) - len(left)
        self.entries = {number: self.entries[number] for number in left}


def play(mount, rng, rounds):
    game = Game(mount, rng)
    steps = [game.run] * 6 + [game.work] * 3 + [game.toggle] * 9 + [game.use_snapshot, game.forget]
    for number in rounds_until(rounds, game.counts, "undo", "redo", "refused"):
        for _ in range(50):
            rng.choice(steps)()
        game.check()
        (game.expire if number % 3 == 2 else game.restart)()
        game.check()
    for name in game.snapshots:
        delete(mount, name)
    for path in mount.path.iterdir():
        (shutil.rmtree if path.is_dir() else os.unlink)(path)
    pactfs("forget", mount.path, "--all")
    wait_until(lambda: used(mount) < 64 * KIB, "the space to come back")
    mount.stop()
    assert not Anatomy(mount.image).extras()


@pytest.mark.parametrize("options", ["history=runs", "history=all", "cache_size=256K"])
def test_against_the_model(mounts, rng, options):
    play(mounts(options), rng, 3)


@pytest.mark.soak
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("options", ["history=runs", "history=all"])
def test_against_the_model_at_length(mounts, rng, options):
    play(mounts(options), rng, 150)
