"""Images of format 1 become format 2 at their first writable mount, and not before."""

import json

import pytest

from compat.test_saves import assert_holds, unpack
from fsck.anatomy import Anatomy, flip_bit
from fsck.patient import digest, fsck
from harness import BUILD, pactfs, run
from history.helpers import at, numbers
from named.helpers import named
from snapshots.helpers import save

FIXTURES = ["format-1", "saves", "history", "named", "births"]


@pytest.mark.parametrize("fixture", FIXTURES)
def test_only_a_writer_upgrades(mounts, workdir, fixture):
    image = save(workdir / "image", unpack(fixture, "image"))
    before = digest(image)
    counts = fsck(image, status=0)
    pactfs("export", image, workdir / "out")
    mount = mounts("ro", image=image)
    pactfs("scrub", mount.path)
    assert mount.status()["format"] == 1
    mount.stop()
    assert digest(image) == before

    assert mount.start("history_age=0").status()["format"] == 2
    mount.stop()
    anatomy = Anatomy(image)
    assert anatomy.older.format == anatomy.newest.format == 2
    after = fsck(image, status=0)
    for count in "files", "directories", "snapshots", "history", "named", "rescued":
        assert after[count] == counts[count]


@pytest.mark.parametrize("fixture", FIXTURES)
def test_the_power_is_cut_at_every_write_of_the_upgrade(workdir, fixture):
    run(BUILD / "tests/fsck/cut_upgrade", save(workdir / "image", unpack(fixture, "image")))


def test_a_damaged_old_image_is_repaired_as_it_is_upgraded(mounts, workdir):
    image = save(workdir / "image", unpack("history", "image"))
    old = json.loads(unpack("history", "manifest.json"))
    flip_bit(image, Anatomy(image).bitmap())
    flip_bit(image, Anatomy(image).older.space)
    assert fsck(image, "-p", status=1)["history"] == len(old["entries"])
    mount = mounts("history_age=0", image=image)
    assert numbers(mount) == [entry["number"] for entry in old["entries"]]
    assert_holds(mount.path, old["trees"]["live"])


def test_a_lost_list_of_an_old_image_stops_no_repair(mounts, workdir):
    image = save(workdir / "image", unpack("named", "image"))
    for root in {Anatomy(image).newest.old_branches, Anatomy(image).older.old_branches}:
        flip_bit(image, root)
    assert [each["kind"] for each in fsck(image, "-y", status=1)["findings"]] == ["named"]
    mount = mounts(image=image)
    assert named(mount) == {}
    at(mount, "scrub")
    assert_holds(mount.path, json.loads(unpack("named", "manifest.json"))["live"])
