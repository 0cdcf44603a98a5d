"""Images on hosts that are full: each mounts, reads and deletes, or says how much room it needs."""

import contextlib
import errno
import os
import re
import resource

import pytest

from harness import KIB, MIB, pactfs, run, spawn, wait_until
from harness.sandbox import is_mounted
from plain.support import crash, fill, opened

PRECIOUS = bytes(range(256)) * 1000
KINDS = ["ext4", "ext3", "xfs", "btrfs", "tmpfs"]
MKFS = {
    "ext4": ["mkfs.ext4", "-q", "-b", "4096", "-m", "0"],
    "ext3": ["mkfs.ext3", "-q", "-b", "4096", "-m", "0"],
    "xfs": ["mkfs.xfs", "-q", "-m", "reflink=1"],
    "btrfs": ["mkfs.btrfs", "-q", "-m", "single"],
}
SIZES = {"ext4": "128M", "ext3": "128M", "xfs": "300M", "btrfs": "256M", "tmpfs": "112M"}

every_host = pytest.mark.parametrize("host", KINDS, indirect=True)
every_stop = pytest.mark.parametrize("how", ["unmounted", "killed"])


class Host:
    """A small filesystem, and somebody else who takes its room."""

    def __init__(self, home, kind):
        self.kind = kind
        self.path = home / "host"
        self.path.mkdir()
        if kind == "tmpfs":
            run("mount", "-t", "tmpfs", "-o", f"size={SIZES[kind]}", "tmpfs", self.path)
        else:
            run("truncate", "-s", SIZES[kind], home / "disk")
            run(*MKFS[kind], home / "disk")
            run("mount", "-o", "loop", home / "disk", self.path)
        self._hog = self.path / "hog"
        self._hog.touch()

    def available(self):
        run("sync", "-f", self.path)
        found = os.statvfs(self.path)
        return found.f_bavail * found.f_frsize

    def _take(self, piece):
        """Takes such pieces until one is refused, and returns whether it got any."""
        with opened(self._hog) as fd:
            before = os.fstat(fd).st_size
            try:
                while True:
                    end = os.fstat(fd).st_size
                    if piece > 4 * KIB and self.kind != "ext3":
                        os.posix_fallocate(fd, end, piece)
                    else:
                        os.pwrite(fd, bytes(piece), end)
            except OSError as error:
                assert error.errno == errno.ENOSPC
            return os.fstat(fd).st_size > before

    def fill(self):
        """Some hosts find more room after a sync."""
        while any([self._take(MIB), self._take(4 * KIB)]):
            self.available()

    def make_room(self, wanted):
        """Frees no more than it must for `df` to show that much."""
        while (missing := wanted - self.available()) > 0:
            size = self._hog.stat().st_size
            assert size, f"this host cannot have {wanted} bytes available"
            os.truncate(self._hog, max(0, size - max(missing, 64 * KIB)))

    def leave(self, room):
        self.fill()
        self.make_room(room)


@pytest.fixture
def host(request, workdir):
    return Host(workdir, request.param)


@pytest.fixture
def mount(mounts, host):
    """A new image on the host, mounted, with a file that must outlast everything."""
    made = mounts(image=host.path / "image", start=False)
    made.mkfs()
    (made.start() / "precious").write_bytes(PRECIOUS)
    (made / "spare").write_bytes(b"s" * 4 * MIB)
    return made


def stop(mount, how):
    """Leaves synced files behind. After a kill, the log alone knows of the last of them."""
    for number in range(20):
        (mount / f"small{number}").write_bytes(PRECIOUS[number:number + 9000])
        mount.sync()
    if how == "killed":
        mount.kill()
        run("umount", mount.path)
    else:
        mount.stop()


def assert_whole(mount):
    assert (mount / "precious").read_bytes() == PRECIOUS
    for number in range(20):
        assert (mount / f"small{number}").read_bytes() == PRECIOUS[number:number + 9000]


def assert_reads_and_deletes(mount):
    assert_whole(mount)
    os.unlink(mount / "spare")
    crash(mount)
    assert_whole(mount)
    assert not (mount / "spare").exists()
    assert mount.status()["failure"] is None


def room_asked_for(said):
    return int(re.search(r"make room until (\d+) MiB are available", said)[1]) * MIB


def assert_says_how_much_room(mount, host):
    said = pactfs("mount", mount.image, mount.path, status=1).stderr
    assert "-o ro" in said and not is_mounted(mount.path)
    assert_whole(mount.start("ro"))
    mount.stop()
    host.make_room(room_asked_for(said))
    assert_reads_and_deletes(mount.start(""))


def replace_by_copy(mount, *flags):
    """btrfs makes such a copy an ordinary file, which it copies on every write."""
    copy = mount.image.with_name("copy")
    run("cp", "--reflink=never", *flags, mount.image, copy)
    copy.rename(mount.image)


def share_blocks(mount, host):
    if host.kind == "btrfs":
        run("btrfs", "subvolume", "snapshot", host.path, host.path / "snapshot")
    else:
        run("cp", "--reflink=always", mount.image, host.path / "twin")


def write_through_the_log(mount):
    """Synced commits that go round a log of 16 MiB."""
    for number in range(400):
        with opened(mount / "busy") as fd:
            os.write(fd, bytes([number % 256]) * 48 * KIB)
            os.fsync(fd)


@every_host
@every_stop
def test_a_host_that_the_image_has_filled(host, mount, how):
    stop(mount, "unmounted")
    host.leave(16 * MIB)
    accepted = fill(mount.start() / "filler")
    assert accepted > 12 * MIB
    if how == "killed":
        crash(mount)
    else:
        mount.remount()
    assert (mount / "filler").read_bytes() == b"f" * accepted
    assert_reads_and_deletes(mount)
    os.unlink(mount / "filler")
    assert fill(mount / "again") > accepted * 0.8


@every_host
@every_stop
def test_a_host_that_was_filled_while_the_image_was_not_mounted(host, mount, how):
    stop(mount, how)
    host.fill()
    assert_reads_and_deletes(mount.start())


@every_host
@every_stop
def test_accepted_writes_commit_after_somebody_else_fills_the_host(host, mount, how):
    stop(mount, "unmounted")
    with opened(mount.start() / "large") as large, opened(mount / "tiny") as tiny:
        os.write(large, PRECIOUS)
        os.write(tiny, b"data")
        host.fill()
    if how == "killed":
        crash(mount)
    else:
        mount.remount()
    assert (mount / "large").read_bytes() == PRECIOUS
    assert (mount / "tiny").read_bytes() == b"data"
    assert_reads_and_deletes(mount)


@every_host
def test_a_snapshot_is_deleted_on_a_full_host(host, mount):
    pactfs("snapshot", "create", mount.path, "old")
    mount.stop()
    host.fill()
    os.unlink(mount.start() / "spare")
    assert fill(mount / "filler") < 3 * MIB
    pactfs("snapshot", "delete", mount.path, "old")
    assert fill(mount / "again") > 3 * MIB
    assert (mount.remount() / "precious").read_bytes() == PRECIOUS


@every_host
def test_fsck_redoes_the_log_and_repairs_on_a_full_host(host, mount):
    (mount / "victim").write_bytes(b"victim! " * 8 * KIB)
    stop(mount.remount(), "killed")
    host.fill()
    mount.fsck("-p")
    with opened(mount.image) as fd:
        os.pwrite(fd, b"damage", mount.image.read_bytes().rindex(b"victim! "))
    host.fill()
    assert "victim" in mount.fsck("-n", status=4).stdout
    mount.fsck("-y", status=1)
    assert_reads_and_deletes(mount.start())


@every_host
@pytest.mark.parametrize("left", ["a file", "a write that never committed"])
def test_space_that_an_earlier_mount_took_comes_back(host, mount, left):
    mount.remount()
    before = host.available()
    with opened(mount / "large") as fd:
        for _ in range(48):
            os.write(fd, b"x" * MIB)
        if left != "a file":
            mount.kill()
    if left == "a file":
        mount.stop()
    assert host.available() < before - 40 * MIB
    if left == "a file":
        os.unlink(mount.start() / "large")
    else:
        mount.start()
    mount.stop()
    wait_until(lambda: host.available() > before - 8 * MIB, "the host to get its space back", 10)


@every_host
def test_space_that_went_back_is_not_counted_on(host, mount):
    """ext3 has no fallocate, but it does punch holes."""
    (mount / "large").write_bytes(b"x" * 32 * MIB)
    (mount / "after").write_bytes(PRECIOUS)
    mount.sync()
    taken = mount.image.stat().st_blocks * 512
    os.unlink(mount / "large")
    mount.remount()
    assert mount.image.stat().st_blocks * 512 < taken - 24 * MIB
    host.fill()
    accepted = fill(mount / "filler")
    crash(mount)
    assert (mount / "filler").read_bytes() == b"f" * accepted


@pytest.mark.parametrize("host", ["ext4", "ext3", "xfs", "tmpfs"], indirect=True)
def test_a_sparse_copy_takes_its_room_back_when_it_is_mounted(host, mount):
    stop(mount, "killed")
    replace_by_copy(mount, "--sparse=always")
    assert mount.image.stat().st_blocks * 512 < 8 * MIB
    (mount.start() / "room").write_bytes(b"r" * 2 * MIB)
    host.fill()
    os.unlink(mount / "room")
    write_through_the_log(mount)
    assert_reads_and_deletes(mount)


@every_host
@every_stop
def test_a_sparse_copy_on_a_full_host_says_how_much_room_it_needs(host, mount, how):
    stop(mount, how)
    replace_by_copy(mount, "--sparse=always")
    host.fill()
    assert_says_how_much_room(mount, host)


@every_host
def test_fsck_says_how_much_room_it_needs(host, mount):
    stop(mount, "killed")
    replace_by_copy(mount, "--sparse=always")
    host.fill()
    mount.fsck("-n")
    host.make_room(room_asked_for(mount.fsck("-p", status=8).stderr))
    mount.fsck("-p")
    assert_reads_and_deletes(mount.start())


@pytest.mark.parametrize("host", ["tmpfs"], indirect=True)
def test_a_mount_without_its_reserve_says_how_much_room_deleting_needs(host, mount):
    stop(mount, "unmounted")
    replace_by_copy(mount, "--sparse=always")
    host.leave(17 * MIB)
    wanted = room_asked_for(mount.start().wait_for_log("deleting files may be refused.*")[0])
    assert_whole(mount)
    host.make_room(wanted)
    assert_reads_and_deletes(mount)


@pytest.mark.parametrize("host", ["xfs", "btrfs"], indirect=True)
@every_stop
def test_an_image_that_shares_its_blocks_says_how_much_room_it_needs(host, mount, how):
    stop(mount, how)
    share_blocks(mount, host)
    host.fill()
    assert_says_how_much_room(mount, host)


@pytest.mark.parametrize("host", ["xfs", "btrfs"], indirect=True)
def test_an_image_that_shares_its_blocks_gets_its_own_before_it_counts_on_them(host, mount):
    (mount / "room").write_bytes(b"r" * 2 * MIB)
    stop(mount, "killed")
    share_blocks(mount, host)
    os.unlink(mount.start() / "room")
    (mount / "room").write_bytes(b"r" * 2 * MIB)
    host.fill()
    os.unlink(mount / "room")
    write_through_the_log(mount)
    assert_reads_and_deletes(mount)


@pytest.mark.parametrize("host", ["xfs", "btrfs"], indirect=True)
def test_blocks_that_become_shared_under_a_mount_cost_no_synced_commit(host, mount):
    stop(mount, "unmounted")
    mount.allow_log("No space left")
    share_blocks(mount.start(), host)
    host.fill()
    synced = []
    with contextlib.suppress(OSError):
        for number in range(200):
            with opened(mount / f"new{number}") as fd:
                os.write(fd, PRECIOUS[:20_000])
                os.fsync(fd)
            synced.append(number)
    assert len(synced) < 200
    status = mount.status()
    assert status["host_full"] == status["read_only"]
    if status["read_only"]:
        mount.wait_for_log("make room on the host")
    assert_whole(mount)
    mount.kill()
    run("umount", mount.path)
    assert_says_how_much_room(mount, host)
    assert all((mount / f"new{n}").read_bytes() == PRECIOUS[:20_000] for n in synced)


@pytest.mark.parametrize("host", ["btrfs"], indirect=True)
def test_btrfs_is_asked_to_overwrite_each_new_image_in_place(host, mount):
    pactfs("snapshot", "create", mount.path, "now")
    with open(host.path / "backup", "wb") as backup:
        pactfs("backup", mount.path, "now", stdout=backup)
    pactfs("restore", host.path / "restored", host.path / "backup")
    pactfs("mkfs", host.path / "imported", "--from", mount.path)
    for name in "image", "restored", "imported":
        assert "C" in run("lsattr", host.path / name).stdout.split()[0], name


@pytest.mark.parametrize("host", ["btrfs"], indirect=True)
@every_stop
def test_an_image_that_is_copied_on_every_write_says_how_much_room_it_needs(host, mount, how):
    stop(mount, how)
    replace_by_copy(mount, "--sparse=never")
    host.fill()
    assert_says_how_much_room(mount, host)


@pytest.mark.parametrize("host", ["btrfs"], indirect=True)
def test_an_image_that_is_copied_on_every_write_stops_short_of_filling_the_host(host, mount):
    stop(mount, "unmounted")
    replace_by_copy(mount, "--sparse=never")
    host.leave(96 * MIB)
    accepted = fill(mount.start() / "filler")
    assert accepted > 16 * MIB and host.available() > 56 * MIB
    crash(mount)
    assert (mount / "filler").read_bytes() == b"f" * accepted
    assert_reads_and_deletes(mount)


@pytest.mark.parametrize("host", ["btrfs"], indirect=True)
def test_an_image_that_is_copied_on_every_write_mounts_only_with_room_to_delete(host, mount):
    names = [f"file{number * 37 % 4000}" for number in range(4000)]
    for name in sorted(names):
        (mount / name).write_bytes(b"x" * 1500)
    stop(mount, "unmounted")
    replace_by_copy(mount, "--sparse=never")
    host.leave(8 * MIB)
    assert_says_how_much_room(mount, host)
    for number, name in enumerate(names):
        os.unlink(mount / name)
        if number % 4 == 0:
            mount.sync()
    assert_whole(mount.remount("ro"))
    assert not list(mount.path.glob("file*"))


@contextlib.contextmanager
def daemon_with_size_limit(mount, limit):
    daemon = spawn("prlimit", f"--fsize={limit}", "pactfs", "mount", "-f", mount.image, mount.path)
    wait_until(lambda: daemon.poll() is not None or is_mounted(mount.path), "the mount")
    assert resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE)[0] == limit
    yield
    assert mount.status()["failure"] is None
    pactfs("umount", mount.path)
    assert daemon.wait() == 0


@pytest.mark.parametrize("host", ["ext4", "ext3"], indirect=True)
@pytest.mark.parametrize("beyond", [8 * MIB, -8 * MIB], ids=["above the end", "below the end"])
def test_a_limit_on_file_size_is_a_full_host(mount, beyond):
    (mount / "large").write_bytes(b"x" * 24 * MIB)
    os.unlink(mount / "large")
    stop(mount, "unmounted")
    with daemon_with_size_limit(mount, mount.image.stat().st_size + beyond):
        accepted = fill(mount / "filler")
        os.unlink(mount / "spare")
    assert_whole(mount.start())
    assert accepted > 8 * MIB and (mount / "filler").read_bytes() == b"f" * accepted


@pytest.mark.parametrize("host", ["ext4"], indirect=True)
@every_stop
def test_a_limit_on_file_size_that_is_too_low_is_named(mount, how):
    stop(mount, how)
    said = run("prlimit", f"--fsize={MIB}", "pactfs", "mount", mount.image, mount.path,
               status=1).stderr
    with daemon_with_size_limit(mount, int(re.search(r"ulimit -f.* (\d+) MiB", said)[1]) * MIB):
        assert_whole(mount)
        os.unlink(mount / "spare")
