"""Full, wrong and busy images: each gets a clear error and loses nothing."""

import ctypes
import errno
import os
import shutil
import struct

import pytest

from harness import KIB, MIB, pactfs, raises_errno, run, wait_until
from harness.sandbox import is_mounted
from plain.support import fill, opened

PRECIOUS = bytes(range(256)) * 1000


@pytest.fixture
def stopped(mounts):
    """An image with a file in it, not mounted."""
    mount = mounts()
    (mount / "precious").write_bytes(PRECIOUS)
    mount.stop()
    return mount


@pytest.fixture
def small_disk(workdir):
    """Mounts a host filesystem of 64 MiB."""
    def make(kind):
        disk = workdir / "disk"
        disk.mkdir()
        if kind == "tmpfs":
            run("mount", "-t", "tmpfs", "-o", "size=64M", "tmpfs", disk)
        else:
            run("mkfs.ext4", "-q", "-b", "4096", "-m", "0", workdir / "disk.img", "64M")
            run("mount", "-o", "loop", workdir / "disk.img", disk)
        return disk
    return make


@pytest.fixture
def loop_device():
    """Attaches a sparse file of 64 MiB. Name it before `mounts`, so that it outlasts them."""
    held = []

    def attach(path):
        run("truncate", "-s", "64M", path)
        device = run("losetup", "--find", "--show", path).stdout.strip()
        held.append(os.open(device, os.O_RDONLY))
        run("losetup", "--detach", device)  # takes effect at the last close
        return device
    yield attach
    for fd in held:
        os.close(fd)


def refusal(mount, image, *flags):
    """What mount says of an image that it must refuse, and leave as it is."""
    before = image.read_bytes()
    said = pactfs("mount", image, mount.path, *flags, status=1).stderr
    assert str(image) in said
    assert image.read_bytes() == before
    assert not is_mounted(mount.path)
    return said


def rewrite_roots(image, offset, value):
    """Sets a 32-bit field of both root records, with checksums to match."""
    xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
    xxh3.restype = ctypes.c_uint64
    data = bytearray(image.read_bytes())
    roots = [at for at in range(0, len(data), 4096) if data.startswith(b"PACTFS\r\n", at)]
    assert len(roots) == 2
    for at in roots:
        struct.pack_into("<I", data, at + offset, value)
        body = bytes(data[at + 16:at + 512])
        struct.pack_into("<Q", data, at + 8, xxh3(body, ctypes.c_size_t(len(body))))
    image.write_bytes(data)


@pytest.mark.parametrize("flags", [[], ["--create"]], ids=["mount", "create"])
@pytest.mark.parametrize("size", [10, MIB])
def test_a_file_that_is_no_image(mounts, workdir, rng, size, flags):
    (workdir / "photo").write_bytes(rng.randbytes(size))
    assert "not a pactfs image" in refusal(mounts(start=False), workdir / "photo", *flags)


@pytest.mark.parametrize("kept", [4096, 0.5, -4096, -1])
def test_a_truncated_image(stopped, workdir, kept):
    whole = stopped.image.read_bytes()
    (workdir / "cut").write_bytes(whole[:len(whole) // 2 if kept == 0.5 else kept])
    assert "truncated" in refusal(stopped, workdir / "cut")


@pytest.mark.parametrize("offset, value", [(16, 3), (24, 1)], ids=["version", "feature"])
def test_a_newer_format(stopped, workdir, offset, value):
    newer = shutil.copy(stopped.image, workdir / "newer")
    rewrite_roots(newer, offset, value)
    for flags in [], ["-o", "ro"]:
        assert "newer pactfs" in refusal(stopped, newer, *flags)


def test_a_feature_that_only_writers_need_leaves_the_image_readable(stopped):
    rewrite_roots(stopped.image, 32, 1)
    assert "-o ro" in refusal(stopped, stopped.image)
    assert (stopped.start("ro") / "precious").read_bytes() == PRECIOUS
    stopped.check_image = False


def test_a_read_only_mount_never_writes(stopped):
    before = stopped.image.read_bytes()
    assert (stopped.start("ro") / "precious").read_bytes() == PRECIOUS
    with raises_errno(errno.EROFS):
        os.unlink(stopped / "precious")
    stopped.stop()
    assert stopped.image.read_bytes() == before


def test_a_second_mount_is_told_who_holds_the_image(stopped, workdir):
    stopped.start()
    os.link(stopped.image, workdir / "alias")
    (workdir / "second").mkdir()
    said = pactfs("mount", workdir / "alias", workdir / "second", status=1).stderr
    assert f"process {stopped.daemon.pid}" in said
    (stopped / "later").write_text("data")
    assert sorted(os.listdir(stopped.remount().path)) == ["later", "precious"]


def assert_a_full_filesystem_recovers(mount):
    (mount / "precious").write_bytes(PRECIOUS)
    accepted = fill(mount / "filler")
    made = 0
    with raises_errno(errno.ENOSPC):
        while True:
            os.symlink("t" * 1000, mount / f"link{made}")
            made += 1
    mount.remount()
    assert (mount / "precious").read_bytes() == PRECIOUS
    assert (mount / "filler").read_bytes() == b"f" * accepted
    assert len(os.listdir(mount.path)) == made + 2
    os.unlink(mount / "filler")
    assert fill(mount / "again") > accepted * 0.8
    assert mount.status()["failure"] is None
    return accepted


@pytest.mark.parametrize("megabytes", [2, 32])
def test_a_full_image(mounts, megabytes):
    mount = mounts(max_size=f"{megabytes}M")
    assert assert_a_full_filesystem_recovers(mount) > megabytes * MIB / 4
    assert mount.image.stat().st_size <= megabytes * MIB


def test_an_image_full_of_small_files_can_be_emptied(mounts):
    mount = mounts(max_size="4M")
    with raises_errno(errno.ENOSPC):
        for number in range(100_000):
            (mount / str(number)).write_bytes(b"x" * 900)
    mount.remount()
    assert all((mount / str(n)).read_bytes() == b"x" * 900 for n in range(number))
    run("find", mount.path, "-type", "f", "-delete")
    assert fill(mount / "filler") > MIB


@pytest.mark.parametrize("kind", ["tmpfs", "ext4"])
def test_a_full_host_disk(mounts, small_disk, kind):
    mount = mounts(image=small_disk(kind) / "image", start=False)
    mount.allow_log("host|disk")
    mount.mkfs()
    assert assert_a_full_filesystem_recovers(mount.start()) > 4 * MIB


def test_a_block_device(loop_device, mounts, workdir):
    mount = mounts(image=loop_device(workdir / "backing"), start=False)
    mount.mkfs()
    assert assert_a_full_filesystem_recovers(mount.start()) > 32 * MIB


def test_a_failed_sync_turns_the_mount_read_only(loop_device, mounts, small_disk):
    """The device fails writes once the disk under its sparse file is full."""
    disk = small_disk("tmpfs")
    mount = mounts(image=loop_device(disk / "backing"), start=False)
    mount.mkfs()
    (mount.start() / "precious").write_bytes(PRECIOUS)
    mount.sync()
    fill(disk / "hog")
    with opened(mount / "lost") as fd, raises_errno(errno.EIO, errno.ENOSPC, errno.EROFS):
        os.write(fd, b"x" * 4 * MIB)
        os.fsync(fd)
    mount.wait_for_log("read-only")
    os.unlink(disk / "hog")
    assert mount.status()["read_only"] and mount.status()["failure"]
    with raises_errno(errno.EIO, errno.EROFS):
        mount.sync()
    with raises_errno(errno.EROFS):
        os.mkdir(mount / "d")
    assert (mount / "precious").read_bytes() == PRECIOUS
    mount.kill()
    assert (mount.start() / "precious").read_bytes() == PRECIOUS


@pytest.mark.parametrize("size", [100, 64 * KIB])
def test_overwriting_does_not_keep_growing_the_image(mount, size):
    for number in range(10_000):
        with opened(mount / "f", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            os.write(fd, (b"%d" % number).ljust(size))
    # That was 625 MiB of the larger size. Freed pages wait for two checkpoints before reuse.
    assert mount.image.stat().st_size < 160 * MIB
    assert (mount.remount() / "f").read_bytes() == b"9999".ljust(size)


def test_freed_space_goes_back_to_the_host(mount):
    def on_host():
        return mount.image.stat().st_blocks * 512

    (mount / "f").write_bytes(b"x" * 128 * MIB)
    mount.sync()
    full = on_host()
    os.unlink(mount / "f")
    wait_until(lambda: on_host() < full - 64 * MIB, "the image to shrink")
