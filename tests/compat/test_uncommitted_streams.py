"""Every build restores the named transactions and rescued files of the first streams with any."""

import json
import lzma

import pytest

from compat.manifest import HERE, describe
from harness import assert_same_tree, pactfs
from named.helpers import named, pending
from snapshots.helpers import save
from snapshots.test_uncommitted import RESCUED, assert_work_goes_on, work_in


def unpack(name):
    return lzma.decompress((HERE / "uncommitted" / f"{name}.xz").read_bytes())


@pytest.mark.parametrize("onto", [False, True])
def test_the_streams_restore(mounts, workdir, onto):
    old, image = json.loads(unpack("manifest.json")), workdir / "image"
    full, incremental = (save(workdir / name, unpack(name)) for name in ("full", "incremental"))
    pactfs("restore", image, full, *([] if onto else [incremental]))
    if onto:
        pactfs("restore", "--onto", image, incremental)
    mount = mounts(image=image)
    assert_same_tree(old["live"], describe(mount.path))
    assert_same_tree(old["rescued"], describe(mount / RESCUED), ["inode"])
    assert {name: sorted(pending(mount, name)) for name in named(mount)} == old["pending"]
    for name, tree in old["trees"].items():
        assert_same_tree(tree, describe(work_in(mount, name)), ["inode"])
    assert_work_goes_on(mount)
