"""Savepoints, inner transactions, steps and partial commits at random.

Every tree is read whole after every move, so the kernel's caches of it are always warm.
"""

import collections
import json
import os
import shutil

import pytest

from fsck.anatomy import Anatomy
from harness import KIB, ioctl, pactfs, wait_until
from history.helpers import at, used
from history.model import ASPECTS, by_path, change, look, rounds_until, taken, timeless
from named.helpers import named, view


def nest(rng, txn, counts, moves):
    """Plays in the transaction, and gives the tree that it must have."""
    tree, saved = look(txn.path), []
    for _ in range(moves):
        move = rng.choice(["change"] * 5 + ["set", "rollback", "release", "inner"])
        number = rng.randint(1, len(saved)) if saved else 0
        if move == "change":
            change(rng, txn.path)
            tree = look(txn.path)
        elif move == "set" and len(saved) < 4:
            saved.append(tree)
            assert txn.savepoint() == len(saved)
        elif move == "rollback" and number:
            txn.savepoint(ioctl.ROLLBACK, number)
            counts["rollback"] += tree != saved[number - 1]
            tree, saved = saved[number - 1], saved[:number]
        elif move == "release" and number:
            txn.savepoint(ioctl.RELEASE, number)
            saved = saved[:number - 1]
        elif move == "inner" and moves > 3:
            tree = play_inner(rng, txn.path, tree, counts, moves // 4)
        assert look(txn.path) == tree
    return tree


def play_inner(rng, outer, tree, counts, moves):
    with ioctl.Transaction(outer, flags=ioctl.NESTED) as inner:
        assert look(inner.path) == tree
        result = nest(rng, inner, counts, moves)
        assert look(outer) == tree
        if rng.random() < 0.3:
            inner.abort()
            return tree
    counts["inner"] += result != tree
    return result


@pytest.mark.parametrize("optimistic", [False, True])
def test_savepoints(mounts, rng, optimistic):
    mount, counts = mounts("cache_size=256K"), collections.Counter()
    for _ in rounds_until(2, counts, "rollback", "inner"):
        with mount.begin(optimistic=optimistic) as txn:
            tree = nest(rng, txn, counts, 40)
        assert look(mount.path) == tree


def is_within(path, tops):
    return any(f"{path}/".startswith(f"{top}/") for top in tops)


def differing(one, other):
    one, other = by_path(one), by_path(other)
    return {path for path in one.keys() | other.keys() if one.get(path) != other.get(path)}


def path_of(tree, name):
    above = tree[name[0]]["names"]
    return f"{path_of(tree, *above) if above else '.'}/{name[1]}"


def changed_itself(one, other):
    """Unlike differing(), not what has only moved with its directory, or got another name."""
    for tree, rest in (one, other), (other, one):
        for number, inode in tree.items():
            twin = rest.get(number, {"names": frozenset()})
            same = all(inode[aspect] == twin.get(aspect) for aspect in ASPECTS[1:])
            for name in inode["names"] - (twin["names"] if same else frozenset()):
                yield path_of(tree, name)


def assert_between(result, one, other):
    """Each aspect of each inode, and each name, is as one of the two trees has it."""
    assert by_path(result)
    for number, inode in result.items():
        sources = [tree[number] for tree in (one, other) if number in tree]
        assert all(inode[aspect] in [each[aspect] for each in sources] for aspect in ASPECTS[1:])
        assert {name for _, name in inode["names"]} <= {
            name for each in sources for _, name in each["names"]}


class Game:
    """With one transaction at a time, under snapshot isolation if others are to work meanwhile."""

    def __init__(self, mount, rng):
        self.mount, self.rng, self.counts = mount, rng, collections.Counter()
        self.view = view(mount, "t")

    def begin(self, *flags):
        at(self.mount, "begin", "--name", "t", *flags)
        self.base = self.head = look(self.mount.path)

    def work(self):
        if self.rng.random() < 0.3:
            change(self.rng, self.view)
            self.head = look(self.view)
        else:
            self.head = play_inner(self.rng, self.view, self.head, self.counts, 8)
        if self.rng.random() < 0.15:
            self.mount.sync()
            self.rng.choice([self.mount.kill, self.mount.stop])()
            self.mount.fsck()
            self.mount.start()
        assert look(self.view) == self.head

    def commit_part(self):
        changed = sorted(differing(self.base, self.head) - {"."})
        if not changed:
            return
        paths = self.rng.sample(changed, min(len(changed), self.rng.randint(1, 2)))
        flag = self.rng.choice(["--only", "--except"])
        result = at(self.mount, "commit", "t", "--json", flag, *paths, status=None)
        before, self.base = self.base, look(self.mount.path)
        if result.returncode:
            assert "has no changes" in result.stderr or "needs: " in result.stderr
            assert self.base == before
            return
        assert_between(self.base, before, self.head)
        told = [f"./{each[key]}" for each in json.loads(result.stdout)["also"]
                for key in ("path", "from") if key in each]
        for path in differing(before, self.base) & set(changed_itself(before, self.base)):
            assert is_within(path, paths) == (flag == "--only") or is_within(path, told), path
        self.counts["part"] += "t" in named(self.mount)
        self.counts["along"] += bool(told)

    def in_parts(self):
        self.begin()
        for _ in range(5):
            self.work()
            self.commit_part()
            if "t" not in named(self.mount):
                break
            assert look(self.view) == self.head
        else:
            at(self.mount, "commit", "t")
        assert by_path(look(self.mount.path)) == by_path(self.head)

    def against_others(self):
        """Whatever commits is as each inode's changes make it. tests/replay judges the paths."""
        self.begin("--isolation", "snapshot")
        self.work()
        for _ in range(self.rng.randint(1, 4)):
            change(self.rng, self.mount.path)
        now = look(self.mount.path)
        expected = taken(now, self.base, self.head)
        has_moved = any(now.get(number, inode)["names"] != inode["names"]
                        for number, inode in self.base.items())
        status = at(self.mount, "commit", "t", status=None).returncode
        assert status in ([75] if not expected else [0, 75] if has_moved else [0])
        assert timeless(look(self.mount.path)) == timeless(now if status else expected)
        self.counts["lost" if status else "won"] += 1
        if not status:
            return
        assert look(self.view) == self.head
        if at(self.mount, "commit", "t", "--force", status=None).returncode:
            assert look(self.mount.path) == now
            at(self.mount, "abort", "t")
            return
        forced, head = by_path(look(self.mount.path)), by_path(self.head)
        old = {inode["data"] for inode in self.base.values()}
        for path, inode in head.items():
            assert inode["data"] in old or forced[path]["data"] == inode["data"]


def play(mount, rng, rounds):
    game = Game(mount, rng)
    for _ in rounds_until(rounds, game.counts, "part", "won", "lost"):
        rng.choice([game.in_parts, game.against_others, game.against_others])()
    for path in mount.path.iterdir():
        (shutil.rmtree if path.is_dir() else os.unlink)(path)
    pactfs("forget", mount.path, "--all")
    wait_until(lambda: used(mount) < 64 * KIB, "the space to come back")
    mount.stop()
    assert not Anatomy(mount.image).extras()


@pytest.mark.parametrize("options", ["history=off", "history=all,cache_size=256K"])
def test_named_transactions(mounts, rng, options):
    play(mounts(options), rng, 15)


@pytest.mark.soak
@pytest.mark.timeout(1800)
def test_named_transactions_at_length(mount, rng):
    play(mount, rng, 600)
