"""Every build finds the entries and the clones in the image that was first to have them."""

import json
import types

import pytest

from compat.manifest import OWN_FACTS
from compat.test_saves import assert_holds, unpack
from fsck.anatomy import Anatomy
from harness import pactfs
from history.helpers import at, entries, plain
from snapshots.helpers import delete, save, view

FOR_EVER = "history_age=0"


@pytest.fixture
def old(workdir):
    return types.SimpleNamespace(image=save(workdir / "image", unpack("history", "image")),
                                 **json.loads(unpack("history", "manifest.json")))


@pytest.mark.parametrize("options", [FOR_EVER, "ro"])
def test_the_image_mounts(mounts, old, options):
    mount = mounts(options, image=old.image)
    assert_holds(mount.path, old.trees["live"])
    assert_holds(view(mount, "first"), old.trees["first"], ignore=["inode"])
    expected = old.entries[options == "ro":]  # the newest is open until a writer closes it
    for found, entry in zip(entries(mount), expected, strict=True):
        assert found.items() >= entry.items()
        for name in f"{entry['number']}/before", f"{entry['number']}/after":
            assert_holds(mount / ".pactfs/history" / name, old.trees[name], ignore=["inode"])


def test_fsck_finds_it_clean_and_it_exports(old, workdir):
    report = json.loads(pactfs("fsck", old.image, "-p", "--json").stdout)
    assert report["commits_redone"] > 0 and report["history"] == len(old.entries)
    pactfs("export", old.image, workdir / "out")
    assert_holds(workdir / "out", old.trees["live"], ignore=OWN_FACTS)


def test_its_entries_are_undone_and_leave_nothing(mounts, old):
    mount = mounts(FOR_EVER, image=old.image)
    for _ in range(4):
        at(mount, "undo")
    assert_holds(mount.path, old.trees["first"], ignore=["mtime", "ctime"])
    plain(mount, "rm one two three; pactfs forget --all")
    delete(mount, "first")
    mount.stop()
    assert not Anatomy(old.image).extras()
