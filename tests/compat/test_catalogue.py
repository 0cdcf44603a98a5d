"""Every build finds all kinds of version in the image that was first to have format 2."""

import json
import types

import pytest

from compat.test_saves import assert_holds, unpack
from harness import pactfs
from history.helpers import at, entries, numbers, plain
from named.helpers import named, view
from snapshots.helpers import save, snapshots

FOR_EVER = "history_age=0,keep_rescued=0"


@pytest.fixture
def old(workdir):
    return types.SimpleNamespace(image=save(workdir / "image", unpack("format-2", "image")),
                                 **json.loads(unpack("format-2", "manifest.json")))


@pytest.mark.parametrize("options", [FOR_EVER, "ro"])
def test_the_image_mounts(mounts, old, options):
    mount = mounts(options, image=old.image)
    assert_holds(mount.path, old.trees.pop("live"))
    for name, tree in old.trees.items():
        below = ".pactfs/history/0/after" if name.startswith("txn/") else ""
        assert_holds(mount / ".pactfs" / name / below, tree, ignore=["inode"])
    for found, entry in zip(entries(mount), old.entries, strict=True):
        assert found.items() >= entry.items()
    assert [each["name"] for each in snapshots(mount)] == [each["name"] for each in old.snapshots]
    assert named(mount).keys() == old.named.keys()
    assert mount.status()["scrub"] == old.scrub


def test_fsck_finds_it_clean(old):
    assert json.loads(pactfs("fsck", old.image, "-p", "--json").stdout)["commits_redone"] > 0


def test_its_work_goes_on(mounts, old):
    mount = mounts(FOR_EVER, image=old.image)
    turn, = (entry["number"] for entry in old.entries if entry["turn"])
    assert turn in numbers(mount, "--path", "src/6")
    at(mount, "undo", turn)
    at(mount, "undo", turn - 1)
    assert plain(mount, "cat src/4 src/5 src/6") == "4\n5\n6\n"
    at(mount, "redo", "--in", "parts")
    assert (view(mount, "parts") / "late").read_text() == "failed\n"
    at(mount, "commit", "updated")
    assert plain(mount, "cat src/7 src/8") == "7\nmine\ntheirs\n"


def test_its_index_finds_entries_by_path(mounts, old):
    mount = mounts(FOR_EVER, image=old.image)
    expected = [entry["number"] for entry in old.entries
                if entry["command"].endswith(("early/17'", "mv early indexed'"))]
    assert len(expected) == 2 and numbers(mount, "--path", "early/17") == expected
