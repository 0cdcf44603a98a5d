"""Saved and rescued files without a mount: in fsck, salvage, export and backup."""

import contextlib
import json
import os
import stat

import pytest

from fsck.anatomy import PAGE, Anatomy, flip_bit, zero
from fsck.patient import BY_HAND, data_of, digest, fsck, named, save
from harness import assert_same_tree, describe_tree, pactfs
from snapshots.helpers import snapshot

RESCUED = ".pactfs/rescued"
TABLE = data_of("table", 3 * PAGE)
LOG = data_of("log", PAGE + 10)
# One was rescued after an earlier crash, and the other two are still saves.
UNCOMMITTED = {"old": data_of("old", PAGE) + TABLE[PAGE:][::-1],
               "db/table": TABLE[:PAGE] + data_of("row", PAGE) + TABLE[2 * PAGE:], "db/log": LOG}


def crash_while_writing(mount, writes):
    with contextlib.ExitStack() as stack:
        for name, offset, data in writes:
            fd = os.open(mount / name, os.O_WRONLY | os.O_CREAT, 0o600)
            stack.enter_context(contextlib.suppress(OSError))
            stack.callback(os.close, fd)
            os.pwrite(fd, data, offset)
        mount.sync()
        mount.kill()


@pytest.fixture
def mount(mounts):
    """Its daemon has been killed."""
    mount = mounts(BY_HAND, max_size="16M")
    (mount / "db").mkdir(0o750)
    save(mount / "old", bytes(PAGE) + TABLE[PAGE:][::-1])
    save(mount / "db/table", TABLE)
    os.chmod(mount / "db/table", 0o640)
    for name in "db", "db/table":
        os.chown(mount / name, 1234, 567)
    crash_while_writing(mount, [("old", 0, data_of("old", PAGE))])
    mount.start()
    crash_while_writing(mount, [("db/table", PAGE, data_of("row", PAGE)), ("db/log", 0, LOG)])
    return mount


def contents(top):
    return {str(path.relative_to(top)): path.read_bytes() for path in top.rglob("*")
            if path.is_file()}


def assert_is_the_uncommitted_work(top):
    assert contents(top) == UNCOMMITTED
    found = {name: (top / name).stat() for name in ("db", "db/table", "db/log")}
    assert {name: (stat.S_IMODE(info.st_mode), info.st_uid, info.st_gid)
            for name, info in found.items()} == {
        "db": (0o750, 1234, 567), "db/table": (0o640, 1234, 567), "db/log": (0o600, 0, 0)}


def extras(image):
    return Anatomy(image).extras() & {"saves", "shares"}


def test_fsck_counts_them_and_keeps_them(mount):
    assert "uncommitted work of 3 files; mount it and run 'pactfs rescue" in mount.fsck().stdout
    report = fsck(mount.image, "-p", status=0)
    assert (report["state"], report["rescued"], report["files"]) == ("clean", 3, 2)
    assert_is_the_uncommitted_work(mount.start() / RESCUED)


@pytest.mark.parametrize("page, victims", [
    (data_of("row", PAGE), {f"{RESCUED}/db/table"}),
    (data_of("old", PAGE), {f"{RESCUED}/old"}),
    (TABLE[PAGE:][::-1], {"old", f"{RESCUED}/old"}),
], ids=["saved", "rescued", "shared"])
def test_damage_is_named_by_path_and_costs_one_page(mount, page, victims):
    flip_bit(mount.image, Anatomy(mount.image).holding(page))
    fsck(mount.image, "-p", status=4)
    report = fsck(mount.image, "-y", status=1)
    assert named(report) == victims
    finding, = (each for each in report["findings"] if each["rescued"] and each["kind"] == "data")
    name = finding["path"].removeprefix(RESCUED + "/")
    expected = dict(UNCOMMITTED)
    expected[finding["moved_to"].removeprefix(RESCUED + "/")] = \
        expected.pop(name).replace(page[:PAGE], bytes(PAGE))
    assert contents(mount.start() / RESCUED) == expected
    assert (mount / "db/table").read_bytes() == TABLE


def test_a_lost_saves_tree_costs_no_committed_file(mount):
    zero(mount.image, Anatomy(mount.image).newest.saves)
    assert "loss: rescued files: a tree page is damaged" in mount.fsck("-y", status=1).stdout
    assert not extras(mount.image)
    assert (mount.start() / "old").read_bytes() == bytes(PAGE) + TABLE[PAGE:][::-1]


def test_salvage_copies_them_beside_the_files(mount, workdir):
    before = digest(mount.image)
    report = fsck(mount.image, "--salvage", workdir / "out", status=0)
    assert report["salvage"]["rescued"] == "PACTFS-RESCUED"
    assert_is_the_uncommitted_work(workdir / "out/PACTFS-RESCUED")
    assert (workdir / "out/db/table").read_bytes() == TABLE
    assert digest(mount.image) == before


def test_salvage_finds_them_without_roots(mount, workdir):
    anatomy = Anatomy(mount.image)
    for root in anatomy.older, anatomy.newest:
        zero(mount.image, root.addr)
    mount.check_image = False
    report = fsck(mount.image, "--salvage", workdir / "out", status=4)
    assert_is_the_uncommitted_work(workdir / "out/PACTFS-RESCUED")
    assert {f"{RESCUED}/{name}" for name in UNCOMMITTED} <= named(report)


def test_salvage_follows_no_link_that_has_taken_the_name(mount, workdir):
    (workdir / "elsewhere").mkdir()
    os.symlink(workdir / "elsewhere", mount.start() / "PACTFS-RESCUED")
    mount.stop()
    said = pactfs("fsck", mount.image, "--salvage", workdir / "out").stdout
    assert "PACTFS-RESCUED.1 has the uncommitted work" in said
    assert_is_the_uncommitted_work(workdir / "out/PACTFS-RESCUED.1")
    assert not os.listdir(workdir / "elsewhere")


def test_export_tells_of_them_and_copies_them_when_asked(mount, workdir):
    before = digest(mount.image)
    plain = pactfs("export", mount.image, workdir / "files", "--json")
    assert "uncommitted work of 3 files is not in the copy" in plain.stderr
    assert json.loads(plain.stdout)["rescued"] == 3
    assert set(contents(workdir / "files")) == {"old", "db/table"}
    assert pactfs("export", mount.image, workdir / "rest", "--rescued").stderr == ""
    assert_is_the_uncommitted_work(workdir / "rest")
    assert digest(mount.image) == before
    pactfs("export", mount.image, workdir / "both", "--rescued", "--snapshot", "s", status=2)


def test_export_owns_up_to_those_that_it_cannot_read(mount, workdir):
    flip_bit(mount.image, Anatomy(mount.image).holding(LOG))
    assert "db/log" in pactfs("export", mount.image, workdir / "a", "--rescued", status=1).stderr
    zero(mount.image, Anatomy(mount.image).newest.saves)
    mount.check_image = False
    assert "cannot be read" in pactfs("export", mount.image, workdir / "b").stderr
    assert "cannot be read" in pactfs("export", mount.image, workdir / "c", "--rescued",
                                      status=1).stderr


def test_a_backup_is_whole_without_them(mount, mounts, workdir):
    mount.start()
    committed = describe_tree(mount.path)
    with open(mount / "db/table", "r+b", buffering=0) as table:
        table.write(b"saved, and not committed")
        mount.sync()
        snapshot(mount, "now")
        backup = pactfs("backup", mount.path, "now", "--snapshot-only", text=False)
    assert backup.stdout.startswith(b"pactbak\n\1\0\0\0")
    save(workdir / "stream", backup.stdout)
    pactfs("restore", workdir / "restored", workdir / "stream")
    assert not extras(workdir / "restored")
    assert fsck(workdir / "restored", status=0)["rescued"] == 0
    assert_same_tree(committed, describe_tree(mounts(image=workdir / "restored").path))


def test_the_trees_go_with_the_last_of_them(mount):
    assert extras(mount.image) == {"saves", "shares"}
    pactfs("rescue", mount.start().path, "old", "db/table", "--discard")
    mount.stop()
    assert extras(mount.image) == {"saves"}
    pactfs("rescue", mount.start().path, "--apply")
    pactfs("forget", mount.path, "--all")
    mount.stop()
    assert not extras(mount.image)


def test_an_image_that_never_had_any_has_no_word_of_them(closed, crashed, workdir):
    for n, patient in enumerate([closed, crashed]):
        assert not extras(patient.image)
        assert "uncommitted" not in pactfs("fsck", patient.image).stdout
        assert pactfs("export", patient.image, workdir / f"all-{n}").stderr == ""
    refusal = pactfs("export", closed.image, workdir / "none", "--rescued", status=1)
    assert "no rescued files" in refusal.stderr and not (workdir / "none").exists()
