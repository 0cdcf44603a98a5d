"""Adopting on the filesystems that people have, with what each can do besides."""

import fcntl
import os
import struct

import pytest

from cli.helpers import run_page
from harness import assert_same_tree, pactfs, run
from harness.ioctl import _DIRECTIONS, directory
from plain.test_hosts import Host

ADD_KEY = _DIRECTIONS[3] | 80 << 16 | ord("f") << 8 | 23
SET_POLICY = _DIRECTIONS[2] | 12 << 16 | ord("f") << 8 | 19


@pytest.fixture
def on(places, workdir, user):
    """Makes a directory to adopt, on a new filesystem of that kind."""
    return lambda kind, owner=user: places(owner, on=Host(workdir, kind).path)


@pytest.fixture
def ext4(workdir):
    def make(*flags, options="loop"):
        run("mkfs.ext4", "-q", "-b", "4096", *flags, workdir / "disk", "128M")
        run("mount", "--mkdir", "-o", options, workdir / "disk", workdir / "host")
        return workdir / "host"

    return make


def encrypt(path):
    with directory(path) as fd:
        key = bytearray(struct.pack("=I36xI36x", 2, 64) + bytes(range(64)))
        fcntl.ioctl(fd, ADD_KEY, key)
        fcntl.ioctl(fd, SET_POLICY, bytes([2, 1, 4, 0, 0, 0, 0, 0]) + key[8:24])


@pytest.mark.parametrize("kind", ["ext4", "xfs", "btrfs", "tmpfs"])
def test_the_readme(workdir, syslog, user, kind):
    run_page("README.md", Host(workdir, kind).path / "home", user, None)


def test_xfs_keeps_the_times(on):
    place = on("xfs")
    tree = place.tree()
    for command in "adopt", "eject":
        place.do(command)
        assert_same_tree(tree, place.tree())


def test_an_acl_that_came_from_xfs_stays_removed(mounts, workdir):
    host = Host(workdir, "xfs").path
    run("sh", "-ec", "mkdir -p in/d; touch in/f; setfacl -m u:7:rw in/f; setfacl -dm u:7:rw in/d",
        cwd=host)
    pactfs("mkfs", "--from", host / "in", workdir / "image")
    mount = mounts(image=workdir / "image")
    assert os.listxattr(mount / "f") == ["system.posix_acl_access"]
    run("setfacl", "-bk", mount / "f", mount / "d")
    twin = "trusted.SGI_ACL_FILE"
    os.setxattr(mount / "f", twin, os.getxattr(host / "in/f", twin))  # as rsync -X leaves it
    mount.stop()
    pactfs("export", mount.image, host / "out")
    assert os.listxattr(host / "out/f") == os.listxattr(host / "out/d") == []


@pytest.mark.parametrize("inner", [".", "secrets"])
def test_what_is_encrypted_never_reaches_the_disk_in_the_clear(places, user, ext4, workdir, inner):
    place = places(user, on=ext4("-O", "encrypt"))
    place.shell(f"rm -r *; mkdir -p {inner}")
    encrypt(place.path / inner)
    place.shell(f"mkdir {inner}/below; yes top-secret | head -9999 > {inner}/below/file")
    place.refuses("adopt", saying=["is encrypted", "as it was"])
    below = place.path / inner / "below"
    pactfs("adopt", below, user=user)
    (below.parent / ".below.pactfs/image").unlink()
    pactfs("eject", below, user=user)
    assert "top-secret" in (below / "file").read_text()
    run("umount", workdir / "host")
    run("grep", "-q", "top-secret", workdir / "disk", status=1)


def test_btrfs_properties_and_subvolumes_are_named(on):
    place = on("btrfs")
    place.shell("""btrfs property set . compression zstd; seq 9 > packed
                   btrfs subvolume create volume; touch volume/file""")
    said = place.do("adopt").stderr
    assert "will lose the flags" in said and "volume: is a subvolume" in said
    assert place.shell("cat packed volume/file").stdout.endswith("9\n")
    place.do("eject")


def test_a_lower_layer_is_refused_before_the_copy(places, user, workdir):
    lower = places(user, on=workdir / "lower")
    run("mkdir", "upper", "work", "merged", cwd=workdir)
    run("mount", "-t", "overlay", "overlay", "merged", "-o",
        "lowerdir=lower,upperdir=upper,workdir=work,redirect_dir=off", cwd=workdir)
    merged = workdir / "merged" / lower.parent.name
    (merged / "project/unreadable").touch(0)  # a copy would fail on this
    assert "lower layer" in pactfs("adopt", merged / "project", user=user, status=1).stderr
    assert os.listdir(merged) == ["project"]
    upper = places(user, on=workdir / "merged")
    upper.do("adopt")
    upper.do("eject")


def test_flags_that_protect_are_refused_and_others_named(on):
    place = on("ext4")
    for flag in "ia":
        run("chattr", f"+{flag}", place.path / "src/main.c")
        place.refuses("adopt", saying=["src/main.c: is immutable, append-only", "as it was"])
        run("chattr", f"-{flag}", place.path / "src/main.c")
    place.shell("chattr +d big src")
    assert "big (and 1 more): will lose the flags" in place.do("adopt").stderr


def test_privileged_programs_work_for_root_and_are_named_to_a_user(on, user, other_user):
    place = on("ext4")
    place.shell("cp /usr/bin/id /bin/cat .; chmod u+s id")
    run("setcap", "cap_dac_read_search+ep", place.path / "cat")
    tree = place.tree()
    assert pactfs("adopt", place.path).stderr == ""
    assert run(place.path / "id", "-u", user=other_user).stdout == f"{user.uid}\n"
    run(place.path / "cat", place.home / "options", user=other_user)
    pactfs("eject", place.path)
    assert_same_tree(tree, place.tree())
    assert "cat (and 1 more): is a device, or has a set-id bit" in place.do("adopt").stderr
    place.refuses("eject", saying=["cat: has capabilities", "mounted again"])
    place.shell("cp cat copy; mv copy cat")
    place.do("eject")


def test_eject_names_what_it_cannot_keep_and_opens_nothing_up(places, user, other_user, ext4):
    place = places(user, on=ext4())
    place.shell("cp /bin/true tool")
    os.chown(place.path / "tool", user.uid, other_user.gid)
    (place.path / "tool").chmod(0o2750)
    place.do("adopt")
    place.shell("touch -d 2500-01-01 big")
    said = place.do("eject").stderr
    assert "tool: cannot be given its owner or group" in said and "tool: will lose its set" in said
    assert "big: has a time that this disk cannot hold" in said
    assert (place.path / "tool").stat().st_mode & 0o7777 == 0o700


def test_a_host_that_forbids_running_still_does(places, anyone, ext4):
    place = places(anyone, on=ext4(options="loop,noexec"))
    place.shell("cp /bin/true .")
    place.do("adopt")
    place.shell("./true", status=126)
