"""Getting the files back when the roots or the inner nodes are gone."""

import errno
import os

import pytest

from fsck.anatomy import PAGE, Anatomy, flip_bit, zero
from fsck.patient import BY_HAND, data_of, digest, fsck, kinds, named, save, unreadable
from harness import assert_same_tree, describe_tree, pactfs, wait_until

LIST = "PACTFS-SALVAGE.txt"


def salvage(image, out, status=4):
    before = digest(image)
    report = fsck(image, "--salvage", out, status=status)
    assert digest(image) == before
    return report


def destroy_roots(image):
    anatomy = Anatomy(image)
    zero(image, anatomy.newest.addr)
    zero(image, anatomy.older.addr)


def files_in(top):
    return {str(path.relative_to(top)) for path in top.rglob("*") if path.is_file()}


@pytest.mark.parametrize("victim", ["addr", "files", "space"])
def test_the_older_root_and_the_log_lose_no_commit(mounts, victim):
    mount = mounts(BY_HAND, max_size="64M")
    checkpoints, files = mount.counter("checkpoints"), {}

    def commit():
        name = f"file-{len(files)}"
        files[name] = data_of(name, 3 * PAGE)
        save(mount / name, files[name])
        return mount.counter("checkpoints") > checkpoints

    wait_until(commit, "a checkpoint")
    for _ in range(5):
        commit()
    mount.kill()
    anatomy = Anatomy(mount.image)
    assert anatomy.older.seq < anatomy.newest.seq
    zero(mount.image, getattr(anatomy.newest, victim))
    report = fsck(mount.image, status=4)
    assert kinds(report) == {"root"} and report["losses"] == 0
    mount.allow_log("root|cannot be read")
    assert unreadable(mount.start().path, files) == set()


@pytest.mark.parametrize("which", ["closed", "crashed"])
def test_both_roots_gone(request, workdir, which):
    patient = request.getfixturevalue(which)
    image, out, files = patient.copy_to(workdir), workdir / "out", patient.newest_files()
    destroy_roots(image)
    assert "--salvage" in pactfs("fsck", image, "-y", status=8).stderr
    report = salvage(image, out)
    assert unreadable(out, files) == set()
    assert files_in(out) == files.keys() | {LIST}
    assert kinds(report) >= {"root", "uncertain"} and named(report) >= files.keys()
    assert "deep/er/big: may be an older version" in (out / LIST).read_text()


def test_both_roots_gone_brings_back_no_deleted_file(closed, mounts, workdir):
    mount = mounts(image=closed.copy_to(workdir))
    deleted = {f"wide/{n}" for n in range(20, 60)}
    for name in deleted:
        (mount / name).unlink()
    mount.stop()
    mount.check_image = False
    destroy_roots(mount.image)
    salvage(mount.image, workdir / "out")
    assert files_in(workdir / "out") - {LIST} == closed.newest_files().keys() - deleted


def test_both_roots_damaged_is_damage_and_no_wrong_file(closed, workdir):
    image = closed.copy_to(workdir)
    for root in closed.anatomy.newest, closed.anatomy.older:
        flip_bit(image, root.addr)
    before = digest(image)
    for flag in "-n", "-p", "-y":
        assert "--salvage" in fsck(image, flag, status=4)["error"]
    assert digest(image) == before


def destroy_inner_nodes(patient, image):
    anatomy = patient.anatomy
    inner = [node.addr for node in anatomy.nodes(anatomy.newest.files) if node.level]
    assert len(inner) > 2
    for addr in inner:
        zero(image, addr)


def test_inner_nodes_gone_and_every_version_vouched_for(crashed, workdir):
    image, out = crashed.copy_to(workdir), workdir / "out"
    destroy_inner_nodes(crashed, image)
    report = salvage(image, out)
    assert "tree" in kinds(report) and not named(report) & crashed.files.keys()
    assert unreadable(out, crashed.newest_files()) == set()
    assert files_in(out) - {LIST} == crashed.newest_files().keys()


@pytest.mark.parametrize("also", ["map", "roots"])
def test_inner_nodes_gone_and_nothing_to_vouch_with(closed, workdir, also):
    image, out = closed.copy_to(workdir), workdir / "out"
    destroy_inner_nodes(closed, image)
    if also == "map":
        zero(image, closed.anatomy.bitmap())
    else:
        destroy_roots(image)
    report = salvage(image, out)
    assert unreadable(out, closed.newest_files()) == set()
    assert named(report) >= closed.newest_files().keys()


def test_commits_beyond_a_damaged_record_are_copied(crashed, workdir):
    image, out = crashed.copy_to(workdir), workdir / "out"
    zero(image, crashed.anatomy.records()[1])
    report = salvage(image, out)
    assert unreadable(out, crashed.newest_files(), [errno.ENOENT]) == {"logged-1"}
    assert {"log", "uncertain"} <= kinds(report) and "logged-3" in named(report)


def test_a_file_with_a_hole_does_not_keep_its_name(closed, workdir):
    image, out, data = closed.copy_to(workdir), workdir / "out", closed.files["deep/er/big"]
    flip_bit(image, closed.anatomy.holding(data[PAGE:]))
    [finding] = [f for f in salvage(image, out)["findings"] if not f["snapshot"]]
    assert (finding["path"], finding["offset"], finding["length"]) == ("deep/er/big", PAGE, PAGE)
    assert not (out / "deep/er/big").exists()
    assert (out / finding["moved_to"]).read_bytes() == data[:PAGE] + bytes(PAGE) + data[2 * PAGE:]


def test_a_sound_image_is_copied_exactly(mount, workdir):
    (mount / "dir").mkdir(0o750)
    (mount / "dir/file").write_bytes(data_of("file", 100_000))
    os.link(mount / "dir/file", mount / "link")
    os.symlink("dir/file", mount / "symlink")
    os.chown(mount / "link", 1, 2)
    expected = describe_tree(mount.path)
    mount.stop()
    assert salvage(mount.image, workdir / "out", 0)["salvage"]["list"] is None
    assert_same_tree(expected, workdir / "out", ignore=["holes"])


def test_links_in_the_image_lead_nowhere_outside(mount, workdir):
    outside = workdir / "outside"
    outside.mkdir()
    os.symlink(outside, mount / "lost+found")
    os.symlink(outside / "list", mount / LIST)
    (mount / "victim").write_bytes(data_of("victim", 2 * PAGE))
    mount.stop()
    mount.check_image = False
    zero(mount.image, Anatomy(mount.image).holding(data_of("victim", PAGE)))
    report = salvage(mount.image, workdir / "out")
    assert list(outside.iterdir()) == []
    assert report["findings"][0]["moved_to"].startswith("lost+found.1/")
    assert "victim" in (workdir / "out" / report["salvage"]["list"]).read_text()


def test_refusals(closed, workdir):
    (workdir / "text").write_bytes(data_of("text", 1 << 20))
    assert "no trace" in pactfs("fsck", workdir / "text", "--salvage", workdir / "out",
                                status=8).stderr
    assert "not empty" in pactfs("fsck", closed.image, "--salvage", workdir, status=8).stderr
    assert os.listdir(workdir) == ["text"]
