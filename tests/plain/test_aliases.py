"""One writer for the same bytes, whether it comes by the file, a loop device or a partition."""

import contextlib
import os
import stat
import subprocess

import pytest

from harness import MIB, ROOT, pactfs, run, spawn
from harness.sandbox import is_mounted
from plain.support import opened

SECTOR = 512


@pytest.fixture
def loops(sandbox):
    """Attaches loop devices and keeps them open. Name it before `mounts`, to outlast them."""
    with contextlib.ExitStack() as stack:
        def attach(path, *flags, owner=None):
            device = run("losetup", "--find", "--show", *flags, path).stdout.strip()
            stack.enter_context(opened(device, os.O_RDONLY))
            run("losetup", "--detach", device)  # takes effect at the last close
            if owner:
                node = sandbox.shared / os.path.basename(device)
                os.mknod(node, stat.S_IFBLK | 0o600, os.stat(device).st_rdev)
                stack.callback(owner.own(node).unlink)
                run("mount", "--bind", node, device)  # the machine's own node keeps its owner
                stack.callback(run, "umount", "--lazy", device)
            return device
        yield attach


@pytest.fixture
def disk(workdir):
    run("truncate", "-s", "32M", workdir / "disk")
    return workdir / "disk"


def part_of(start, size):
    return "--offset", start * MIB, "--sizelimit", size * MIB


def partition(device, number, start, size):
    run("addpart", device, number, start * MIB // SECTOR, size * MIB // SECTOR)
    return f"{device}p{number}"


def formatted(mounts, name, user=ROOT):
    mount = mounts(image=name, user=user, start=False)
    mount.mkfs("--max-size", "8M", "--force")
    return mount


def image_in(mounts, disk, user=ROOT):
    """An image that will not outgrow the devices that are attached to it."""
    mount = formatted(mounts, user.own(disk), user)
    os.truncate(disk, 32 * MIB)
    return mount


def refusals(*commands, user=ROOT):
    """What each says. They run together, since each waits a while for the holder to go."""
    children = [spawn("pactfs", *command, user=user, stdout=subprocess.DEVNULL,
                      stderr=subprocess.PIPE) for command in commands]
    said = [child.communicate()[1] for child in children]
    assert all(child.returncode for child in children), said
    return said


def assert_kept_out(holder, names, workdir, user=ROOT):
    holder.call((holder / "before").write_text, "data")
    second = workdir / "second"
    second.mkdir()
    user.own(second)
    commands = [["mount", name, second] for name in names] + [["fsck", name] for name in names]
    for said in refusals(*commands, user=user):
        assert "in use by process" in said
    # Only one that comes alone is sure not to be told of another that is trying.
    said, = refusals(["mount", names[0], second], user=user)
    assert f"process {holder.daemon.pid} (pactfs) through {holder.image};" in said
    assert not is_mounted(second)
    assert holder.remount().call((holder / "before").read_text) == "data"


def test_a_mounted_image_is_refused_by_every_device_over_it(loops, mounts, disk, workdir):
    holder = image_in(mounts, disk).start()
    loop = loops(disk, "--partscan")
    names = [loop, loops(loop), loops(disk, *part_of(4, 4)), partition(loop, 1, 1, 8)]
    assert_kept_out(holder, names, workdir)


@pytest.mark.parametrize("held", ["loop", "loop over a loop", "partition", "offset"])
def test_a_mounted_device_is_refused_by_every_other_name(loops, mounts, disk, workdir, held):
    loop = loops(disk, "--partscan")
    names = {"loop": loop, "loop over a loop": loops(loop), "partition": partition(loop, 1, 1, 8),
             "offset": loops(disk, *part_of(4, 8))}
    holder = formatted(mounts, names.pop(held)).start()
    os.link(disk, workdir / "link")
    assert_kept_out(holder, [disk, workdir / "link", loops(disk), *names.values()], workdir)


def test_two_devices_over_a_file_that_has_lost_its_name(loops, mounts, disk, workdir):
    first, second = loops(disk), loops(disk)
    disk.unlink()
    assert_kept_out(formatted(mounts, first).start(), [second], workdir)


def test_a_user_is_kept_out_by_a_device_that_they_cannot_open(loops, mounts, disk, workdir, user):
    holder = formatted(mounts, loops(user.own(disk))).start()
    assert_kept_out(holder, [disk], workdir, user)


def test_a_user_is_kept_out_by_a_file_that_they_cannot_open(loops, mounts, disk, workdir, user):
    disk.chmod(0o600)
    holder = image_in(mounts, disk).start()
    assert_kept_out(holder, [loops(disk, owner=user)], workdir, user)


def test_root_is_kept_out_by_a_user(loops, mounts, disk, workdir, user):
    assert_kept_out(image_in(mounts, disk, user).start(), [loops(disk)], workdir)


@pytest.mark.parametrize("held", ["file", "device"])
def test_no_command_touches_an_image_by_its_other_name(loops, mounts, disk, workdir, held):
    image_in(mounts, disk)
    loop = loops(disk)
    ours, other = (disk, loop) if held == "file" else (loop, disk)
    holder = mounts(image=ours)
    (holder / "f").write_text("data")
    pactfs("snapshot", "create", holder.path, "now")
    with open(workdir / "backup", "wb") as backup:
        pactfs("backup", holder.path, "now", stdout=backup)
    (workdir / "empty").mkdir()
    for said in refusals(["mkfs", other, "--force"],
                         ["mkfs", other, "--force", "--from", workdir / "empty"],
                         ["fsck", other, "-y"],
                         ["restore", other, workdir / "backup", "--force"],
                         ["export", other, workdir / "out"]):
        assert "in use by process" in said
    assert (holder.remount() / "f").read_text() == "data"


def test_a_file_under_a_filesystem_of_the_kernel_is_not_formatted(disk, workdir, anyone):
    run("mkfs.ext4", "-q", anyone.own(disk))
    (workdir / "ext4").mkdir()
    run("mount", "-o", "loop", disk, workdir / "ext4")
    said, = refusals(["mkfs", disk, "--force"], user=anyone)
    assert f"is mounted on {workdir / 'ext4'}" in said
    assert disk.stat().st_size == 32 * MIB


def test_a_device_that_a_program_has_to_itself_is_named(loops, mounts, disk):
    mount = image_in(mounts, disk)
    loop = loops(disk)
    with opened(loop, os.O_RDWR | os.O_EXCL):
        said, = refusals(["mount", disk, mount.path])
    assert f"another program through {loop};" in said


def test_parts_that_do_not_overlap_are_mounted_together(loops, mounts, disk):
    loop = loops(disk, "--partscan")
    names = [partition(loop, 1, 0, 8), partition(loop, 2, 8, 8), loops(disk, *part_of(16, 8)),
             loops(loop, *part_of(24, 8))]
    partition(loop, 3, 16, 8)
    together = [formatted(mounts, name).start() for name in names]
    for mount in together:
        (mount / "f").write_text(str(mount.image))
    for mount in together:
        assert (mount.remount() / "f").read_text() == str(mount.image)


def test_a_device_that_is_only_attached_keeps_nobody_out(loops, mounts, disk, anyone):
    mount = image_in(mounts, disk, anyone)
    loops(loops(disk))
    mount.start().call((mount / "f").write_text, "data")
    assert mount.remount().call((mount / "f").read_text) == "data"


def test_readers_share_the_bytes_and_keep_writers_out(loops, mounts, disk):
    writer = image_in(mounts, disk)
    reader = mounts("ro", image=loops(disk))
    assert os.listdir(writer.start("ro").path) == []
    writer.stop()
    said, = refusals(["mount", disk, writer.path])
    assert f"process {reader.daemon.pid} " in said


def test_taking_turns_by_different_names_loses_nothing(loops, mounts, disk):
    """A device that stays open keeps its cache."""
    by_file = image_in(mounts, disk)
    by_loop = mounts(image=loops(disk), start=False)
    for turn, mount in enumerate([by_loop, by_file] * 3):
        assert sorted(os.listdir(mount.start().path)) == [str(n) for n in range(turn)]
        (mount / str(turn)).write_bytes(b"x" * 100_000)
        mount.stop()
        with open(by_loop.image, "rb") as device:
            device.read()


def test_of_two_that_come_at_once_one_is_mounted(loops, mounts, disk):
    rivals = [image_in(mounts, disk), mounts(image=loops(disk), start=False)]
    children = [spawn("pactfs", "mount", mount.image, mount.path, stderr=subprocess.DEVNULL)
                for mount in rivals]
    statuses = [child.wait() for child in children]
    assert sorted(statuses) == [0, 1]
    pactfs("umount", rivals[statuses.index(0)].path)
