"""Every build resumes the named transactions in the image that was first to have them."""

import json
import types

import pytest

from compat.test_saves import assert_holds, unpack
from fsck.anatomy import Anatomy
from harness import pactfs
from history.helpers import at, plain
from named.helpers import named, pending, view
from snapshots.helpers import save


@pytest.fixture
def old(workdir):
    return types.SimpleNamespace(image=save(workdir / "image", unpack("named", "image")),
                                 **json.loads(unpack("named", "manifest.json")))


@pytest.mark.parametrize("options", ["", "ro"])
def test_the_image_mounts(mounts, old, options):
    assert json.loads(pactfs("fsck", old.image, "--json").stdout)["named"] == 3
    mount = mounts(options, image=old.image)
    assert_holds(mount.path, old.live)
    for name, tree in old.trees.items():
        assert named(mount)[name].items() >= old.named[name].items()
        assert_holds(view(mount, name), tree, ignore=["inode"])


def test_they_go_on_and_leave_nothing(mounts, old):
    mount = mounts("history=off", image=old.image)
    said = at(mount, "commit", "reader", status=75).stderr
    assert "input" in said and "absent" in said
    at(mount, "abort", "reader")
    at(mount, "commit", "loose")
    at(mount, "redo", "--in", "parts")
    assert pending(mount, "parts") == {"A copy", "A link", "A undone", "M src", "R src/large moved"}
    at(mount, "commit", "parts")
    plain(mount, "echo more | cat moved - | cmp - copy; rm copy")
    mount.stop()
    assert not Anatomy(old.image).extras()
