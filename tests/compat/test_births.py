"""Every build finds the birth times, count and scrub in the image that was first to have them."""

import json
import os

import pytest

from compat.test_saves import assert_holds, unpack
from harness import pactfs
from plain.support import birth_of, kernel_asks_for_births
from snapshots.helpers import save

OLD = json.loads(unpack("births", "manifest.json"))


def assert_births(mount, names):
    for name in names:
        assert birth_of(mount / name) == OLD["births"][name] * kernel_asks_for_births()


@pytest.mark.parametrize("options", ["", "ro"])
def test_the_image_mounts(mounts, workdir, options):
    image = save(workdir / "image", unpack("births", "image"))
    mount = mounts(options, image=image)
    assert_holds(mount.path, OLD["live"])
    assert_births(mount, OLD["births"])
    usage = os.statvfs(mount.path)
    assert usage.f_files - usage.f_ffree == len(OLD["live"])
    assert mount.status()["scrub"] == OLD["scrub"]


def test_the_stream_restores(mounts, workdir):
    pactfs("restore", workdir / "image", save(workdir / "full", unpack("births", "full")))
    assert_births(mounts(image=workdir / "image"), OLD["births"].keys() - {"./logged"})


def test_the_files_of_format_1_have_none_and_are_counted(mounts, workdir):
    mount = mounts(image=save(workdir / "first", unpack("format-1", "image")))
    live = json.loads(unpack("format-1", "manifest.json"))["trees"]["live"]
    assert birth_of(mount / "two-maps") == 0 and mount.status()["scrub"] is None
    usage = os.statvfs(mount.path)
    assert usage.f_files - usage.f_ffree == len({facts["inode"] for facts in live.values()})
