"""Every build opens the images and streams of every release, and finds all that they hold."""

import json
import lzma
import os
import types

import pytest

from compat.manifest import HERE, OWN_FACTS, describe
from harness import assert_same_tree, pactfs
from snapshots.helpers import backup, churn, delete, save, snapshot, snapshots, view


@pytest.fixture(params=["format-1"])
def old(request, workdir):
    def unpack(name):
        packed = HERE / request.param / f"{name}.xz"
        return save(workdir / name, lzma.decompress(packed.read_bytes()))

    return types.SimpleNamespace(
        image=unpack("image"), streams=[unpack("full"), unpack("incremental")],
        **json.loads(unpack("manifest.json").read_bytes()))


def assert_holds(top, expected, ignore=()):
    assert_same_tree(expected, describe(top), ignore)


def assert_holds_the_snapshots(mount, old):
    assert [{key: each[key] for key in ("name", "id", "time")}
            for each in snapshots(mount)] == old.snapshots
    for each in old.snapshots:
        assert_holds(view(mount, each["name"]), old.trees[each["name"]], ignore=["inode"])


@pytest.mark.parametrize("options", ["", "ro"])
def test_the_image_mounts(mounts, old, options):
    mount = mounts(options, image=old.image)
    assert_holds(mount.path, old.trees["live"])
    assert_holds_the_snapshots(mount, old)


def test_fsck_finds_it_clean_and_redoes_its_log(mounts, old):
    assert json.loads(pactfs("fsck", old.image, "-n", "--json").stdout)["commits_redone"] > 0
    assert pactfs("fsck", old.image, "-p", status=None).returncode in (0, 1)
    assert_holds(mounts(image=old.image).path, old.trees["live"])


def test_it_exports(old, workdir):
    pactfs("export", old.image, workdir / "out")
    assert_holds(workdir / "out", old.trees["live"], ignore=OWN_FACTS)


def test_it_takes_changes(mounts, old, rng):
    mount = mounts(image=old.image)
    churn(mount.path, rng, 50)
    os.unlink(mount / "two-maps")
    delete(mount, "second")
    pactfs("snapshot", "restore", mount.path, "first")
    assert_holds(mount.remount().path, old.trees["first"])


def test_the_streams_restore(mounts, old, workdir):
    pactfs("restore", workdir / "restored", *old.streams)
    mount = mounts(image=workdir / "restored")
    assert_holds(mount.path, old.trees["second"])
    assert_holds_the_snapshots(mount, old)


def test_a_new_incremental_follows_the_old_streams(mounts, old, workdir):
    mount = mounts(image=old.image)
    snapshot(mount, "third")
    third = save(workdir / "third", backup(mount, "third", "second"))
    pactfs("restore", workdir / "restored", *old.streams, third)
    assert_holds(mounts(image=workdir / "restored").path, old.trees["live"])
