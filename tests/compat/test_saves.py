"""Every build finds the saved and rescued files in the image that was first to have them."""

import json
import lzma
import types

import pytest

from compat.manifest import HERE, OWN_FACTS, describe
from fsck.anatomy import Anatomy
from harness import assert_same_tree, pactfs
from snapshots.helpers import delete, save, view

RESCUED = ".pactfs/rescued"


def unpack(folder, name):
    return lzma.decompress((HERE / folder / f"{name}.xz").read_bytes())


@pytest.fixture
def old(workdir):
    return types.SimpleNamespace(image=save(workdir / "image", unpack("saves", "image")),
                                 **json.loads(unpack("saves", "manifest.json"))["trees"])


def assert_holds(top, expected, ignore=()):
    assert_same_tree(expected, describe(top), ignore)


@pytest.mark.parametrize("options", ["", "ro"])
def test_the_image_mounts(mounts, old, options):
    mount = mounts(options, image=old.image)
    assert_holds(mount.path, old.live)
    assert_holds(view(mount, "first"), old.first, ignore=["inode"])
    assert_holds(mount / RESCUED, old.rescued, ignore=["inode"])
    assert (mount / RESCUED / "db/log").read_bytes() == b"started\n"


def test_fsck_finds_it_clean_and_redoes_its_log(mounts, old):
    report = json.loads(pactfs("fsck", old.image, "-p", "--json").stdout)
    assert report["commits_redone"] > 0 and report["rescued"] == 6
    assert_holds(mounts(image=old.image) / RESCUED, old.rescued, ignore=["inode"])


def test_it_exports(old, workdir):
    pactfs("export", old.image, workdir / "out", "--rescued")
    assert_holds(workdir / "out", old.rescued, ignore=OWN_FACTS)


def test_rescued_files_outlive_the_other_owners_of_their_pages(mounts, old):
    mount = mounts(image=old.image)
    for name in "db/table", "table-again", "db/index", "notes":
        (mount / name).unlink()
    delete(mount, "first")
    save(mount.remount() / "filler", b"x" * (1 << 20))
    assert_holds(mount.remount() / RESCUED, old.rescued, ignore=["inode"])


def test_they_apply_and_leave_nothing(mounts, old):
    mount = mounts(image=old.image)
    pactfs("rescue", mount.path, "db", "--apply", "--force")
    found = describe(mount.path)
    for name in "./db/table", "./db/index", "./db/log":
        for fact in "extents", "size", "mode", "xattrs":
            assert found[name][fact] == old.rescued[name][fact], (name, fact)
    pactfs("rescue", mount.path, "--discard")
    pactfs("forget", mount.path, "--all")
    delete(mount, "first")  # db/table shares pages with it again
    mount.stop()
    assert not Anatomy(old.image).extras()
