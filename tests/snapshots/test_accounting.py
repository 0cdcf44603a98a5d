"""Deleting snapshots frees exactly the pages that nothing else needs."""

import itertools
import json
import os
import shutil

from harness import assert_same_tree, describe_tree, wait_until
from snapshots.helpers import (PAGE, churn, delete, make_files, snapshot, snapshots, view, write_at)

FILES, FILE_PAGES = 3, 32


def used_pages(mount):
    mount.sync()
    return mount.status()["space"]["used"] // PAGE


def pages_by_fsck(mount):
    """fsck walks every version, and fails if the allocation map differs from what it reached."""
    mount.stop()
    pages = json.loads(mount.fsck("-n", "--json").stdout)["used"] // PAGE
    mount.start()
    return pages


class Model:
    """Gives every page that is written a number. The files are so few that the tree is one page."""

    def __init__(self, mount, rng):
        self.mount, self.rng = mount, rng
        self.numbers = itertools.count(1)
        self.live = {"tree": 0}
        self.snapshots = {}

    @staticmethod
    def contents(number):
        return number.to_bytes(4, "big") * (PAGE // 4)

    def write(self):
        file, first = self.rng.randrange(FILES), self.rng.randrange(FILE_PAGES)
        pages = {(file, page): next(self.numbers)
                 for page in range(first, self.rng.randint(first + 1, FILE_PAGES))}
        write_at(self.mount / str(file), first * PAGE, b"".join(map(self.contents, pages.values())))
        self.live.update(pages, tree=next(self.numbers))

    def remove(self):
        file = self.rng.randrange(FILES)
        if (self.mount / str(file)).exists():
            os.truncate(self.mount / str(file), 0)
            self.live = {key: number for key, number in self.live.items() if key[0] != file}
            self.live["tree"] = next(self.numbers)

    def create(self):
        name = f"s{next(self.numbers)}"
        snapshot(self.mount, name)
        self.snapshots[name] = dict(self.live)

    def delete(self):
        if self.snapshots:
            name = self.rng.choice(list(self.snapshots))
            for (file, page), number in ((k, n) for k, n in self.snapshots[name].items()
                                         if k != "tree"):
                with open(view(self.mount, name) / str(file), "rb") as stored:
                    assert os.pread(stored.fileno(), PAGE, page * PAGE) == self.contents(number)
            delete(self.mount, name)
            del self.snapshots[name]

    def needed(self, without=None):
        versions = [pages for name, pages in self.snapshots.items() if name != without]
        return len({number for pages in [self.live, *versions] for number in pages.values()})

    def own_bytes(self):
        return {name: (self.needed() - self.needed(name)) * PAGE for name in self.snapshots}


def test_a_model_agrees_page_for_page(mount, rng):
    model = Model(mount, rng)
    model.write()
    mount.remount()
    overhead = used_pages(mount) - model.needed()
    overhead_by_fsck = pages_by_fsck(mount) - model.needed()
    steps = [model.write] * 5 + [model.remove] + [model.create] * 3 + [model.delete] * 2
    for step in range(150):
        rng.choice(steps)()
        assert {s["name"]: s["own_bytes"] for s in snapshots(mount)} == model.own_bytes()
        if step % 50 == 49:
            # What remains is the list of the snapshots and of their dead extents.
            assert 0 <= pages_by_fsck(mount) - overhead_by_fsck - model.needed() <= 5
    while model.snapshots:
        model.delete()
        assert {s["name"]: s["own_bytes"] for s in snapshots(mount)} == model.own_bytes()
        assert 0 <= used_pages(mount) - overhead - model.needed() <= 5
    assert pages_by_fsck(mount) - overhead_by_fsck == model.needed()
    assert used_pages(mount) - overhead == model.needed()


def test_deleting_in_any_order_frees_what_the_list_said(mount, rng):
    empty = pages_by_fsck(mount)
    make_files(mount.path, 300)
    expected = {}
    for number in range(8):
        churn(mount.path, rng, 40)
        expected[f"s{number}"] = describe_tree(snapshot(mount, f"s{number}") / "churn")
    for name in os.listdir(mount.path):
        shutil.rmtree(mount / name)
    before = pages_by_fsck(mount)
    for name in rng.sample(sorted(expected), len(expected)):
        assert_same_tree(expected[name], view(mount, name) / "churn")
        promised, = (s["own_bytes"] // PAGE for s in snapshots(mount) if s["name"] == name)
        delete(mount, name)
        after = pages_by_fsck(mount)
        # The list of dead extents shrinks too.
        assert promised > 0 and promised <= before - after <= promised + 8
        before = after
    assert before == empty


def test_a_reader_of_an_old_version_keeps_a_deleted_snapshots_pages(mount, rng):
    data = rng.randbytes(500 * PAGE)
    write_at(mount / "file", 0, data)
    snapshot(mount, "s")
    reader = mount.begin(read_only=True)
    write_at(mount / "file", 0, bytes(len(data)))
    delete(mount, "s")
    for number in range(3):
        write_at(mount / "file", 0, rng.randbytes(len(data)))
        snapshot(mount, "checkpoint")
        delete(mount, "checkpoint")
    assert (reader / "file").read_bytes() == data
    reader.abort()
    wait_until(lambda: used_pages(mount) < 520, "the pages to be freed")
