"""`export` and `mkfs --from`: between an image and a directory of the host, without FUSE."""

import json
import os
import stat

import pytest

from harness import MIB, assert_same_tree, describe_tree, pactfs, run
from snapshots.helpers import (DEFAULT_ACL, PAGE, acl, churn, damage, descend, make_files,
                               populate, save, snapshot, write_at)


@pytest.fixture
def source(workdir):
    (workdir / "source").mkdir()
    return workdir / "source"


def test_export_keeps_everything(mounts, workdir, anyone, rng):
    mount = mounts(user=anyone)
    mount.call(populate, mount.path, rng, anyone)
    expected = mount.call(describe_tree, mount.path)
    mount.stop()
    image = mount.image.read_bytes()
    mount.image.chmod(0o400)
    os.setxattr(workdir, DEFAULT_ACL, acl(7, 99, 7))
    exported = pactfs("export", mount.image, workdir / "out", "--json", user=anyone)
    assert (workdir / "out/size-1").stat().st_atime_ns == 123_456_789
    assert_same_tree(expected, workdir / "out")
    assert (workdir / "out/sparse").stat().st_blocks * 512 < MIB
    report = json.loads(exported.stdout)
    assert (report["files"], report["losses"]) == (len(expected) - 1, [])
    assert not exported.stderr and mount.image.read_bytes() == image


def test_export_of_a_snapshot_and_of_an_unreplayed_log(mount, workdir, rng):
    churn(mount.path, rng, 50)
    earlier = describe_tree(snapshot(mount, "s"))
    churn(mount.path, rng, 50)
    later = describe_tree(mount.path)
    mount.sync()
    mount.kill()
    pactfs("export", mount.image, workdir / "now")
    pactfs("export", mount.image, workdir / "then", "--snapshot", "s")
    assert_same_tree(later, workdir / "now")
    assert_same_tree(earlier, workdir / "then")
    mount.start()


def test_export_without_privilege_gives_nobody_a_set_id_file(mount, workdir, user, rng):
    populate(mount.path, rng)
    os.link(mount / "set-id", mount / "dir/sub/behind-mode-0")
    expected = describe_tree(mount.path)
    mount.stop()
    exported = pactfs("export", user.own(mount.image), workdir / "out", "--json", user=user,
                      status=1)
    report = json.loads(exported.stdout)
    lost = {loss["path"] for loss in report["losses"]}
    assert lost >= {"char", "block", "link"} and len(lost) == 4
    assert report["owners_not_kept"] > 20 and "export as root" in exported.stderr
    assert stat.S_IMODE((workdir / "out/set-id").stat().st_mode) == 0o755
    del expected["char"], expected["block"]
    assert_same_tree(expected, workdir / "out", ignore=["owner", "mode", "xattrs"])


def test_export_goes_on_past_damage_and_lists_it(mount, workdir, rng):
    make_files(mount.path, 1000)
    marker, data = b"contents that lie in the tree", rng.randbytes(MIB)
    save(mount / "d0/f500", marker)
    save(mount / "big", data)
    mount.stop()
    mount.check_image = False
    damage(mount.image, marker)
    damage(mount.image, data[70 * PAGE:][:32])
    said = pactfs("export", mount.image, workdir / "out", status=1).stderr
    assert f"big: 4096 bytes, the first at offset {70 * PAGE}, are left as zeros" in said
    assert (workdir / "out/big").read_bytes() == data[:70 * PAGE] + bytes(PAGE) + data[71 * PAGE:]
    unlisted = [number for number in range(1000) if f"d0/f{number}: " not in said]
    assert 500 not in unlisted and len(unlisted) > 900
    for number in unlisted:
        assert (workdir / f"out/d0/f{number}").read_bytes() == b"%d" % number


def test_export_goes_on_past_a_damaged_part_of_a_directory(mount, workdir):
    make_files(mount.path, 1000)
    # The page of a name from the middle of the listing holds nothing but this directory's entries.
    name = next(name for name in os.listdir(mount / "d0")[500:] if len(name) == len("f999"))
    mount.stop()
    mount.check_image = False
    damage(mount.image, b"\x08" + name.encode())  # an entry is its type, then its name
    said = pactfs("export", mount.image, workdir / "out", status=1).stderr
    assert "d0: some of its entries are left out" in said
    assert 700 < len(os.listdir(workdir / "out/d0")) < 1000


def test_export_refusals(mount, workdir, source, rng):
    save(mount / "file", rng.randbytes(MIB))
    assert "in use" in pactfs("export", mount.image, workdir / "out", status=1).stderr
    mount.stop()
    save(source / "file", b"precious")
    for arguments, words in [
        ([mount.image, source], "empty directory"),
        ([mount.image, source / "file"], "Not a directory"),
        ([source, mount.image], "regular file"),
        ([source / "file", workdir / "out"], "not a pactfs"),
        ([mount.image, workdir / "out", "--snapshot", "absent"], "no snapshot is called 'absent'"),
    ]:
        assert words in pactfs("export", *arguments, status=1).stderr
    assert (source / "file").read_bytes() == b"precious" and not (workdir / "out").exists()
    run("mount", "-t", "tmpfs", "-o", "size=100k", "small", source)
    try:
        said = pactfs("export", mount.image, source, status=1).stderr
        assert "No space left on device; the copy is incomplete" in said
    finally:
        run("umount", source)


def test_mkfs_from_keeps_everything(mounts, workdir, source, anyone, rng):
    anyone.call(populate, anyone.own(source), rng, anyone)
    pactfs("mkfs", workdir / "image", "--from", source, user=anyone)
    mount = mounts(user=anyone, image=workdir / "image")
    assert mount.call(os.stat, mount / "size-1").st_atime_ns == 123_456_789
    assert_same_tree(source, mount.call(describe_tree, mount.path))


def test_mkfs_from_a_directory_that_holds_the_image(mounts, workdir):
    host = mounts()  # has no nameless files, so the draft is in sight too
    for number, top in enumerate([workdir / "plain", host / "top"]):
        top.mkdir()
        save(top / "file", b"x")
        for flags in [], ["--force"]:
            pactfs("mkfs", top / "image", "--from", top, "--max-size", "2M", *flags)
        pactfs("export", top / "image", workdir / f"out{number}")
        assert os.listdir(workdir / f"out{number}") == ["file"]
        assert sorted(os.listdir(top)) == ["file", "image"]


def test_a_failed_mkfs_from_leaves_no_image_and_loses_none(workdir, source, user, rng):
    home = workdir / "home"
    home.mkdir()
    image = user.own(home) / "image"

    def refusal(*flags):
        return pactfs("mkfs", image, "--from", *flags, user=user, status=1).stderr

    assert "absent" in refusal(workdir / "absent")
    save(source / "big", rng.randbytes(3 * MIB))
    assert "larger --max-size" in refusal(source, "--max-size", "2M")
    (source / ".pactfs").mkdir()
    assert f"{source}/.pactfs: " in refusal(source)
    (source / ".pactfs").rmdir()
    save(source / "secret", b"x").chmod(0o600)
    assert f"{source}/secret: cannot be read: Permission denied" in refusal(source)
    assert os.listdir(home) == []
    user.own(save(image, b"precious"))
    assert "--force" in refusal(source)
    assert "secret" in refusal(source, "--force")
    assert os.listdir(home) == ["image"] and image.read_bytes() == b"precious"


def test_a_tree_deeper_than_any_path_with_few_descriptors(workdir, source):
    depth = 600
    bottom = descend(source, depth, create=True)
    write_at(source / "top", 0, b"linked")
    os.link(source / "top", "bottom", dst_dir_fd=bottom)
    os.close(bottom)
    run("prlimit", "--nofile=32", "pactfs", "mkfs", workdir / "image", "--from", source)
    pactfs("fsck", workdir / "image", "-n")
    run("prlimit", "--nofile=32", "pactfs", "export", workdir / "image", workdir / "out")
    bottom = descend(workdir / "out", depth)
    assert os.stat("bottom", dir_fd=bottom).st_ino == (workdir / "out/top").stat().st_ino
    os.close(bottom)
    assert (workdir / "out/top").stat().st_nlink == 2
