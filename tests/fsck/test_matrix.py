"""Each kind of page and record, with each kind of damage, through real mounts."""

import dataclasses
import errno
import os

import pytest

from fsck.anatomy import ENTRY, PAGE, flip_bit, read_page, write_page, zero
from fsck.patient import SNAPSHOT, digest, fsck, kinds, named, unreadable
from harness import pactfs

LEAF_FILES = 40  # the most names that one leaf bears on, counting those in the snapshot


def tree(patient, level):
    anatomy = patient.anatomy
    return [node for node in anatomy.nodes(anatomy.newest.files) if node.level == level]


def leaf_of_entries(patient):
    """One that its neighbours show to hold nothing else."""
    leaves = tree(patient, 0)
    return next(leaf.addr for leaf, after in zip(leaves, leaves[1:])
                if leaf.items[0][0] == after.items[0][0] and leaf.items[0][0] & 0xff == ENTRY)


def snapshot_leaf(patient):
    anatomy = patient.anatomy
    data = patient.files[SNAPSHOT + "wide/100"][:100]
    return next(node.addr for node in anatomy.nodes(anatomy.roots()[0])
                if any(value.startswith(data) for _, _, value in node.items))


@dataclasses.dataclass
class Victim:
    find: object
    kind: str  # of a finding that must be made
    lost: range = range(1)  # how many files repair may cost
    path: str = None  # that must be named
    crashed: bool = False
    hides: int = None  # how many files may be unreadable before repair; by default as `lost`


SOME, ANY = range(1, LEAF_FILES), 10_000
VICTIMS = {
    "newest root": Victim(lambda p: p.anatomy.newest.addr, "root", crashed=True),
    "older root": Victim(lambda p: p.anatomy.older.addr, "root", crashed=True),
    "log record": Victim(lambda p: p.anatomy.records()[1], "log", range(3, 4), "logged-3", True),
    "logged page":
        Victim(lambda p: p.anatomy.records()[1] + 1, "log", range(3, 4), "logged-3", True),
    "map index": Victim(lambda p: p.anatomy.newest.space, "allocation"),
    "map bitmap": Victim(lambda p: p.anatomy.bitmap(), "allocation", crashed=True),
    "tree top": Victim(lambda p: p.anatomy.newest.files, "tree", crashed=True),
    "inner node": Victim(lambda p: tree(p, 1)[-1].addr, "tree", hides=ANY),
    "first leaf": Victim(lambda p: tree(p, 0)[0].addr, "inode", range(LEAF_FILES), ".", hides=ANY),
    "leaf of files": Victim(lambda p: tree(p, 0)[50].addr, "inode", SOME),
    "leaf of entries": Victim(leaf_of_entries, "name", hides=400),
    "data": Victim(lambda p: p.anatomy.holding(p.files["deep/er/big"]), "data", range(2, 3),
                   "deep/er/big"),
    "catalogue": Victim(lambda p: p.anatomy.newest.catalogue, "tree", crashed=True),
    "catalogue's copy": Victim(lambda p: p.anatomy.newest.mirror, "tree"),
    "dead pages": Victim(lambda p: p.anatomy.newest.meta, "tree", crashed=True),
    "snapshot top": Victim(lambda p: p.anatomy.roots()[0], "tree", hides=ANY),
    "snapshot leaf": Victim(snapshot_leaf, "inode", SOME, SNAPSHOT + "wide/100"),
    "snapshot data": Victim(lambda p: p.anatomy.holding(p.files[SNAPSHOT + "deep/er/changed"]),
                            "data", range(1, 2), SNAPSHOT + "deep/er/changed"),
}


def make_stale(patient, image, addr):
    """A lost write: the page is as it was some mounts ago."""
    earlier = read_page(patient.earlier, addr).ljust(PAGE, b"\0")
    assert earlier != read_page(image, addr)
    write_page(image, addr, earlier)


def misplace(patient, image, addr):
    """A sound page lands here: of the same kind, if there is another."""
    page = read_page(image, addr)
    others = (read_page(image, other) for other in range(os.path.getsize(image) // PAGE))
    alike = (other for other in others
             if other[:32] != page[:32] and (other[:8] == page[:8] == b"PACTLOG\n"
                                             or other[8:14] == page[8:14] != bytes(6)))
    write_page(image, addr, next(alike, read_page(image, tree(patient, 0)[7].addr)))


DAMAGE = {
    "flipped": lambda patient, image, addr: flip_bit(image, addr),
    "zeroed": lambda patient, image, addr: zero(image, addr),
    "stale": make_stale,
    "misplaced": misplace,
}


def read_damaged(mounts, image, files, allowed):
    """None if the mount is refused, which must then point to fsck."""
    mount = mounts("ro", image=image, start=False)
    attempt = pactfs("mount", image, mount.path, "-o", "ro", status=None)
    mount.check_image = False
    if attempt.returncode:
        assert "fsck" in attempt.stderr or "not a pactfs image" in attempt.stderr
        return None
    try:
        return unreadable(mount.path, files, allowed)
    finally:
        pactfs("umount", mount.path)


def is_listed(name, report):
    """By its path; or, where no trace of the name is left, by what held it."""
    paths = named(report) | {path.removesuffix(".") for path in named(report)}
    holders = {name[:n] for n in range(len(name)) if name[n] == "/"} | {"", SNAPSHOT}
    return name in paths or "log" in kinds(report) or ("directory" in kinds(report)
                                                       and paths & holders)


def repair(mounts, image, files, seen):
    """Returns the files that are not even in lost+found. No loss may go unlisted."""
    report = fsck(image, "-y", status=1)
    assert report["findings"] == seen["findings"]
    assert fsck(image, "-n", status=0)["findings"] == []
    mount = mounts(image=image)
    if "catalogue" in kinds(report):
        files = {name: data for name, data in files.items() if SNAPSHOT not in name}
    lost = unreadable(mount.path, files, [errno.ENOENT])
    assert [name for name in lost if not is_listed(name, report)] == []
    (mount / "afterwards").write_bytes(bytes(range(256)) * 1000)
    sheltered = {path.read_bytes() for top in (mount.path, mount / SNAPSHOT)
                 for path in top.glob("lost+found/**/*") if path.is_file()}
    return {name for name in lost if files[name] not in sheltered}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", VICTIMS)
def test_damage_costs_only_what_was_damaged(closed, crashed, mounts, workdir, name, damage):
    victim = VICTIMS[name]
    patient = crashed if victim.crashed else closed
    image = patient.copy_to(workdir)
    DAMAGE[damage](patient, image, victim.find(patient))
    before = digest(image)

    # Commits that are cut off leave an earlier state, which only a read-only mount will show.
    # Without its root directory, that shows the image as a repair would leave it.
    allowed = [errno.EIO] + [errno.ENOENT] * (victim.kind == "log" or victim.path == ".")
    failed = read_damaged(mounts, image, patient.files, allowed)
    assert len(failed) <= (victim.hides or victim.lost.stop - 1)
    if victim.kind == "root" and damage == "stale":  # just an older root
        assert fsck(image, status=0)["state"] == "clean"
        assert unreadable(mounts(image=image).path, patient.files) == set()
        return

    seen = fsck(image, "-n", status=4)
    assert digest(image) == before
    assert victim.kind in kinds(seen)
    assert victim.path is None or victim.path in named(seen)
    assert len(repair(mounts, image, patient.files, seen)) in victim.lost


@pytest.mark.parametrize("name", [name for name in VICTIMS if "root" not in name])
def test_image_cut_short(closed, crashed, mounts, workdir, name):
    """The cut takes all that lies beyond, so a file may come back as it was before."""
    patient = crashed if VICTIMS[name].crashed else closed
    image = patient.copy_to(workdir)
    os.truncate(image, VICTIMS[name].find(patient) * PAGE + 100)
    before = digest(image)
    assert "truncated" in pactfs("mount", image, mounts(start=False).path, status=1).stderr
    read_damaged(mounts, image, patient.files, [errno.EIO, errno.ENOENT])
    seen = fsck(image, "-n", status=4)
    assert digest(image) == before and "truncated" in kinds(seen)
    doubted = named({"findings": [f for f in seen["findings"] if f["kind"] == "uncertain"]})
    repair(mounts, image, {k: v for k, v in patient.files.items() if k not in doubted}, seen)


def test_cutting_off_free_space_loses_nothing(closed, mounts, workdir):
    image = closed.copy_to(workdir)
    end = os.path.getsize(image) - PAGE
    assert read_page(image, end // PAGE) == bytes(PAGE)
    os.truncate(image, end)
    assert read_damaged(mounts, image, closed.files, []) == set()
    assert kinds(fsck(image, "-p", status=1)) == {"truncated"}
    assert unreadable(mounts(image=image).path, closed.files) == set()


def test_a_damaged_last_record_passes_for_a_torn_one(crashed, mounts, workdir):
    image = crashed.copy_to(workdir)
    flip_bit(image, crashed.anatomy.records()[-1])
    fsck(image, status=0)
    assert unreadable(mounts(image=image).path, crashed.files, [errno.ENOENT]) == {"logged-3"}


def test_a_writable_mount_goes_on_around_damage(closed, mounts, workdir):
    image = closed.copy_to(workdir)
    for name in "data", "leaf of files":
        zero(image, VICTIMS[name].find(closed))
    mount = mounts(image=image)
    mount.allow_log("cannot be read")
    failed = unreadable(mount.path, closed.files)
    assert "deep/er/big" in failed and len(failed) < LEAF_FILES
    files = closed.files | {"new": b"written beside the damage"}
    (mount / "new").write_bytes(files["new"])
    mount.stop()
    assert repair(mounts, image, files, fsck(image, status=4)) <= failed
