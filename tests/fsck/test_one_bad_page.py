"""One bad page costs no snapshot, entry or named transaction, and stops no way to the files."""

import shutil

import pytest

from fsck.anatomy import BASE, PAGE, SNAPSHOT, STEP, Anatomy, flip_bit, read_page, write_page
from fsck.patient import BY_HAND, data_of, fsck, kinds, save
from harness import pactfs
from history.helpers import at, numbers, plain, record
from named.helpers import files, named, pending, step, view
from snapshots.helpers import snapshot, snapshots

FILES = {f"wide/{n}": f"{n:900}\n" for n in range(60)}


@pytest.fixture
def mount(mounts):
    """Its tree has more than one leaf."""
    mount = mounts(BY_HAND + ",history=runs", max_size="16M")
    (mount / "wide").mkdir()
    for name, text in FILES.items():
        (mount / name).write_text(text)
    return mount


def crash_after_runs(mount, count):
    """Their entries are only in the log."""
    record(mount, "echo 0 > first")
    mount.remount()
    for n in range(count):
        record(mount, f"echo {n} > run-{n}")
    mount.sync()
    mount.kill()
    assert Anatomy(mount.image).records()


def pages_listing(image, kind):
    anatomy = Anatomy(image)
    return [node.addr for node in anatomy.nodes(anatomy.newest.catalogue)
            if node.level == 0 and any(major == kind for major, _, _ in node.items)]


def leaf_with(image, root, text):
    return next(node.addr for node in Anatomy(image).nodes(root)
                if node.level == 0 and text.encode() in read_page(image, node.addr))


def test_the_top_of_a_snapshot_after_a_crash(mount, workdir):
    snapshot(mount, "s")
    crash_after_runs(mount, 4)
    flip_bit(mount.image, Anatomy(mount.image).roots(SNAPSHOT)[0])
    expected = FILES | {"first": "0\n"} | {f"run-{n}": f"{n}\n" for n in range(4)}

    assert fsck(mount.image, "--salvage", workdir / "out", status=4)["losses"] == 0
    assert files(workdir / "out") == expected
    assert fsck(mount.image, "-y", status=1)["losses"] == 0
    assert files(mount.start().path) == expected
    assert files(mount / ".pactfs/snap/s") == FILES
    assert numbers(mount) == [5, 4, 3, 2, 1]


def test_the_list_of_snapshots(mount):
    for name in "abc":
        record(mount, f"echo {name} > last")
        snapshot(mount, name)
    record(mount, "rm last")
    listed = snapshots(mount)
    mount.stop()
    (page,) = pages_listing(mount.image, SNAPSHOT)
    flip_bit(mount.image, page)
    assert fsck(mount.image, "-p", status=1)["losses"] == 0
    assert snapshots(mount.start()) == listed
    for name in "abc":
        assert (mount / ".pactfs/snap" / name / "last").read_text() == name + "\n"


def test_data_that_every_version_has(mount):
    data = data_of("untouched", 3 * PAGE)
    save(mount / "untouched", data)
    for n in range(43):
        record(mount, f"echo {n} > count")
    for name in "one", "two":
        step(mount, name, f"echo {name} > {name}")
    mount.stop()
    flip_bit(mount.image, Anatomy(mount.image).holding(data[PAGE:]))
    report = fsck(mount.image, "-y", status=1)
    assert (report["history"], report["named"]) == (43, 2)

    (moved_to,) = {each["moved_to"] for each in report["findings"] if each["path"]}
    assert (mount.start() / moved_to).read_bytes() == data[:PAGE] + bytes(PAGE) + data[2 * PAGE:]
    for n in reversed(range(40, 43)):
        at(mount, "undo")
        assert (mount / "count").read_text() == f"{n - 1}\n"
    for name in "one", "two":
        assert pending(mount, name) == {f"A {name}"}
        at(mount, "commit", name)
        assert (mount / name).read_text() == name + "\n"


def test_the_allocation_map_after_a_crash(mount):
    crash_after_runs(mount, 2)
    flip_bit(mount.image, Anatomy(mount.image).bitmap())
    mount.allow_log("damaged image")
    assert numbers(mount.start("ro")) == [3, 2, 1]
    mount.check_image = False
    mount.stop()
    assert kinds(fsck(mount.image, "-p", status=1)) == {"allocation"}
    mount.check_image = True
    at(mount.start(BY_HAND), "undo")
    assert (mount / "run-0").exists() and not (mount / "run-1").exists()


@pytest.mark.parametrize("options", ["ro", "rw"])
def test_the_list_of_named_transactions(mount, workdir, options):
    step(mount, "t", "echo 1 > new")
    mount.stop()
    (page,) = pages_listing(mount.image, BASE)
    flip_bit(mount.image, page)
    report = fsck(mount.image, "--salvage", workdir / "out", status=4)
    assert files(workdir / "out" / report["salvage"]["named"]) == {"t/new": "1\n"}

    mount.allow_log("cannot be read")
    mount.check_image = options == "rw"
    assert list(named(mount.start(options))) == ["t"]
    assert (view(mount, "t") / "new").read_text() == "1\n"
    if options == "rw":  # the change gives the page two sound copies again
        at(mount, "commit", "t")
        assert (mount / "new").read_text() == "1\n"


@pytest.mark.parametrize("find", [Anatomy.bitmap, lambda anatomy: anatomy.records()[0]],
                         ids=["map", "log"])
def test_a_scrub_of_a_read_only_mount_agrees_with_fsck(mount, find):
    crash_after_runs(mount, 2)
    flip_bit(mount.image, find(Anatomy(mount.image)))
    fsck(mount.image, status=4)
    mount.allow_log("damaged")
    mount.check_image = False
    at(mount.start("ro"), "scrub", status=4)


def test_a_read_only_mount_does_without_the_top_of_the_tree(mount):
    mount.stop()
    flip_bit(mount.image, Anatomy(mount.image).newest.files)
    assert "fsck" in pactfs("mount", mount.image, mount.path, status=1).stderr
    before = mount.image.read_bytes()
    mount.allow_log("cannot be read|damaged image")
    mount.check_image = False
    assert files(mount.start("ro").path) == FILES
    at(mount, "scrub", status=4)
    assert mount.image.read_bytes() == before


def test_a_commit_does_not_remove_what_its_transaction_lost(mount):
    step(mount, "t", "echo changed > wide/30; echo 1 > new")
    mount.stop()
    head = Anatomy(mount.image).roots(STEP)
    flip_bit(mount.image, leaf_with(mount.image, head[-1], "changed\n"))
    report = fsck(mount.image, "-y", status=1)
    assert ("t", "wide/30") in {(each["named"], each["path"]) for each in report["findings"]}
    assert pending(mount.start(), "t") == {"A new"}
    at(mount, "commit", "t")
    assert files(mount.path) == FILES | {"new": "1\n"}


def test_a_transaction_commits_without_a_leaf_of_its_base(mount):
    step(mount, "t", "echo changed > wide/30; echo 1 > new")
    plain(mount, "echo theirs > wide/31; echo theirs > wide/29")
    mount.stop()
    (base,) = Anatomy(mount.image).roots(BASE)
    flip_bit(mount.image, leaf_with(mount.image, base, FILES["wide/30"]))
    assert kinds(fsck(mount.image, "-y", status=1)) == {"named"}
    assert pending(mount.start(), "t") == {"A new", "A wide/30"}
    at(mount, "commit", "t", "--force")
    assert files(mount.path) == FILES | {"new": "1\n", "wide/29": "theirs\n",
                                         "wide/30": "changed\n", "wide/31": "theirs\n"}


def test_an_undo_does_not_remove_what_its_entry_lost(mount):
    old = Anatomy(mount.remount().image).newest.files
    record(mount, "echo changed > wide/30; echo changed > wide/50")
    mount.stop()
    flip_bit(mount.image, leaf_with(mount.image, old, FILES["wide/30"]))
    assert kinds(fsck(mount.image, "-y", status=1)) == {"history"}
    at(mount.start(), "undo")
    assert files(mount.path) == FILES | {"wide/30": "changed\n"}


def test_both_copies_of_the_catalogue_cost_no_file(mount, workdir):
    snapshot(mount, "s")
    step(mount, "t", "echo 1 > new")
    mount.stop()
    anatomy = Anatomy(mount.image)
    for addr in anatomy.newest.catalogue, anatomy.newest.mirror:
        write_page(mount.image, addr, bytes(PAGE))
    fsck(shutil.copy(mount.image, workdir / "copy"), "-p", status=4)
    assert kinds(fsck(mount.image, "-y", status=1)) == {"catalogue"}
    assert files(mount.start().path) == FILES
